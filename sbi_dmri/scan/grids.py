"""What the shape of an image says, and masks on its grid."""

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.errors import InputError

SMALLEST_IMAGE = 20  # voxels across; anything smaller is a crop, or the thickness of a slab; judgement


def is_table(shape: tuple[int, ...]) -> bool:
    """Whether the voxels are a mere list, in which neighbours mean nothing."""
    return sum(size > 1 for size in shape) < 2


def border(image: np.ndarray, axes: list[int]) -> np.ndarray:
    """The values at both ends of these axes, in one flat array."""
    return np.concatenate([image.take([0, -1], axis).ravel() for axis in axes])


def as_mask(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    mask = np.asarray(values) > 0
    if mask.shape != shape:
        raise InputError(f"The {name} has shape {mask.shape} and the image {shape}. Give it on the image's grid.")
    if not mask.any():
        raise InputError(f"The {name} is empty. Give one that is above zero in the voxels wanted.")
    return mask
