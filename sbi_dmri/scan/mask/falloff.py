"""Following an object into the part where a surface coil's sensitivity has fallen off."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import ndimage

from sbi_dmri.scan.smooth_fields import Basis, SmoothField

# All are judgement.
_STEEP = 3.0  # brightest over dimmest; anatomy and head coils stay below it
_EDGE = 0.5  # of the way from air to the local tissue, where the threshold lies
_ABOVE_AIR = 6  # standard deviations of air, the lowest that the threshold may go
_FIELD_RANGE = (0.5, 99.5)  # percentiles over the object; beyond it, the field would sink to the level of ghosts
_LEAST_DECAY = 0.25  # of the object's decay with b; air has none
_LEAST_GROWTH = 0.002  # of the mask; a round that adds less is the last
_MOST_ROUNDS = 12
_VOXELS_PER_TERM = 5  # the fewest that a fit may have
_COARSE_VOXELS = 40_000  # about so many are enough to fit the field to
_THIN = 8  # voxels; an axis no longer than this is not subsampled


@dataclass(frozen=True, eq=False)
class Falloff:
    """The `mask` with the dim tissue in it, and by how many times the signal falls across that."""

    mask: np.ndarray
    fall: float


def follow_falloff(mask: np.ndarray, image: np.ndarray, b0: np.ndarray, border: np.ndarray) -> Falloff | None:
    """Add the dim tissue that adjoins `mask`; None if the signal hardly falls.

    ln(image − air) is fitted by a quadratic in position over the mask, the threshold is set halfway between air and
    that field, and so on until the mask stops growing. `image` is the smoothed mean of the volumes at low b, `border`
    holds its outermost voxels, and `b0` is the mean at b = 0.
    """
    one_sd_below, air = np.percentile(border, [16, 50])
    least_excess = _ABOVE_AIR * (air - one_sd_below)
    coordinates = [np.linspace(-1, 1, size) for size in image.shape]
    coarse = _subsampling(image.shape)
    coarse_coordinates = [along[part] for along, part in zip(coordinates, coarse, strict=True)]
    excess = image[coarse] - air
    decay = b0[coarse] / np.maximum(image[coarse], 1e-30) - 1

    def threshold(field: SmoothField, grid: list[np.ndarray]) -> np.ndarray:
        return np.maximum(_EDGE * np.exp(field.on_grid(grid)), least_excess)

    basis = Basis.up_to(2, [2] * image.ndim, polyvander)
    points = np.stack(np.meshgrid(*coarse_coordinates, indexing="ij"), -1)
    grown = seed = mask[coarse] & (excess > 0)
    if seed.sum() < _VOXELS_PER_TERM * len(basis):
        return None
    for _ in range(_MOST_ROUNDS):
        field = _least_squares_field(basis, points[grown], np.log(excess[grown]))
        wider = _adjoining(seed, excess > threshold(field, coarse_coordinates))
        added = wider & ~grown
        if added.sum() <= _LEAST_GROWTH * grown.sum():
            break
        if np.median(decay[added]) < _LEAST_DECAY * np.median(decay[seed]):
            return None
        grown = wider
    dimmest, brightest = field.limits
    fall = float(np.exp(brightest - dimmest))
    if fall < _STEEP:
        return None
    return Falloff(_adjoining(mask, image > air + threshold(field, coordinates)), fall)


def _subsampling(shape: tuple[int, ...]) -> tuple[slice, ...]:
    long_axes = sum(size > _THIN for size in shape)
    step = int(np.ceil((np.prod(shape) / _COARSE_VOXELS) ** (1 / long_axes)))
    return tuple(slice(None, None, step if size > _THIN else 1) for size in shape)


def _least_squares_field(basis: Basis, points: np.ndarray, values: np.ndarray) -> SmoothField:
    design = basis.at(points)
    coefficients = np.linalg.lstsq(design, values, rcond=1e-6)[0]
    low, high = np.percentile(design @ coefficients, _FIELD_RANGE)
    return SmoothField(basis, coefficients, (float(low), float(high)))


def _adjoining(seed: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """`seed`, with the `candidates` that are connected to it."""
    labels, count = ndimage.label(seed | candidates)
    touched = np.zeros(count + 1, bool)
    touched[labels[seed]] = True
    return touched[labels]
