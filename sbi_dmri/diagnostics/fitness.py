"""Does a posterior that was not trained for a scan serve it? A check on the scan's own protocol and noise."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.training.calibration import ranks_of, scored
from sbi_dmri.training.simulation import Stream, generator, noisy_signals

SIMULATIONS = 4000
MARGINS = {50: 0.05, 90: 0.03}  # how far each interval's coverage may be from its level
MOST_SLACK = 0.03
_RANDOM_FEATURES, _RIDGES = 160, (1e-4, 1e-3, 1e-2, 1e-1, 1.0)


@dataclass(frozen=True)
class NoiseLevels:
    """The range of most voxels' SNRs, and the relative error of their σ."""

    low: float
    high: float
    error: float

    @classmethod
    def of(cls, snr: np.ndarray, error: np.ndarray | float) -> "NoiseLevels":
        """Rounded outwards, so that similar scans get the very same check."""
        low, high = np.log2(np.percentile(snr, [10, 90]))
        return cls(2 ** float(np.floor(low)), 2 ** float(np.ceil(high)), round(float(np.median(error)), 2))


@torch.no_grad()
def check(posterior: Posterior, levels: NoiseLevels | None) -> dict[str, Any]:
    """Coverage, error and slack by parameter, and the `failures` among them.

    Slack is the share of a posterior mean's error that a regression on the same simulations removes, left out
    one at a time. A blunt posterior is calibrated too, and only this tells it from a sharp one.
    """
    noise, rng = posterior.noise, generator(0, Stream.FITNESS, 0, posterior.device)
    if levels is not None and noise.known:
        levels = replace(levels, low=noise.nearest_snr(levels.low), high=noise.nearest_snr(levels.high))
    else:
        levels = NoiseLevels(noise.snr_min, noise.snr_max, 0)
    sigma = 1 / replace(noise, snr_min=levels.low, snr_max=levels.high).draw_snr(SIMULATIONS, rng)
    tissue, told = posterior.model.draw(SIMULATIONS, rng), noise.draw_estimate(sigma, rng, levels.error)
    signal = noisy_signals(posterior.model, noise, tissue, sigma, rng)
    found = ranks_of(posterior, tissue, posterior.features(signal, told), rng)
    means, truths = (torch.stack([columns[i] for columns in found.values()], 1) for i in (1, 2))
    seen = [posterior.features.invariants(signal), means, told[:, :1].log() * noise.known]
    slack = _slack(torch.cat(seen, 1).cpu(), (truths - means).cpu())
    rows = {row.pop("parameter"): row | {"slack": x} for row, x in zip(scored(found, None), slack, strict=True)}
    failures = []
    for name, row in rows.items():
        del row["snr"], row["n"]
        for level, margin in MARGINS.items():
            if abs((covered := row[f"coverage_{level}"]) - level / 100) > margin:
                failures.append(f"the {level}% intervals of {name} cover {covered:.0%}")
        if row["slack"] > MOST_SLACK:
            failures.append(f"the error of {name} could be {row['slack']:.0%} lower")
    return {
        "passed": not failures,
        "failures": failures,
        "simulations": SIMULATIONS,
        "snr": asdict(levels),
        "parameters": rows,
    }


def _slack(seen: Tensor, errors: Tensor) -> list[float]:
    """By ridge regression on `seen` [n, features] and random functions of it; `errors` is [n, parameters]."""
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
