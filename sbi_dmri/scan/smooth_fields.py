"""Smooth functions of position, such as a coil's sensitivity, the ratio of two receive fields, or the noise level.

Each is a polynomial of low degree, which cannot follow anatomy. Coordinates run from −1 to 1 along each axis.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from sbi_dmri.scan.robust import robust_fit

HIGHEST_DEGREE = 4  # judgement
VOXELS_PER_TERM = 15  # the fewest that a fit may have; judgement
_AT_ONCE = 8192  # points, to bound the memory


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of one polynomial along each axis. The first term is 1.

    Attributes:
        degrees: those of each term along each axis, [terms, axes].
        family: NumPy's Vandermonde function for the polynomials. All families span the same fields, so it matters only
            where the points leave the fit undetermined, and the smallest coefficients are taken.
    """

    degrees: np.ndarray
    family: Callable[..., np.ndarray]

    @classmethod
    def up_to(cls, total: int, by_axis: Sequence[int], family: Callable[..., np.ndarray] = legvander) -> "Basis":
        """All terms within a `total` degree, and within a degree for each axis."""
        combinations = itertools.product(*(range(highest + 1) for highest in by_axis))
        return cls(np.array([degrees for degrees in combinations if sum(degrees) <= total], int), family)

    def __len__(self) -> int:
        return len(self.degrees)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The design matrix [points, terms], for `points` [points, axes]."""
        factors = self.family(points.T, self.degrees.max(initial=0))
        design = np.ones((len(self), len(points)))
        for term, degrees in zip(design, self.degrees, strict=True):
            for axis in np.flatnonzero(degrees):
                term *= factors[axis, :, degrees[axis]]
        return design.T


@dataclass(frozen=True, eq=False)
class SmoothField:
    """A polynomial, held within the `limits` that it has where it was fitted, since it soon diverges elsewhere."""

    basis: Basis
    coefficients: np.ndarray
    limits: tuple[float, float]

    @classmethod
    def fit(cls, points: np.ndarray, values: np.ndarray) -> "SmoothField":
        """A robust fit to `values` [n] at `points` [n, axes], of degree 1 or more.

        The degree is that of the least Bayesian information criterion for Laplace errors, 2n ln(mean |r|) + terms ln n.
        """
        criteria: dict[SmoothField, float] = {}
        for degree in range(1, HIGHEST_DEGREE + 1):
            basis = Basis.up_to(degree, [degree] * points.shape[1])
            if criteria and VOXELS_PER_TERM * len(basis) > len(values):
                break
            design = basis.at(points)
            coefficients = robust_fit(design, values)
            fitted = design @ coefficients
            deviance = 2 * len(values) * np.log(np.abs(values - fitted).mean() + 1e-5)
            field = cls(basis, coefficients, (float(fitted.min()), float(fitted.max())))
            criteria[field] = deviance + len(basis) * np.log(len(values))
        return min(criteria, key=lambda field: criteria[field])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        parts = np.array_split(points, len(points) // _AT_ONCE + 1)
        return np.concatenate([self.basis.at(part) @ self.coefficients for part in parts]).clip(*self.limits)

    def on_grid(self, coordinates: Sequence[np.ndarray]) -> np.ndarray:
        """A float32 image, from the `coordinates` along each axis. Summing an axis at a time needs no design matrix."""
        highest = self.basis.degrees.max(0)
        image = np.zeros(highest + 1, np.float32)
        image[tuple(self.basis.degrees.T)] = self.coefficients
        for along, degree in zip(coordinates, highest, strict=True):
            image = np.tensordot(image, self.basis.family(along, degree).astype(np.float32), (0, 1))
        return image.clip(*self.limits, out=image)


def polynomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The design matrix [points, terms] of all Legendre terms up to a total `degree`."""
    return Basis.up_to(degree, [degree] * points.shape[1]).at(points)


def positions(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The coordinates of some of the mask's voxels across it, [rows, axes along which it extends]."""
    columns = [np.empty((len(rows), 0))]
    for axis, indices in enumerate(np.unravel_index(np.flatnonzero(mask)[rows], mask.shape)):
        other_axes = tuple(other for other in range(mask.ndim) if other != axis)
        occupied = np.flatnonzero(mask.any(other_axes))
        if len(occupied) > 1:
            columns.append(coordinates_across(occupied, indices)[:, None])
    return np.hstack(columns)


def coordinates_across(occupied: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Those of `indices` along one axis: −1 at the first `occupied` index, and 1 at the last."""
    return 2 * (indices - occupied.min()) / max(np.ptp(occupied), 1) - 1
