"""The check that every checkpoint carries: coverage and error on simulations that it never saw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.training.simulation import Stream, generator, measure

SNRS = (20.0, 50.0, 100.0)  # judgement: those of usual scans
TOLERANCE = 0.03  # how far coverage may stray from its nominal level, beyond sampling error; judgement
_STANDARD_ERRORS = 2  # the allowance for sampling error, which a coverage exceeds one time in 22


class Ranks(NamedTuple):
    """One parameter in the simulations that have it, [n] each.

    `rank` is F(truth | features), which is uniform if the posterior F is calibrated, and `mean` is the mean of F.
    """

    rank: Tensor
    mean: Tensor
    truth: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Ranks"]) -> "Ranks":
        return cls(*(torch.cat(column) for column in zip(*parts, strict=True)))


def calibrate(posterior: Posterior, n: int, seed: int) -> list[dict[str, Any]]:
    """A row per SNR and parameter. `prior_rmse` is the error of always answering the prior's mean.

    A posterior that is not told σ can only be calibrated over its whole SNR range; its `snr` is None.
    """
    noise = posterior.noise
    levels: list[float | None] = [None]
    if noise.known:
        levels = [*dict.fromkeys(noise.nearest_snr(snr) for snr in SNRS)]
    rows = []
    for index, snr in enumerate(levels):
        rows += score(posterior, snr, n, seed, index)
    return rows


def score(posterior: Posterior, snr: float | None, n: int, seed: int, index: int = 0) -> list[dict[str, Any]]:
    """The rows of `calibrate` for one SNR."""
    rng = generator(seed, Stream.CHECK, index, posterior.device)
    return scored(ranks(posterior, snr, n, rng), snr)


def scored(ranked: dict[str, Ranks], snr: float | None) -> list[dict[str, Any]]:
    """The rows of `calibrate`, from what `ranks` returns."""
    rows = []
    for name, (rank, mean, truth) in ranked.items():
        figures = {
            "coverage_50": ((rank - 0.5).abs() < 0.25).float().mean(),
            "coverage_90": ((rank - 0.5).abs() < 0.45).float().mean(),
            "rmse": (mean - truth).square().mean().sqrt(),
            "prior_rmse": truth.std(correction=0),
        }
        rounded = {key: round(float(value), 5) for key, value in figures.items()}
        rows.append({"snr": snr, "parameter": name, "n": len(truth)} | rounded)
    return rows


def ranks(posterior: Posterior, snr: float | None, n: int, rng: torch.Generator) -> dict[str, Ranks]:
    """On `n` fresh simulations."""
    tissue, features = measure(posterior.model, posterior.features, n, rng, snr)
    return ranks_of(posterior, tissue, features, rng)


@torch.no_grad()
def ranks_of(posterior: Posterior, tissue: Tissue, features: Tensor, rng: torch.Generator) -> dict[str, Ranks]:
    """For each parameter that varies among the given simulations."""
    inputs, targets = posterior.lesson(tissue, features)
    mixture = posterior.network.marginals(inputs)
    unit = targets.with_gaps().T
    quantiles = mixture.cdf(unit)
    points, weights = mixture.quadrature()
    ranked = {}
    for i, p in enumerate(posterior.marginal_parameters):
        mean = (p.from_unit(points[:, i]) * weights[:, i]).sum(0)
        ranked[p.name] = Ranks(quantiles[i], mean, p.from_unit(unit[i]))
    for name, probabilities in posterior.count_probabilities(features).items():
        ranked[name] = _count_ranks(probabilities, tissue[name], rng)

    varying = {}
    for name, (rank, mean, truth) in ranked.items():
        present = truth.isfinite()
        if len(truth[present].unique()) > 1:
            varying[name] = Ranks(rank[present], mean[present], truth[present])
    return varying


def _count_ranks(probabilities: Tensor, truth: Tensor, rng: torch.Generator) -> Ranks:
    """The randomised probability integral transform: P(count < truth) + U P(count = truth), with U uniform."""
    counts = torch.arange(probabilities.shape[1]).to(truth)
    uniform = torch.rand(len(truth), 1, generator=rng, device=rng.device)
    rank = (probabilities * ((counts < truth[:, None]) + uniform * (counts == truth[:, None]))).sum(1)
    return Ranks(rank, probabilities @ counts, truth)


def miscalibrated(rows: list[dict[str, Any]]) -> list[str]:
    """The parameters whose intervals fail the check."""

    def fails(row: dict[str, Any], level: float) -> bool:
        chance = _STANDARD_ERRORS * np.sqrt(level * (1 - level) / row["n"])
        return bool(abs(row[f"coverage_{100 * level:.0f}"] - level) > TOLERANCE + chance)

    return list(dict.fromkeys(row["parameter"] for row in rows if fails(row, 0.5) or fails(row, 0.9)))
