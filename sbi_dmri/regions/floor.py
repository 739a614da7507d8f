"""Taking the noise floor out of magnitudes, so that their average over many voxels is the signal's."""

from functools import lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

from sbi_dmri.simulators.noise import Noise

# All are judgement.
_STEP = 0.01  # of the table of corrections, in σ
_KNOTS = 32
_VARIANCE_WEIGHT = 0.01  # λ: what a corrected value's mean squared error counts beside its squared bias


def without_floor(signal: Tensor, sigma: Tensor, noise: Noise) -> Tensor:
    """M + σ c(M/σ), whose mean is within about σ/7 of any true signal above σ/2. `sigma` broadcasts."""
    if noise.magnitude_coils is None:
        return signal
    table = _corrections(noise.coils, round(noise.scatter, 2)).to(signal)
    # In place, since this runs on every value of a scan. The half step rounds to the nearest entry.
    position = (signal / (sigma * _STEP)).add_(0.5).clamp_min_(0.5)
    within_table = position.clamp_max(len(table) - 1)
    correction = table.take(within_table.long())
    fall_beyond_table = within_table.div_(position)
    return torch.addcmul(signal, correction.mul_(fall_beyond_table), sigma)


@lru_cache(maxsize=16)
def _corrections(coils: int, scatter: float) -> Tensor:
    """c at even steps of m = M/σ; beyond them it falls as 1/m.

    No function of M is unbiased near zero, and one that comes close is very noisy. So c is the piecewise linear
    function that minimises Σ_S [(E g − S)² + λ E(g − S)²], with g = m + c(m), over true signals S.
    """
    floor = np.sqrt(2 * coils)
    signals = np.linspace(0, 10 + 3 * floor, 80)
    # For each S, a quadrature over its noncentral χ distribution: [signals, magnitudes].
    raw = np.hypot(signals, floor)[:, None] + np.linspace(-6, 6, 161)
    density = np.where(raw > 0, raw * scipy.stats.ncx2.pdf(raw**2, 2 * coils, signals[:, None] ** 2 + 1e-9), 0)
    density /= density.sum(1, keepdims=True)
    mean = (density * raw).sum(1, keepdims=True)
    m = (mean + scatter * (raw - mean)).clip(_STEP)

    # The knots are closest near the floor, where c bends most.
    lowest = max(float(mean[0, 0]) - 3 * scatter, 0)
    knots = lowest + (mean[-1, 0] - 3 - lowest) * np.linspace(0, 1, _KNOTS) ** 1.5
    hat_functions = np.stack([np.interp(m, knots, unit) for unit in np.eye(_KNOTS)], -1)
    basis = hat_functions * (knots[-1] / m).clip(max=1)[..., None]

    # The normal equations for c at the knots.
    errors = m - signals[:, None]
    biases = (density * errors).sum(1)
    mean_basis = np.einsum("sm,smk->sk", density, basis)
    weighted_basis = (_VARIANCE_WEIGHT * density[..., None] * basis).reshape(-1, _KNOTS).T
    gram = mean_basis.T @ mean_basis + weighted_basis @ basis.reshape(-1, _KNOTS) + 1e-9 * np.eye(_KNOTS)
    at_knots = np.linalg.solve(gram, -mean_basis.T @ biases - weighted_basis @ errors.ravel())
    return torch.tensor(np.interp(np.arange(0, knots[-1], _STEP), knots, at_knots), dtype=torch.float32)
