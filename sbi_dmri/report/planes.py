"""How the viewer lays out an image: its planes, and the names of their sides."""

import math
from typing import Any

import numpy as np
from nibabel import affines, orientations

# The anatomical axes (0 right, 1 anterior, 2 superior) that run across, rightwards and upwards in each plane.
_PLANES = {"Axial": (2, 0, 1), "Coronal": (1, 0, 2), "Sagittal": (0, 1, 2)}
_SIDES = ("LR", "PA", "IS")
_LIST_ASPECT = 3  # how many times as wide as high a list of voxels is set out


def is_list(shape: tuple[int, ...]) -> bool:
    return sum(length > 1 for length in shape) <= 1


def wrapped(voxels: np.ndarray, padding: int) -> np.ndarray:
    """A list of voxels, set out in lines like text: [lines, columns, 1]."""
    columns = min(voxels.size, math.ceil(math.sqrt(_LIST_ASPECT * voxels.size)))
    return np.pad(voxels.ravel(), (0, -voxels.size % columns), constant_values=padding).reshape(-1, columns, 1)


def list_plane() -> dict[str, Any]:
    layout = {"across": 2, "right": 1, "up": 0, "reversed": [True, False, False], "mm": [1, 1, 1]}
    return {"name": "Voxels, in order", "sides": []} | layout


def planes(shape: tuple[int, ...], affine: np.ndarray, oriented: bool) -> list[dict[str, Any]]:
    """Those that are more than a line. Axes are the image's own, and `sides` are left, right, bottom and top.

    An oblique image is not resampled: each of its axes takes the name of the nearest anatomical one.
    """
    turn = orientations.io_orientation(affine if oriented else np.eye(4))
    stored = np.argsort(turn[:, 0]).tolist()  # the image's axis for each anatomical one
    layouts = []
    for name, axes in _PLANES.items():
        across, right, up = (stored[axis] for axis in axes)
        if shape[right] > 1 and shape[up] > 1:
            layouts.append(
                {
                    "name": name if oriented else f"Across axis {'ijk'[across]}",
                    "sides": list(_SIDES[axes[1]] + _SIDES[axes[2]]) if oriented else [],
                    "across": across,
                    "right": right,
                    "up": up,
                    "reversed": (turn[:, 1] < 0).tolist(),
                    "mm": affines.voxel_sizes(affine).tolist(),
                }
            )
    return layouts
