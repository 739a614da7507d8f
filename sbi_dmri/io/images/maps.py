"""Writing maps as .nii.gz, with their grid's affines and form codes, and nothing else of its header."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from isal import igzip
from numpy.typing import DTypeLike

from sbi_dmri.io.images.grid import Grid, header_for

_VALUES_AT_ONCE = 2**20  # judgement; putting them in the file's order makes a copy
_AFFINE_FIELDS = (
    *("qform_code", "sform_code", "srow_x", "srow_y", "srow_z"),
    *("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
)


def write_image(path: Path, data: np.ndarray, grid: Grid) -> None:
    n_parts = min(data.size // _VALUES_AT_ONCE + 1, data.shape[-1])
    with image_writer(path, data.shape, data.dtype, grid) as write:
        for part in np.array_split(data, n_parts, axis=-1):
            write(part)


@contextmanager
def image_writer(
    path: Path, shape: tuple[int, ...], dtype: DTypeLike, grid: Grid
) -> Iterator[Callable[[np.ndarray], object]]:
    """A function that appends values, which is quickest if they are in Fortran order."""
    header = header_for(shape)
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    for name in _AFFINE_FIELDS:
        header[name] = grid.header[name]
    header["pixdim"][:4] = grid.header["pixdim"][:4]
    header["xyzt_units"] = grid.unit_code
    path.parent.mkdir(parents=True, exist_ok=True)
    # No time stamp, so that equal maps are equal files.
    with igzip.IGzipFile(path, "wb", compresslevel=1, mtime=0) as file:
        file.write(header.binaryblock + bytes(4))  # and no extensions
        yield lambda volumes: file.write(np.asarray(volumes, dtype).ravel("F").data)
