"""The moments of a noisy magnitude. NumPy only."""

from functools import cache

import numpy as np
from scipy import special

_HIGHEST = 60  # in σ, where the tables end; judgement
_STEP = 0.002  # in σ, of the table of variances; judgement


@cache
def magnitude_moments(coils: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of signal/σ, and the magnitude's mean/σ and variance/σ² there (Koay and Basser 2006)."""
    snr = np.linspace(0, _HIGHEST, 601)
    mean = np.sqrt(2) * special.poch(coils, 0.5) * special.hyp1f1(-0.5, coils, -(snr**2) / 2)
    return snr, mean, 2 * coils + snr**2 - mean**2


def magnitude_variance(mean: np.ndarray, coils: int) -> np.ndarray:
    """The variance/σ² of a magnitude of this mean/σ."""
    table = _variances(coils)
    return table.take(np.nan_to_num(mean / _STEP + 0.5).clip(0, len(table) - 1).astype(np.int32))


@cache
def _variances(coils: int) -> np.ndarray:
    """At even steps of the mean, since a search would take most of the time of estimating σ."""
    return np.interp(np.arange(0, _HIGHEST, _STEP), *magnitude_moments(coils)[1:])
