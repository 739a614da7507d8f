"""Following an object into the part where a surface coil's sensitivity has fallen off."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

_STEEP = 3.0  # brightest over dimmest; anatomy and head coils stay below it
_EDGE = 0.5  # of the way from air to the local tissue
_ROUNDS, _COARSE_VOXELS = 12, 40_000


def follow_falloff(
    mask: np.ndarray, image: np.ndarray, b0: np.ndarray, border: np.ndarray
) -> tuple[np.ndarray, float] | None:
    """`mask` with the dim tissue that adjoins it, and by how many times the signal falls; None if it hardly does.

    ln(image − air) is fitted by a quadratic in position over the mask, the threshold is set halfway between air and
    that field, and so on until the mask stops growing. `image` is smoothed, and `border` holds its outermost voxels.
    """
    low, air = np.percentile(border, [16, 50])
    least = 6 * (air - low)  # above air's own scatter
    step = int(np.ceil((image.size / _COARSE_VOXELS) ** (1 / sum(size > 8 for size in image.shape))))
    coarse = tuple(slice(None, None, step if size > 8 else 1) for size in image.shape)
    axes = [np.linspace(-1, 1, size, dtype=np.float32) for size in image.shape]
    terms, excess = _terms([axis[part] for axis, part in zip(axes, coarse, strict=True)]), image[coarse] - air
    design = np.stack(np.broadcast_arrays(*terms), -1).astype(float)
    decay = b0[coarse] / np.maximum(image[coarse], 1e-30) - 1
    grown = seed = mask[coarse] & (excess > 0)
    if seed.sum() < 5 * len(terms):
        return None
    for _ in range(_ROUNDS):
        coefficients = np.linalg.lstsq(design[grown], np.log(excess[grown]), rcond=1e-6)[0]
        field = design @ coefficients
        # Beyond the object the field is only extrapolated, and would sink to the level of ghosts.
        dimmest, brightest = np.percentile(field[grown], [0.5, 99.5])
        wider = _adjoining(seed, excess > np.maximum(_EDGE * np.exp(field.clip(dimmest, brightest)), least))
        if (added := wider & ~grown).sum() <= 0.002 * grown.sum():
            break
        if np.median(decay[added]) < 0.25 * np.median(decay[seed]):  # air is no brighter at b = 0
            return None
        grown = wider
    if (fall := float(np.exp(brightest - dimmest))) < _STEEP:
        return None
    field = np.zeros(image.shape, np.float32)
    for coefficient, term in zip(coefficients, _terms(axes), strict=True):
        field += float(coefficient) * term
    wider = _adjoining(mask, image > air + np.maximum(_EDGE * np.exp(field.clip(dimmest, brightest)), least))
    return wider, fall


def _terms(axes: list[np.ndarray]) -> list[np.ndarray]:
    """The monomials up to degree 2, which broadcast to the grid."""
    factors = [np.ones([1] * len(axes), np.float32), *np.meshgrid(*axes, indexing="ij", sparse=True)]
    return [first * second for first, second in combinations_with_replacement(factors, 2)]


def _adjoining(seed: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    labels, count = ndimage.label(seed | candidates)
    touched = np.zeros(count + 1, bool)
    touched[labels[seed]] = True
    return touched[labels]
