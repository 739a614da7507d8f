"""The affine-invariant geometry of positive definite tensors [..., 3, 3].

No distance changes when every tensor D becomes A D Aᵀ, so neither the frame nor the unit matters.
"""

from collections.abc import Callable

import numpy as np

# A symmetric matrix's six entries: xx, yy, zz, xy, xz, yz.
_ROWS = [0, 1, 2, 0, 0, 1]
_COLUMNS = [0, 1, 2, 1, 2, 2]
_SCALES = np.sqrt([0.5, 0.5, 0.5, 1, 1, 1])  # so that a symmetric X has the squared length ½ tr X²
_MOST_STEPS = 200  # towards the Karcher mean; judgement


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """d(A, B) = √(½ tr ln²(A^−½ B A^−½))."""
    return np.linalg.norm(to_tangent(first, second), axis=-1)


def to_tangent(base: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """β = ln(M^−½ D M^−½), in an orthonormal basis of the tangent space at the `base` M: [..., 6], ‖β‖ = d(M, D)."""
    whitening = _of_eigenvalues(lambda values: values**-0.5, base)
    return _of_eigenvalues(np.log, whitening @ tensors @ whitening)[..., _ROWS, _COLUMNS] * _SCALES


def from_tangent(base: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """D = M^½ exp(β) M^½, the inverse of `to_tangent`."""
    logarithms = np.empty((*vectors.shape[:-1], 3, 3))
    logarithms[..., _ROWS, _COLUMNS] = logarithms[..., _COLUMNS, _ROWS] = vectors / _SCALES
    root = _of_eigenvalues(np.sqrt, base)
    return root @ _of_eigenvalues(np.exp, logarithms) @ root


def karcher_mean(tensors: np.ndarray, tolerance: float = 1e-9) -> np.ndarray:
    """The M that minimises Σ d²(M, Dᵢ) over [n, 3, 3], where the mean of the βᵢ is zero; by geodesic descent."""
    mean = tensors.mean(0)
    for _ in range(_MOST_STEPS):
        vectors = to_tangent(mean, tensors)
        step = vectors.mean(0)
        if np.linalg.norm(step) < tolerance:
            break
        # The Hessian of ½d² lies between 1 and d coth d, so whole steps overshoot among tensors that are far apart.
        distances = np.linalg.norm(vectors, axis=1).clip(1e-9)
        mean = from_tangent(mean, 2 * step / (1 + np.mean(distances / np.tanh(distances))))
    return mean


def covariance(mean: np.ndarray, tensors: np.ndarray) -> np.ndarray:
    """Λ = Σ βᵢ βᵢᵀ / (n − 1) in the tangent space at `mean`, [6, 6]."""
    vectors = to_tangent(mean, tensors)
    return vectors.T @ vectors / (len(vectors) - 1)


def is_positive_definite(tensors: np.ndarray) -> np.ndarray:
    """Finite, and with no eigenvalue so small that it could be the rounding of zero in single precision."""
    candidates = np.isfinite(tensors).all((-2, -1)) & (tensors[..., 0, 0] > 0)
    values = np.linalg.eigvalsh(tensors[candidates].astype(float))
    candidates[candidates] = values[:, 0] > 1e-6 * values[:, 2]
    return candidates


def _of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
