"""Simulations on random protocols and kinds of noise, which teach one network to serve them all."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.variety import random_protocol
from sbi_dmri.errors import InputError
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import FlowConfig, Targets
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators import unexplained
from sbi_dmri.simulators.exchange import ExchangeModel
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import AVERAGED_SNR_MAX, LEAST_SCATTER, UNKNOWN_SNR_MIN, Noise
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.projected import ProjectedFeatures, obstacle, principal_components
from sbi_dmri.training.calibration import SNRS, ranks, scored
from sbi_dmri.training.simulation import Stream, generator, measure

VOXELS_PER_PROTOCOL = 256  # at each visit; fewer would be dominated by the overhead of a call


def on_random_protocol(model: Model, seed: int, stream: Stream, index: int) -> Model:
    rng = np.random.default_rng([seed, stream, index])
    while True:
        protocol = random_protocol(rng, model.needs_timing, isinstance(model, ExchangeModel), not model.needs_timing)
        if not obstacle(candidate := model.on(protocol)):  # very seldom, most of the shells are sparse
            return candidate


def blank(model: Model, flow: FlowConfig, seed: int) -> Posterior:
    if model.summary != "invariants":
        raise InputError(f"{model.name} is not read from shells, so protocol=any is not for it. Choose a protocol.")
    basis = principal_components(on_random_protocol(model, seed, Stream.SETUP, index) for index in range(200))
    return untrained(model, ProjectedFeatures(model, Noise(), basis), flow, seed)


def random_noise(rng: np.random.Generator, averaged: bool) -> Noise:
    """Raw, denoised or real-valued, and now and then with σ unknown."""
    known = rng.random() > (0.35 if averaged else 0.03)
    kind = "gaussian" if rng.random() < (0.9 if averaged else 0.15) else "rician"
    denoised = known and not averaged and rng.random() < 0.2
    return Noise(
        kind,
        # Narrow posteriors are the hardest to learn, so clean data come up more often.
        snr_min=float(rng.choice([Noise.snr_min, 25])) if known else UNKNOWN_SNR_MIN,
        snr_max=AVERAGED_SNR_MAX if averaged else Noise.snr_max,
        known=bool(known),
        scatter=float(LEAST_SCATTER ** rng.random()) if denoised else 1.0,
    )


class ProtocolPool:
    """A fixed number of random protocols, each set up once, since that costs more than a visit."""

    def __init__(self, posterior: Posterior, size: int, seed: int) -> None:
        self._posterior, self._size, self._seed = posterior, size, seed
        self._members: dict[int, tuple[Model, ProjectedFeatures]] = {}

    def measure(self, n: int, rng: torch.Generator) -> tuple[Tissue, Tensor]:
        """The flows' targets in unit coordinates, since a prior may depend on the protocol; and the features."""
        chooser, lessons = np.random.default_rng(rng.initial_seed()), []
        for index in chooser.integers(self._size, size=-(-n // VOXELS_PER_PROTOCOL)).tolist():
            model, features = self._member(index)
            features = copy.copy(features)
            features.noise = random_noise(chooser, model.protocol.bvecs is None)
            member = Posterior(model, features, self._posterior.network)
            inputs, targets = member.lesson(
                *measure(model, features, VOXELS_PER_PROTOCOL, rng, misfits=unexplained.SHARE * model.has_departures)
            )
            lessons.append((targets.marginal, targets.joint, inputs))
        marginal, joint, inputs = map(torch.cat, zip(*lessons, strict=True))
        return {"marginal": marginal, "joint": joint}, inputs

    def _member(self, index: int) -> tuple[Model, ProjectedFeatures]:
        if index not in self._members:
            self._members[index] = _set_up(self._posterior, self._seed, Stream.TRAINING, index)
        return self._members[index]


def _set_up(posterior: Posterior, seed: int, stream: Stream, index: int) -> tuple[Model, ProjectedFeatures]:
    assert isinstance(posterior.features, ProjectedFeatures)
    model = on_random_protocol(posterior.model, seed, stream, index)
    noise = Noise("gaussian" if model.protocol.bvecs is None else "rician")
    return model, ProjectedFeatures(model, noise, posterior.features.basis)


def calibrate(posterior: Posterior, n: int, seed: int) -> list[dict[str, Any]]:
    """As `calibration.calibrate`, pooled over random protocols that were not trained on, 50 simulations each."""
    rng = generator(seed, Stream.CHECK, 0, posterior.device)
    fresh = [Posterior(*_set_up(posterior, seed, Stream.CHECK, i), posterior.network) for i in range(-(-n // 50))]
    rows = []
    for snr in SNRS:
        by_protocol = [ranks(member, snr, 50, rng) for member in fresh]
        pooled = {
            name: list(map(torch.cat, zip(*(ranked[name] for ranked in by_protocol), strict=True)))
            for name in by_protocol[0]
        }
        rows += scored(pooled, snr)
    return rows


def loss(posterior: Posterior, targets: Tissue, features: Tensor) -> tuple[Tensor, Tensor]:
    return posterior.network.loss(features, Targets(targets["marginal"], targets["joint"]))
