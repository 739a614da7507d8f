"""The moments of a noisy magnitude. NumPy only."""

from functools import cache

import numpy as np
from scipy import special


@cache
def magnitude_moments(coils: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of signal/σ, and the magnitude's mean/σ and variance/σ² there (Koay and Basser 2006)."""
    snr = np.linspace(0, 60, 601)
    mean = np.sqrt(2) * special.poch(coils, 0.5) * special.hyp1f1(-0.5, coils, -(snr**2) / 2)
    return snr, mean, 2 * coils + snr**2 - mean**2
