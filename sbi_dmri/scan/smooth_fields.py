"""Smooth functions of position, such as the ratio of two series' receive fields."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from sbi_dmri.scan.robust import robust_spread

VOXELS_PER_TERM = 15


def positions(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Of some of the mask's voxels, from −1 to 1 across it, [rows, axes along which it extends]."""
    indices, columns = np.unravel_index(np.flatnonzero(mask)[rows], mask.shape), [np.empty((len(rows), 0))]
    for axis, index in enumerate(indices):
        low, high = np.flatnonzero(mask.any(tuple(set(range(mask.ndim)) - {axis})))[[0, -1]]
        if high > low:
            columns.append(2 * (index[:, None] - low) / (high - low) - 1)
    return np.hstack(columns)


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Products of Legendre polynomials up to a total `degree`, [points, terms]; the first is 1."""
    factors = legendre.legvander(points.T, degree)
    powers = [p for p in itertools.product(range(degree + 1), repeat=points.shape[1]) if sum(p) <= degree]
    design = np.ones((len(powers), len(points)))
    for term, power in zip(design, powers, strict=True):
        for axis in np.flatnonzero(power):
            term *= factors[axis, :, power[axis]]
    return design.T


def robust_fit(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Coefficients by least squares, reweighted by Cauchy's w = 1 / (1 + (r / 2.4 s)²)."""
    weights = np.ones(len(values))
    for _ in range(6):
        weighted = design.T * weights
        coefficients = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-9)[0]
        residuals = values - design @ coefficients
        weights = 1 / (1 + (residuals / (2.4 * robust_spread(residuals) + 1e-6)) ** 2)
    return coefficients


@dataclass(frozen=True, eq=False)
class SmoothField:
    """A polynomial, held within the `limits` that it has where it was fitted."""

    degree: int
    coefficients: np.ndarray
    limits: tuple[float, float]

    @classmethod
    def fit(cls, points: np.ndarray, values: np.ndarray) -> "SmoothField":
        """Of the degree, 1 to 4, with the least n·ln(mean |r|²) + terms·ln n."""
        fits: list[tuple[float, SmoothField]] = []
        for degree in range(1, 5):
            design = polynomials(points, degree)
            if fits and VOXELS_PER_TERM * design.shape[1] > len(values):
                break
            coefficients = robust_fit(design, values)
            fitted = design @ coefficients
            misfit = 2 * len(values) * np.log(np.abs(values - fitted).mean() + 1e-5)
            field = cls(degree, coefficients, (float(fitted.min()), float(fitted.max())))
            fits.append((misfit + design.shape[1] * np.log(len(values)), field))
        return min(fits, key=lambda fit: fit[0])[1]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, len(points) // 8192 + 1)
        return np.concatenate([polynomials(part, self.degree) @ self.coefficients for part in parts]).clip(*self.limits)
