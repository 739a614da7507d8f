"""FreeSurfer's .mgz and .mgh, for atlases and masks."""

import math
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHError, MGHHeader, header_dtype

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid, checked_affine
from sbi_dmri.io.images.volumes import Image, checked_shape, open_bytes, streamed


def is_mgh(path: Path) -> bool:
    return path.suffix.lower() in (".mgz", ".mgh")


def open_mgh(path: Path) -> Image:
    with open_bytes(path) as stream:
        block = stream.read(header_dtype.itemsize)
    # nibabel would make up an orientation where this flag says that there is none.
    is_oriented = np.frombuffer(block, header_dtype, 1)["goodRASFlag"][0] > 0
    try:
        header = MGHHeader(block)
        dtype = header.get_data_dtype()
    except (MGHError, KeyError) as error:
        raise ValueError("its header is damaged") from error
    *shape, volumes = checked_shape(path, header.get_data_shape(), path, DATA_OFFSET, dtype.itemsize)
    if volumes > 1:  # nothing says which frame the b-vectors of such a series are in
        raise InputError(f"{path}: it has {volumes} volumes, but only atlases and masks can be MGH. Give a NIfTI.")
    grid = Grid.plain(tuple(shape), checked_affine(path, header.get_affine()), is_oriented)
    return Image(path, grid, 1, streamed(path, DATA_OFFSET, dtype, math.prod(shape), 1))
