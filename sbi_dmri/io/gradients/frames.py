"""The geometry of b-vectors and tensors: their lengths, their frames, and the order of their components."""

import numpy as np

ZERO_LENGTH = 1e-6  # judgement: a vector no longer than this has no direction
LENGTH_TOLERANCE = 0.02  # relative; judgement, about twice what rounding to two decimals can do


def lengths_of(vectors: np.ndarray) -> np.ndarray:
    """[volumes] of [volumes, 3]. NaN, which some tools write at b = 0, counts as 0."""
    return np.linalg.norm(np.nan_to_num(vectors), axis=1)


def is_unit(lengths: np.ndarray) -> np.ndarray:
    return np.abs(lengths - 1) < LENGTH_TOLERANCE


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Zero where there is no direction."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    has_direction = np.isfinite(lengths) & (lengths > ZERO_LENGTH)
    return np.divide(vectors, lengths, out=np.zeros(vectors.shape), where=has_direction)


def image_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The 3×3 that takes directions along the image's axes to the scanner's frame."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return left @ right  # the orthogonal factor of the polar decomposition: no voxel sizes, and no shear


def fsl_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The 3×3 that takes FSL b-vectors to the scanner's frame.

    They follow the image's axes, except that x is flipped if those axes are right-handed.
    """
    axes = image_to_scanner(affine)
    return axes * [-1, 1, 1] if np.linalg.det(axes) > 0 else axes


def mrtrix_tensors(tensors: np.ndarray) -> np.ndarray:
    """[..., 3, 3] as D11 D22 D33 D12 D13 D23."""
    return tensors[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]


def tensor_matrices(components: np.ndarray) -> np.ndarray:
    """The inverse of `mrtrix_tensors`."""
    return components[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]
