"""Reading images, a volume at a time."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from sbi_dmri.errors import InputError
from sbi_dmri.io.grid import Grid

_UNREADABLE: tuple[type[Exception], ...] = (
    *(OSError, EOFError, zlib.error, isal_zlib.error),
    *(ImageFileError, HeaderDataError, ValueError, OverflowError, MemoryError),
)


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose values are still unread. They lie in `file` from `offset` on, with x running fastest."""

    path: Path
    grid: Grid
    n_volumes: int
    file: Path
    offset: int
    dtype: np.dtype
    slope: float = 1.0
    intercept: float = 0.0

    def values(self, wanted: np.ndarray, places: np.ndarray | None, dtype: Any = np.float32) -> Iterator[np.ndarray]:
        """Each `wanted` volume as a new flat array: whole, or at some `places`."""
        with reading(self.path):
            for raw, is_wanted in zip(self._raw_volumes(), wanted, strict=True):
                if is_wanted:
                    with np.errstate(over="ignore", invalid="ignore"):
                        values = raw.astype(dtype) if places is None else raw.take(places).astype(dtype, copy=False)
                        if (self.slope, self.intercept) != (1, 0):
                            values = values * self.slope + self.intercept
                    yield values

    def _raw_volumes(self) -> Iterator[np.ndarray]:
        raw = np.empty(math.prod(self.grid.shape), self.dtype)
        with open_bytes(self.file) as file:
            file.seek(self.offset)
            for index in range(self.n_volumes):
                if file.readinto(raw.view(np.uint8)) != raw.nbytes:
                    raise EOFError(f"it ends within volume {index} of {self.n_volumes}")
                yield raw
            file.read(1)  # gzip checks its sum only at the end


def open_bytes(path: Path) -> Any:
    return igzip.open(path, "rb") if path.suffix.lower() == ".gz" else ImageOpener(str(path)).fobj


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _UNREADABLE as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: it is not a whole NIfTI image ({cause}). Copy or convert it again.") from error


def open_image(path: Path) -> Image:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    with reading(path):
        image = nib.load(path)
    if not isinstance(image, nib.Nifti1Pair):
        raise InputError(f"{path}: it is not a NIfTI image. Convert it to .nii or .nii.gz.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: its values are {image.get_data_dtype()}. Give the magnitude or the real part.")
    shape = (*image.shape, 1, 1, 1)
    if sum(size > 1 for size in shape[3:]) > 1 or min(shape) < 1:
        raise InputError(f"{path}: its shape is {image.shape}. Give three spatial axes and one of volumes.")
    data: Any = image.dataobj
    layout = Path(data.file_like), data.offset, data.dtype, float(data.slope), float(data.inter)
    return Image(path, Grid(shape[:3], image.header), math.prod(shape[3:]), *layout)


def read_map(path: Path, grid: Grid, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """One volume on `grid`."""
    image = open_image(path)
    grid.require(image.grid, path)
    if image.n_volumes != 1:
        raise InputError(f"{path} has {image.n_volumes} volumes. Give an image of one.")
    [values] = image.values(np.ones(1, bool), None, dtype)
    return values.reshape(grid.shape, order="F")


def read_mask(path: Path, grid: Grid) -> np.ndarray:
    values = read_map(path, grid)
    if not (mask := values > 0).any():
        raise InputError(f"{path}: the mask is empty. Give one that is above zero in the voxels wanted.")
    return mask
