"""Does a posterior that was not trained for a scan serve it? A check on the scan's own protocol and noise."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.training.calibration import Ranks, ranks_of, scored
from sbi_dmri.training.simulation import Stream, generator, noisy_signals

SIMULATIONS = 4000  # coverages of 50% and 90% then have standard errors of 0.008 and 0.005
MARGINS = {50: 0.05, 90: 0.03}  # how far each interval's coverage may be from its level; judgement: 6 standard errors
MOST_SLACK = 0.03  # share of a posterior mean's error; judgement

# Joint draws and the cleanest voxels are checked only for gross faults.
_GROSS_SIMULATIONS = 800  # a coverage of 90% then has a standard error of 0.011
_GROSS_MARGIN = 0.08  # how far below 90% it may be; judgement
_JOINT_DRAWS = 19  # the range of 19 draws holds a twentieth nine times in ten

_RANDOM_FEATURES = 160  # of the regression that measures slack; judgement
_RIDGES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)  # its penalties, of which the best is taken; judgement


@dataclass(frozen=True)
class NoiseLevels:
    """The range of most voxels' SNRs, that which few exceed, and the relative error of their σ."""

    low: float
    high: float
    top: float
    error: float

    @classmethod
    def of(cls, snr: np.ndarray, error: np.ndarray | float) -> "NoiseLevels":
        """Rounded outwards, so that similar scans get the very same check."""
        low, high, top = np.log2(np.percentile(snr, [10, 90, 99])).tolist()
        return cls(
            2.0 ** math.floor(low), 2.0 ** math.ceil(high), 2.0 ** math.ceil(top), round(float(np.median(error)), 2)
        )


class _Simulations(NamedTuple):
    tissue: Tissue
    signal: Tensor
    sigma_estimate: Tensor
    features: Tensor


@torch.no_grad()
def check(posterior: Posterior, levels: NoiseLevels | None) -> dict[str, Any]:
    """Coverage, error and slack by parameter, and the `failures` among them, worst first.

    Slack is the share of a posterior mean's error that a regression on the same simulations removes, left out
    one at a time. A blunt posterior is calibrated too, and only this tells it from a sharp one.
    """
    rng = generator(0, Stream.FITNESS, 0, posterior.device)
    levels = _served_levels(posterior.noise, levels)
    usual = _simulate(posterior, levels.low, levels.high, levels.error, SIMULATIONS, rng)
    ranked = ranks_of(posterior, usual.tissue, usual.features, rng)
    slack = _slack(posterior, usual, ranked)
    joint = _joint_coverage(posterior, usual, rng)
    clean = usual
    if posterior.noise.known:
        clean = _simulate(posterior, levels.high, levels.top, levels.error, _GROSS_SIMULATIONS, rng)
    cleanest = _by_parameter(ranks_of(posterior, clean.tissue, clean.features, rng))

    rows = _by_parameter(ranked)
    for name, row in rows.items():
        row["slack"] = slack[name]
        row["coverage_90_joint"] = joint[name]
        row["coverage_90_cleanest"] = cleanest[name]["coverage_90"]
    failures = _failures(rows)
    return {
        "passed": not failures,
        "failures": failures,
        "simulations": SIMULATIONS,
        "snr": asdict(levels),
        "parameters": rows,
    }


def _served_levels(noise: Noise, levels: NoiseLevels | None) -> NoiseLevels:
    """The scan's levels within the posterior's range of SNRs; if σ is unknown, all of that range."""
    if levels is None or not noise.known:
        return NoiseLevels(noise.snr_min, noise.snr_max, noise.snr_max, 0)
    low, high, top = map(noise.nearest_snr, (levels.low, levels.high, levels.top))
    return NoiseLevels(low, high, top, levels.error)


def _simulate(
    posterior: Posterior, low: float, high: float, error: float, n: int, rng: torch.Generator
) -> _Simulations:
    """At SNRs from `low` to `high`, with σ told to within the relative `error`."""
    noise = posterior.noise
    sigma = 1 / replace(noise, snr_min=low, snr_max=high).draw_snr(n, rng)
    tissue = posterior.model.draw(n, rng)
    sigma_estimate = noise.draw_estimate(sigma, rng, error)
    signal = noisy_signals(posterior.model, noise, tissue, sigma, rng)
    return _Simulations(tissue, signal, sigma_estimate, posterior.features(signal, sigma_estimate))


def _by_parameter(ranked: dict[str, Ranks]) -> dict[str, dict[str, float]]:
    figures = ("coverage_50", "coverage_90", "rmse", "prior_rmse")
    return {row["parameter"]: {key: row[key] for key in figures} for row in scored(ranked, None)}


def _failures(rows: dict[str, dict[str, float]]) -> list[str]:
    faults = []  # how many times its limit each is out by, and what it is
    for name, row in rows.items():
        for level, margin in MARGINS.items():
            covered = row[f"coverage_{level}"]
            excess = abs(covered - level / 100) / margin
            faults.append((excess, f"the {level}% intervals of {name} cover {covered:.1%}"))
        faults.append((row["slack"] / MOST_SLACK, f"the error of {name} could be {row['slack']:.1%} lower"))
        for key, where in (("coverage_90_joint", "its joint draws"), ("coverage_90_cleanest", "the cleanest voxels")):
            excess = (0.9 - row[key]) / _GROSS_MARGIN
            faults.append((excess, f"the 90% intervals of {name} cover {row[key]:.1%} in {where}"))
    # A figure that is at its limit but for rounding passes, and NaN fails.
    return [text for excess, text in sorted(faults, reverse=True) if not excess <= 1 + 1e-6]


def _joint_coverage(posterior: Posterior, made: _Simulations, rng: torch.Generator) -> dict[str, float]:
    """How often the range of a voxel's joint draws holds its truth."""
    n = _GROSS_SIMULATIONS
    uniform = torch.rand(n, _JOINT_DRAWS, 2, posterior.network.coordinates, generator=rng, device=rng.device)
    coverage = {}
    for name, draws in posterior.sample(made.features[:n], uniform).items():
        truth = made.tissue[name][:n]
        held = (draws.amin(1) <= truth) & (truth <= draws.amax(1))
        coverage[name] = round(float(held.float().mean()), 4)
    return coverage


def _slack(posterior: Posterior, made: _Simulations, ranked: dict[str, Ranks]) -> dict[str, float]:
    """By a regression on the signal's invariants, the posterior means and, if the posterior is told it, ln σ."""
    means = torch.stack([columns.mean for columns in ranked.values()], 1)
    truths = torch.stack([columns.truth for columns in ranked.values()], 1)
    log_sigma = made.sigma_estimate[:, :1].log()
    if not posterior.noise.known:
        log_sigma = torch.zeros_like(log_sigma)
    regressors = torch.cat([posterior.features.invariants(made.signal), means, log_sigma], 1)
    shares = _predictable_share(regressors.cpu(), (truths - means).cpu())
    return {name: round(share, 4) for name, share in zip(ranked, shares.tolist(), strict=True)}


def _predictable_share(regressors: Tensor, errors: Tensor) -> Tensor:
    """Of `errors` [n, parameters], by ridge regression on `regressors` [n, features] and random functions of them.

    It is 1 − rms(r_i/(1 − h_ii))/rms(errors) at the best ridge. With the residuals r and the hat matrix h, those
    quotients are the leave-one-out residuals.
    """
    x = ((regressors - regressors.mean(0)) / (regressors.std(0) + 1e-9)).clamp(-5, 5)
    mixing = torch.randn(x.shape[1] + 1, _RANDOM_FEATURES, generator=torch.Generator().manual_seed(0))
    random_features = (x @ mixing[1:] / x.shape[1] ** 0.5 + mixing[0]).tanh()
    x = torch.cat([x, random_features], 1)
    variances, axes = torch.linalg.eigh((x.T @ x).double() / len(x))
    components = x @ axes.float()
    left_out_errors = []
    for ridge in _RIDGES:
        weights = (1 / (len(x) * (variances.clamp_min(0) + ridge))).float()
        residuals = errors - components @ (weights[:, None] * (components.T @ errors))
        leverage = components.square() @ weights
        left_out_errors.append((residuals / (1 - leverage)[:, None]).square().mean(0))
    least = torch.stack(left_out_errors).amin(0)
    return (1 - (least / errors.square().mean(0)).sqrt()).clamp_min(0)
