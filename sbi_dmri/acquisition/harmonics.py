"""Real, even spherical harmonics, and how far a set of directions determines them."""

from functools import cache

import numpy as np
from scipy.special import eval_legendre, roots_legendre, sph_legendre_p_all

# Least squares may amplify the noise variance by this much, relative to perfectly even directions; judgement.
MAX_NOISE_GAIN = 3.0


def n_coefficients(order: int) -> int:
    return (order + 1) * (order + 2) // 2


def of_degree(degree: int) -> slice:
    """Where the 2l + 1 coefficients of one degree lie."""
    return slice(n_coefficients(degree) - 2 * degree - 1, n_coefficients(degree))


@cache
def indices(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The degree l and the phase m of each coefficient. Read-only."""
    pairs = [(degree, m) for degree in range(0, order + 1, 2) for m in range(-degree, degree + 1)]
    degrees, phases = np.array(pairs).T
    degrees.flags.writeable = phases.flags.writeable = False
    return degrees, phases


def basis(directions: np.ndarray, order: int) -> np.ndarray:
    """Orthonormal Y_lm at unit `directions` [n, 3], as [n, coefficients], in MRtrix's convention."""
    degree, m = indices(order)
    polar = np.arctan2(np.hypot(directions[:, 0], directions[:, 1]), directions[:, 2])
    azimuth = np.arctan2(directions[:, 1], directions[:, 0])
    phases = np.arange(1, order + 1)[:, None] * azimuth
    waves = np.concatenate([np.sqrt(2) * np.sin(phases[::-1]), np.ones((1, len(polar))), np.sqrt(2) * np.cos(phases)])
    return (sph_legendre_p_all(order, order, polar)[0, degree, np.abs(m)] * waves[m + order]).T


def quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Points [n, 3] and weights that integrate polynomials up to degree 9 over the sphere exactly.

    SciPy's Lebedev rule would do, but importing it slows every start.
    """
    z, weights = np.polynomial.legendre.leggauss(5)
    azimuth = np.pi / 5 * np.arange(10)[:, None]
    radius = np.sqrt(1 - z**2)
    points = np.stack(np.broadcast_arrays(radius * np.cos(azimuth), radius * np.sin(azimuth), z), 2)
    return points.reshape(-1, 3), np.tile(weights, 10) * np.pi / 5


@cache
def legendre_quadrature(nodes: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """ξ [nodes] and W [nodes, even l ≤ order] with f(ξ) @ W = ∫₀¹ f P_l dξ for an even f. Read-only."""
    xi, weight = (both_halves[nodes:] for both_halves in roots_legendre(2 * nodes))
    weights = weight[:, None] * eval_legendre(np.arange(0, order + 1, 2), xi[:, None])
    xi.flags.writeable = weights.flags.writeable = False
    return xi, weights


def supported_order(directions: np.ndarray, highest: int = 8, spare: int = 0) -> int:
    """The highest order that `directions` fit stably, with `spare` degrees of freedom left."""
    orders = [order for order in range(highest, 0, -2) if n_coefficients(order) + spare <= len(directions)]
    every = basis(directions, max(orders, default=0))
    for order in orders:
        y = every[:, : n_coefficients(order)]
        eigenvalues = np.linalg.eigvalsh(4 * np.pi * y.T @ y / len(y))
        if np.mean(1 / np.maximum(eigenvalues, 1e-12)) <= MAX_NOISE_GAIN:
            return order
    return 0


def unevenness(directions: np.ndarray) -> tuple[float, float]:
    """Mean P₂ and P₄ over all pairs of directions: 0 for an even spread, 1 for a single axis."""
    x = (directions @ directions.T) ** 2
    return float(np.mean(3 * x - 1) / 2), float(np.mean(35 * x**2 - 30 * x + 3) / 8)
