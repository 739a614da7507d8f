"""Estimates that a few wild values do not move."""

from collections.abc import Callable

import numpy as np

_SD_PER_MAD = 1.483  # 1/Φ⁻¹(3/4), for a normal distribution
_CAUCHY_SCALE = 2.4  # standard deviations, at which a residual has half the weight; 95% efficient for normal errors
_FULL_WEIGHT = 0.5  # of the median |residual|; smaller ones weigh no more, so that none rules the fit; judgement


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation, from the median absolute deviation (MAD)."""
    return float(_SD_PER_MAD * np.median(np.abs(values - np.median(values))))


def robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Cauchy's M-estimate of the coefficients, with weights 1 / (1 + (r / 2.4 s)²) for residuals r of spread s."""

    def weigh(residuals: np.ndarray) -> np.ndarray:
        return 1 / (1 + (residuals / (_CAUCHY_SCALE * robust_spread(residuals) + 1e-6)) ** 2)

    return _reweighted_least_squares(design, values, weigh, np.ones(len(values)), rounds=6, rcond=1e-9)


def least_absolute_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients that about minimise Σ |r| (median regression), with weights 1/|r| for residuals r."""

    def weigh(residuals: np.ndarray) -> np.ndarray:
        distance = np.abs(residuals)
        return 1 / np.maximum(distance, _FULL_WEIGHT * np.median(distance) + 1e-9)

    return _reweighted_least_squares(design, values, weigh, weigh(values - np.median(values)), rounds=8, rcond=1e-10)


def _reweighted_least_squares(
    design: np.ndarray,
    values: np.ndarray,
    weigh: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray,
    rounds: int,
    rcond: float,
) -> np.ndarray:
    """Solves XᵀWX c = XᵀWy, with the first `weights` given and the later ones from the residuals y − Xc.

    The `design` X is [points, terms], the `values` y are [points], and c is [terms].
    """
    for _ in range(rounds):
        weighted = design.T * weights
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=rcond)[0]
        weights = weigh(values - design @ coefficients)
    return coefficients
