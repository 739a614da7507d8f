"""Does a posterior that was not trained for a scan serve it? A check on the scan's own protocol and noise."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.training.calibration import ranks_of, scored
from sbi_dmri.training.simulation import Stream, generator, noisy_signals

SIMULATIONS = 4000
MARGINS = {50: 0.05, 90: 0.03}  # how far each interval's coverage may be from its level
MOST_SLACK = 0.03
GROSS_MARGIN, _FEWER, _JOINT_DRAWS = 0.08, 800, 19  # for joint draws and the cleanest voxels; their simulations
_RANDOM_FEATURES, _RIDGES = 160, (1e-4, 1e-3, 1e-2, 1e-1, 1.0)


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


@torch.no_grad()
def check(posterior: Posterior, levels: NoiseLevels | None) -> dict[str, Any]:
    """Coverage, error and slack by parameter, and the `failures` among them, worst first.

    Slack is the share of a posterior mean's error that a regression on the same simulations removes, left out
    one at a time. A blunt posterior is calibrated too, and only this tells it from a sharp one.
    """
    noise, rng = posterior.noise, generator(0, Stream.FITNESS, 0, posterior.device)
    if levels is not None and noise.known:
        levels = NoiseLevels(*map(noise.nearest_snr, (levels.low, levels.high, levels.top)), error=levels.error)  # type: ignore[misc]
    else:
        levels = NoiseLevels(noise.snr_min, noise.snr_max, noise.snr_max, 0)
    tissue, signal, sigma_estimate, features = _simulate(
        posterior, levels.low, levels.high, levels.error, SIMULATIONS, rng
    )
    ranked = ranks_of(posterior, tissue, features, rng)
    means, truths = (torch.stack([columns[i] for columns in ranked.values()], 1) for i in (1, 2))
    seen = [posterior.features.invariants(signal), means, sigma_estimate[:, :1].log() * noise.known]
    slack = _slack(torch.cat(seen, 1).cpu(), (truths - means).cpu())
    rows = {row.pop("parameter"): row | {"slack": x} for row, x in zip(scored(ranked, None), slack, strict=True)}
    joint = _joint_coverage(posterior, tissue, features, rng)
    clean_tissue, _, _, clean = (
        _simulate(posterior, levels.high, levels.top, levels.error, _FEWER, rng)
        if noise.known
        else (tissue, 0, 0, features)
    )
    cleanest = {
        row["parameter"]: row["coverage_90"] for row in scored(ranks_of(posterior, clean_tissue, clean, rng), None)
    }
    faults = []  # how many times its limit each is out by, and what it is
    for name, row in rows.items():
        del row["snr"], row["n"]
        row |= {"coverage_90_joint": joint[name], "coverage_90_cleanest": cleanest[name]}
        for level, margin in MARGINS.items():
            covered = row[f"coverage_{level}"]
            faults.append(
                (abs(covered - level / 100) / margin, f"the {level}% intervals of {name} cover {covered:.1%}")
            )
        faults.append((row["slack"] / MOST_SLACK, f"the error of {name} could be {row['slack']:.1%} lower"))
        for where, covered in (("its joint draws", joint[name]), ("the cleanest voxels", cleanest[name])):
            faults.append(
                ((0.9 - covered) / GROSS_MARGIN, f"the 90% intervals of {name} cover {covered:.1%} in {where}")
            )
    failures = [text for excess, text in sorted(faults, reverse=True) if not excess <= 1 + 1e-6]
    return {
        "passed": not failures,
        "failures": failures,
        "simulations": SIMULATIONS,
        "snr": asdict(levels),
        "parameters": rows,
    }


def _simulate(
    posterior: Posterior, low: float, high: float, error: float, n: int, rng: torch.Generator
) -> tuple[Tissue, Tensor, Tensor, Tensor]:
    """Tissues, their signals at SNRs from `low` to `high`, σ as it is told, and the features."""
    noise = posterior.noise
    sigma = 1 / replace(noise, snr_min=low, snr_max=high).draw_snr(n, rng)
    tissue, sigma_estimate = posterior.model.draw(n, rng), noise.draw_estimate(sigma, rng, error)
    signal = noisy_signals(posterior.model, noise, tissue, sigma, rng)
    return tissue, signal, sigma_estimate, posterior.features(signal, sigma_estimate)


def _joint_coverage(posterior: Posterior, tissue: Tissue, features: Tensor, rng: torch.Generator) -> dict[str, float]:
    """The range of 19 draws holds a twentieth nine times in ten."""
    uniform = torch.rand(_FEWER, _JOINT_DRAWS, 2, posterior.network.coordinates, generator=rng, device=rng.device)
    return {
        name: round(
            float(((x.amin(1) <= tissue[name][:_FEWER]) & (tissue[name][:_FEWER] <= x.amax(1))).float().mean()), 4
        )
        for name, x in posterior.sample(features[:_FEWER], uniform).items()
    }


def _slack(seen: Tensor, errors: Tensor) -> list[float]:
    """By ridge regression on `seen` [n, features] and random functions of it; `errors` is [n, parameters].

    slack = 1 − rms(r_i/(1 − h_ii))/rms(errors) at the best ridge, where r is the residual and h the hat matrix.
    """
    x = ((seen - seen.mean(0)) / (seen.std(0) + 1e-9)).clamp(-5, 5)
    mixing = torch.randn(x.shape[1] + 1, _RANDOM_FEATURES, generator=torch.Generator().manual_seed(0))
    x = torch.cat([x, (x @ mixing[1:] / x.shape[1] ** 0.5 + mixing[0]).tanh()], 1)
    values, vectors = torch.linalg.eigh((x.T @ x).double() / len(x))
    z, left = x @ vectors.float(), []
    for ridge in _RIDGES:
        weights = (1 / (len(x) * (values.clamp_min(0) + ridge))).float()
        residuals = errors - z @ (weights[:, None] * (z.T @ errors))
        left.append((residuals / (1 - z.square() @ weights)[:, None]).square().mean(0))
    shares = 1 - (torch.stack(left).amin(0) / errors.square().mean(0)).sqrt()
    return [round(share, 4) for share in shares.clamp_min(0).tolist()]
