"""An opened image of any format, whose values are read a volume at a time."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from sbi_dmri.acquisition.protocol import MOST_VOLUMES
from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid

_MOST_VOXELS = 2**30  # in one volume; judgement: a whole human brain at 0.2 mm has fewer
_BEST_GZIP_RATIO = 1032  # deflate needs at least 2 bits for a run of 258 bytes
# What the decompressors, nibabel and NumPy raise on damaged files.
_UNREADABLE: tuple[Any, ...] = (
    *(OSError, EOFError, zlib.error, isal_zlib.error),
    *(ImageFileError, HeaderDataError, ValueError, OverflowError, SyntaxError, TokenError, TypeError),
)

RawVolumes = Callable[[], Iterator[np.ndarray]]  # each flat, with x running fastest; valid until the next


@dataclass(frozen=True, eq=False)
class Image:
    """`table` is the x y z b in its header, if it has one, and `fields` are the header's other entries."""

    path: Path
    grid: Grid
    n_volumes: int
    raw: RawVolumes
    slope: float = 1.0
    intercept: float = 0.0
    table: np.ndarray | None = None
    fields: Mapping[str, str] = field(default_factory=dict)
    rows: np.ndarray | None = None  # all of a two-dimensional table of voxels, which may have to be transposed

    def values(
        self, wanted: np.ndarray | None = None, places: np.ndarray | None = None, dtype: Any = np.float32
    ) -> Iterator[np.ndarray]:
        """Each volume, or each that is `wanted`, as a new flat array: whole, or at some `places`."""
        wanted = np.ones(self.n_volumes, bool) if wanted is None else wanted
        with reading(self.path):
            for raw, is_wanted in zip(self.raw(), wanted, strict=True):
                if is_wanted:
                    with np.errstate(over="ignore", invalid="ignore"):
                        values = raw.astype(dtype) if places is None else raw.take(places).astype(dtype, copy=False)
                        if (self.slope, self.intercept) != (1, 0):
                            values = values * self.slope + self.intercept
                    yield values

    def whole(self, dtype: Any = np.float32) -> np.ndarray:
        """[x, y, z, volumes]."""
        return np.stack(list(self.values(dtype=dtype))).T.reshape(*self.grid.shape, -1, order="F")


def streamed(file: Path, offset: int, dtype: np.dtype, voxels: int, volumes: int) -> RawVolumes:
    """For an image that is stored volume by volume, from `offset` bytes into the inflated `file`."""

    def read() -> Iterator[np.ndarray]:
        raw = np.empty(voxels, dtype)
        with open_bytes(file) as stream:
            stream.seek(offset)
            for index in range(volumes):
                if stream.readinto(raw.view(np.uint8)) != raw.nbytes:
                    raise EOFError(f"it ends within volume {index} of {volumes}")
                yield raw
            stream.read(1)  # gzip checks its sum only at the end

    return read


def held(load: Callable[[], np.ndarray]) -> RawVolumes:
    """For an image [x, y, z, volumes] that is not stored volume by volume."""
    return lambda: (volume.ravel("F") for volume in np.moveaxis(load(), 3, 0))


def checked_shape(path: Path, shape: Sequence[int], file: Path, offset: int, item_size: float) -> tuple[int, ...]:
    """Three spatial axes and the volumes, if `file` can hold that much. Nothing has been allocated yet."""
    padded = (*map(int, shape), 1, 1, 1, 1)
    voxels = math.prod(padded[:3])
    volumes = math.prod(padded[3:])
    if sum(size > 1 for size in padded[3:]) > 1 or min(padded) < 1:
        raise InputError(f"{path}: its shape is {tuple(shape)}. Give three spatial axes and one of volumes.")
    if voxels > _MOST_VOXELS or volumes > MOST_VOLUMES:
        raise InputError(
            f"{path}: its header claims {voxels:,} voxels and {volumes:,} volumes, but the limits are "
            f"{_MOST_VOXELS:,} and {MOST_VOLUMES:,}. If it is damaged, copy or convert it again."
        )
    needed = offset + int(voxels * volumes * item_size)
    size = file.stat().st_size
    best_ratios = {".gz": _BEST_GZIP_RATIO, ".mgz": _BEST_GZIP_RATIO, ".bz2": math.inf, ".zst": math.inf}
    if offset < 0 or needed > size * best_ratios.get(file.suffix.lower(), 1):
        raise EOFError(f"its header claims {needed:,} bytes, which its {size:,} cannot hold")
    return (*padded[:3], volumes)


def open_bytes(path: Path) -> Any:
    return igzip.open(path, "rb") if path.suffix.lower() == ".gz" else ImageOpener(str(path)).fobj


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong within it becomes a message that names the image at `path`."""
    try:
        yield
    except InputError:
        raise
    except (MemoryError, PermissionError) as error:
        remedy = "Use a machine with more memory" if isinstance(error, MemoryError) else "Check its permissions"
        raise InputError(f"{path}: it cannot be read ({error}). {remedy}.") from error
    except _UNREADABLE as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        message = f"{path}: it is not a whole {_format_name(path)} image ({cause}). Copy or convert it again."
        raise InputError(message) from error


def _format_name(path: Path) -> str:
    if {".mif", ".mih"} & set(path.suffixes):
        return "MRtrix"
    return {".npy": "NumPy", ".mgz": "MGH", ".mgh": "MGH"}.get(path.suffix, "NIfTI")
