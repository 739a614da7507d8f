"""Simulations on random protocols and kinds of noise, which teach one network to serve them all."""

import copy
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.variety import random_protocol
from sbi_dmri.errors import InputError
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import FlowConfig, Loss, Targets
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators import unexplained
from sbi_dmri.simulators.exchange import ExchangeModel
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import AVERAGED_SNR_MAX, LEAST_SCATTER, UNKNOWN_SNR_MIN, Noise
from sbi_dmri.summaries.projected import ProjectedFeatures, obstacle, principal_components
from sbi_dmri.training.calibration import SNRS, Ranks, ranks, scored
from sbi_dmri.training.config import TrainerConfig
from sbi_dmri.training.loop import Recipe, Truths
from sbi_dmri.training.simulation import Stream, generator, measure

_VOXELS_PER_VISIT = 256  # to a protocol; judgement: fewer would be dominated by the overhead of a call
_VOXELS_PER_CHECK = 50  # of a protocol, at each SNR; judgement
_BASIS_PROTOCOLS = 200  # that the features' principal components are found from; judgement

# How often each kind of noise is trained on, for single directions and for direction averages. All are judgement.
_UNKNOWN_SHARE = 0.03
_UNKNOWN_SHARE_OF_AVERAGES = 0.35
_GAUSSIAN_SHARE = 0.15
_GAUSSIAN_SHARE_OF_AVERAGES = 0.9
_DENOISED_SHARE = 0.2  # of single directions whose σ is known
# Narrow posteriors are the hardest to learn, so half of the visits with a known σ start at this SNR; judgement.
_CLEAN_SNR = 25


def blank(model: Model, flow: FlowConfig, seed: int) -> Posterior:
    if model.summary != "invariants":
        raise InputError(f"{model.name} is not read from shells, so protocol=any is not for it. Choose a protocol.")
    models = (on_random_protocol(model, seed, Stream.SETUP, index) for index in range(_BASIS_PROTOCOLS))
    return untrained(model, ProjectedFeatures(model, Noise(), principal_components(models)), flow, seed)


class AnyProtocolRecipe(Recipe):
    whitening_size = 2**16  # simulations; judgement: they must span many protocols

    def __init__(self, posterior: Posterior, config: TrainerConfig) -> None:
        super().__init__(posterior, config)
        self._pool = ProtocolPool(posterior, config.protocols, config.seed)

    def simulate(self, n: int, rng: torch.Generator) -> tuple[Truths, Tensor]:
        return self._pool.measure(n, rng)

    def loss(self, truths: Truths, features: Tensor) -> Loss:
        return self.posterior.network.loss(features, Targets(truths["marginal"], truths["joint"]))

    def calibrate(self) -> list[dict[str, Any]]:
        """Pooled over random protocols that were not trained on."""
        seed = self.config.seed
        rng = generator(seed, Stream.CHECK, 0, self.posterior.device)
        count = math.ceil(self.config.check_size / _VOXELS_PER_CHECK)
        fresh = [_set_up(self.posterior, seed, Stream.CHECK, index) for index in range(count)]
        rows = []
        for snr in SNRS:
            by_protocol = [ranks(member, snr, _VOXELS_PER_CHECK, rng) for member in fresh]
            pooled = {name: Ranks.joined([ranked[name] for ranked in by_protocol]) for name in by_protocol[0]}
            rows += scored(pooled, snr)
        return rows


class ProtocolPool:
    """A fixed number of random protocols, each set up once, since that costs more than a visit."""

    def __init__(self, posterior: Posterior, size: int, seed: int) -> None:
        self._posterior = posterior
        self._size = size
        self._seed = seed
        self._members: dict[int, Posterior] = {}

    def measure(self, n: int, rng: torch.Generator) -> tuple[Truths, Tensor]:
        """The flows' targets in unit coordinates, since a prior may depend on the protocol; and the features."""
        chooser = np.random.default_rng(rng.initial_seed())
        lessons = []
        for index in chooser.integers(self._size, size=math.ceil(n / _VOXELS_PER_VISIT)).tolist():
            member = self._member(index)
            features = copy.copy(member.features)
            features.noise = random_noise(chooser, averaged=member.protocol.bvecs is None)
            misfits = unexplained.SHARE if member.model.has_departures else 0
            inputs, targets = member.lesson(*measure(member.model, features, _VOXELS_PER_VISIT, rng, misfits=misfits))
            lessons.append((targets.marginal, targets.joint, inputs))
        marginal, joint, inputs = map(torch.cat, zip(*lessons, strict=True))
        return {"marginal": marginal, "joint": joint}, inputs

    def _member(self, index: int) -> Posterior:
        if index not in self._members:
            self._members[index] = _set_up(self._posterior, self._seed, Stream.TRAINING, index)
        return self._members[index]


def _set_up(posterior: Posterior, seed: int, stream: Stream, index: int) -> Posterior:
    """The very same network, on a random protocol."""
    assert isinstance(posterior.features, ProjectedFeatures)
    model = on_random_protocol(posterior.model, seed, stream, index)
    noise = Noise("gaussian" if model.protocol.bvecs is None else "rician")
    return Posterior(model, ProjectedFeatures(model, noise, posterior.features.basis), posterior.network)


def on_random_protocol(model: Model, seed: int, stream: Stream, index: int) -> Model:
    rng = np.random.default_rng([seed, stream, index])
    while True:
        protocol = random_protocol(rng, model.needs_timing, isinstance(model, ExchangeModel), not model.needs_timing)
        candidate = model.on(protocol)
        if not obstacle(candidate):  # a protocol has one, very seldom, if most of its shells are sparse
            return candidate


def random_noise(rng: np.random.Generator, averaged: bool) -> Noise:
    """Raw, denoised or real-valued, and now and then with σ unknown."""
    known = rng.random() > (_UNKNOWN_SHARE_OF_AVERAGES if averaged else _UNKNOWN_SHARE)
    gaussian = rng.random() < (_GAUSSIAN_SHARE_OF_AVERAGES if averaged else _GAUSSIAN_SHARE)
    denoised = known and not averaged and rng.random() < _DENOISED_SHARE
    return Noise(
        "gaussian" if gaussian else "rician",
        snr_min=float(rng.choice([Noise.snr_min, _CLEAN_SNR])) if known else UNKNOWN_SNR_MIN,
        snr_max=AVERAGED_SNR_MAX if averaged else Noise.snr_max,
        known=bool(known),
        scatter=float(LEAST_SCATTER ** rng.random()) if denoised else 1.0,
    )
