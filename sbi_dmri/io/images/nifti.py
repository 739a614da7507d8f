"""NIfTI 1 and 2. nibabel reads the header, and the values are streamed past it."""

import math
from pathlib import Path
from typing import Any

import nibabel as nib

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid, checked_affine
from sbi_dmri.io.images.volumes import Image, checked_shape, streamed


def open_nifti(path: Path) -> Image:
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
