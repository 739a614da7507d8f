"""Real, even spherical harmonics, and how far a set of directions determines them."""

import numpy as np
from scipy.special import sph_harm_y

# Least squares may amplify the noise variance by this much, relative to perfectly even directions.
MAX_NOISE_GAIN = 3.0


def n_coefficients(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def indices(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The degree l and the phase m of each coefficient."""
    pairs = [(degree, m) for degree in range(0, order + 1, 2) for m in range(-degree, degree + 1)]
    degrees, phases = np.array(pairs).T
    return degrees, phases


def basis(directions: np.ndarray, order: int) -> np.ndarray:
    """Orthonormal Y_lm at unit `directions` [n, 3], as [n, coefficients], in MRtrix's convention."""
    degree, m = indices(order)
    polar = np.arctan2(np.hypot(directions[:, 0], directions[:, 1]), directions[:, 2])
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    y = sph_harm_y(degree, np.abs(m), polar[:, None], azimuth[:, None])
    return np.where(m < 0, y.imag, y.real) * np.where(m == 0, 1, np.sqrt(2))


def supported_order(directions: np.ndarray, highest: int = 8, spare: int = 0) -> int:
    """The highest order that `directions` fit stably, with `spare` degrees of freedom left."""
    for order in range(highest, 0, -2):
        if n_coefficients(order) + spare > len(directions):
            continue
        y = basis(directions, order)
        eigenvalues = np.linalg.eigvalsh(4 * np.pi * y.T @ y / len(y))
        if np.mean(1 / np.maximum(eigenvalues, 1e-12)) <= MAX_NOISE_GAIN:
            return order
    return 0


def unevenness(directions: np.ndarray) -> tuple[float, float]:
    """Mean P₂ and P₄ over all pairs of directions: 0 for an even spread, 1 for a single axis."""
    x = (directions @ directions.T) ** 2
    return float(np.mean(3 * x - 1) / 2), float(np.mean(35 * x**2 - 30 * x + 3) / 8)
