"""From the frame of the b-vectors to the scanner's."""

import numpy as np


def image_to_scanner(affine: np.ndarray) -> np.ndarray:
    """The 3×3 that takes directions along the image's axes to the scanner's frame."""
    left, _, right = np.linalg.svd(affine[:3, :3])
    return left @ right  # without the voxel sizes, and any shear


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
