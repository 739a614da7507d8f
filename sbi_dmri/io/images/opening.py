"""Opening an image by its kind, and reading masks and maps onto a scan's grid."""

from pathlib import Path

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.mgh import is_mgh, open_mgh
from sbi_dmri.io.images.mif import is_mif, open_mif
from sbi_dmri.io.images.nifti import open_nifti
from sbi_dmri.io.images.volumes import Image, reading
from sbi_dmri.io.images.voxel_tables import is_table, open_table


def open_image(path: Path) -> Image:
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path}: it is a folder. Give an image in it; for a BIDS dataset, use `cohort`.")
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        if is_mif(path):
            return open_mif(path)
        if is_mgh(path):
            return open_mgh(path)
        if is_table(path):
            return open_table(path)
        return open_nifti(path)


def read_all(path: Path, dtype: type[np.floating] = np.float32) -> tuple[np.ndarray, Grid]:
    """[x, y, z, volumes]."""
    image = open_image(path)
    return image.whole(dtype), image.grid


def read_map(
    path: Path, grid: Grid, dtype: type[np.floating] = np.float32, findings: list[Finding] | None = None
) -> np.ndarray:
    """One volume on `grid`, whose axes it may have in another order; or many copies of one.

    That it lies slightly off the grid is added to `findings`, or else logged.
    """
    image = open_image(path)
    if is_table(path):
        values = image.whole(dtype)
        if values.squeeze().shape != tuple(size for size in grid.shape if size > 1):
            raise InputError(f"{path} has shape {values.squeeze().shape}, and the scan {grid.shape}. Make them agree.")
        return values.reshape(grid.shape)
    turn = grid.reorientation(image.grid, path, findings)
    volumes = image.values(dtype=dtype)
    first = next(volumes)
    if not all(np.array_equal(first, other, equal_nan=True) for other in volumes):
        raise InputError(f"{path} has {image.n_volumes} volumes that differ. Give an image of one.")
    return nib.orientations.apply_orientation(first.reshape(image.grid.shape, order="F"), turn)


def read_mask(path: Path, grid: Grid, findings: list[Finding] | None = None) -> np.ndarray:
    mask = read_map(path, grid, findings=findings) > 0
    if not mask.any():
        raise InputError(f"{path}: the mask is empty. Give one that is above zero in the voxels wanted.")
    return mask
