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

MOST_VOXELS = 2**30  # in one volume; a whole human brain at 0.2 mm has fewer
_BEST_COMPRESSION = 1032  # of gzip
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

    def values(self, wanted: np.ndarray, places: np.ndarray | None, dtype: Any = np.float32) -> Iterator[np.ndarray]:
        """Each `wanted` volume as a new flat array: whole, or at some `places`."""
        with reading(self.path):
            for raw, is_wanted in zip(self.raw(), wanted, strict=True):
                if is_wanted:
                    with np.errstate(over="ignore", invalid="ignore"):
                        values = raw.astype(dtype) if places is None else raw.take(places).astype(dtype, copy=False)
                        if (self.slope, self.intercept) != (1, 0):
                            values = values * self.slope + self.intercept
                    yield values


def streamed(file: Path, offset: int, dtype: np.dtype, voxels: int, volumes: int) -> RawVolumes:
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
    voxels, volumes = math.prod(padded[:3]), math.prod(padded[3:])
    if sum(size > 1 for size in padded[3:]) > 1 or min(padded) < 1:
        raise InputError(f"{path}: its shape is {tuple(shape)}. Give three spatial axes and one of volumes.")
    if voxels > MOST_VOXELS or volumes > MOST_VOLUMES:
        raise InputError(
            f"{path}: its header claims {voxels:,} voxels and {volumes:,} volumes, but the limits are "
            f"{MOST_VOXELS:,} and {MOST_VOLUMES:,}. If it is damaged, copy or convert it again."
        )
    needed, size = offset + int(voxels * volumes * item_size), file.stat().st_size
    inflated = _BEST_COMPRESSION * size
    room = {".gz": inflated, ".mgz": inflated, ".bz2": needed, ".zst": needed}.get(file.suffix.lower(), size)
    if offset < 0 or needed > room:
        raise EOFError(f"its header claims {needed:,} bytes, which its {size:,} cannot hold")
    return (*padded[:3], volumes)


def open_bytes(path: Path) -> Any:
    return igzip.open(path, "rb") if path.suffix.lower() == ".gz" else ImageOpener(str(path)).fobj


@contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (MemoryError, PermissionError) as error:
        remedy = "Use a machine with more memory" if isinstance(error, MemoryError) else "Check its permissions"
        raise InputError(f"{path}: it cannot be read ({error}). {remedy}.") from error
    except _UNREADABLE as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        kind = (
            "MRtrix"
            if {".mif", ".mih"} & {*path.suffixes}
            else {".npy": "NumPy", ".mgz": "MGH", ".mgh": "MGH"}.get(path.suffix, "NIfTI")
        )
        raise InputError(f"{path}: it is not a whole {kind} image ({cause}). Copy or convert it again.") from error
