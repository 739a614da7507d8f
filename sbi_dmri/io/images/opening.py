"""Opening an image by its kind, and reading masks and maps onto a scan's grid."""

import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.images import mgh, voxel_tables
from sbi_dmri.io.images.grid import Grid, checked_affine
from sbi_dmri.io.images.mif import open_mif
from sbi_dmri.io.images.volumes import Image, checked_shape, reading, streamed


def open_image(path: Path) -> Image:
    with reading(path):
        if path.is_dir():
            raise InputError(f"{path}: it is a folder. Give an image in it; for a BIDS dataset, use `cohort`.")
        if not path.is_file():
            raise InputError(f"{path}: there is no such file. Check the path.")
        if path.name.lower().endswith((".mif", ".mif.gz", ".mih")):
            return open_mif(path)
        if path.suffix.lower() in mgh.SUFFIXES:
            return mgh.open_mgh(path)
        return voxel_tables.open_table(path) if path.suffix.lower() in voxel_tables.SUFFIXES else _open_nifti(path)


def _open_nifti(path: Path) -> Image:
    image = nib.load(path)
    if not isinstance(image, nib.Nifti1Pair):
        raise InputError(f"{path}: it is not a NIfTI or MRtrix image. Convert it to .nii or .nii.gz.")
    data: Any = image.dataobj
    if data.dtype.kind not in "iuf":
        raise InputError(f"{path}: its values are {data.dtype}. Give the magnitude or the real part.")
    *shape, volumes = checked_shape(path, image.shape, Path(data.file_like), data.offset, data.dtype.itemsize)
    grid = Grid(tuple(shape), image.header)
    checked_affine(path, grid.affine)
    raw = streamed(Path(data.file_like), data.offset, data.dtype, math.prod(shape), volumes)
    return Image(path, grid, volumes, raw, float(data.slope), float(data.inter))


def read_all(path: Path, dtype: type[np.floating] = np.float32) -> tuple[np.ndarray, Grid]:
    """[x, y, z, volumes]."""
    image = open_image(path)
    return _values(image, dtype), image.grid


def read_map(
    path: Path, grid: Grid, dtype: type[np.floating] = np.float32, findings: list[Finding] | None = None
) -> np.ndarray:
    """One volume on `grid`, whose axes it may have in another order; or many copies of one.

    That it lies slightly off the grid is added to `findings`, or else logged.
    """
    image = open_image(path)
    if path.suffix.lower() in voxel_tables.SUFFIXES:
        values = _values(image, dtype)
        if values.squeeze().shape != tuple(size for size in grid.shape if size > 1):
            raise InputError(f"{path} has shape {values.squeeze().shape}, and the scan {grid.shape}. Make them agree.")
        return values.reshape(grid.shape)
    turn = grid.reorientation(image.grid, path, findings)
    volumes = image.values(np.ones(image.n_volumes, bool), None, dtype)
    first = next(volumes)
    if not all(np.array_equal(first, other, equal_nan=True) for other in volumes):
        raise InputError(f"{path} has {image.n_volumes} volumes that differ. Give an image of one.")
    return nib.orientations.apply_orientation(first.reshape(image.grid.shape, order="F"), turn)


def read_mask(path: Path, grid: Grid, findings: list[Finding] | None = None) -> np.ndarray:
    values = read_map(path, grid, findings=findings)
    if not (mask := values > 0).any():
        raise InputError(f"{path}: the mask is empty. Give one that is above zero in the voxels wanted.")
    return mask


def _values(image: Image, dtype: type[np.floating]) -> np.ndarray:
    volumes = list(image.values(np.ones(image.n_volumes, bool), None, dtype))
    return np.stack(volumes).T.reshape(*image.grid.shape, -1, order="F")
