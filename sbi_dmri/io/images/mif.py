"""MRtrix's .mif and .mif.gz, and its .mih with the data in files of their own."""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid, checked_affine
from sbi_dmri.io.images.volumes import Image, RawVolumes, checked_shape, held, open_bytes, reading, streamed

_MOST_HEADER_BYTES = 2**24  # judgement
_TYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:32|64))(le|be)?")

Header = dict[str, list[str]]  # a key may be on several lines


def is_mif(path: Path) -> bool:
    return path.name.lower().endswith((".mif", ".mif.gz", ".mih"))


def open_mif(path: Path) -> Image:
    """Its spatial axes are taken in the order and sense in which they are stored, as `mrconvert` does for NIfTI."""
    header = _header(path)
    storage = _storage(path, header)
    grid = Grid.plain(storage.shape, checked_affine(path, _affine(header, storage)))
    intercept, slope = _numbers(header.get("scaling", ["0,1"])).ravel().tolist()
    table = _numbers(header["dw_scheme"])[:, :4] if "dw_scheme" in header else None
    if table is not None and table.shape[1] != 4:
        raise ValueError("its dw_scheme has fewer than four columns")
    fields = {key: lines[-1] for key, lines in header.items()}
    return Image(path, grid, storage.n_volumes, storage.raw_volumes(), slope, intercept, table, fields)


def data_files(path: Path) -> list[Path]:
    """Those that a .mih names; none for any other image."""
    if not _is_detached(path):
        return []
    with reading(path):
        return [file for file, _ in _files(path, _header(path))]


@dataclass(frozen=True)
class _Storage:
    """How the values lie in the files. The first three attributes are for each of the header's axes, three or more.

    Attributes:
        ranks: 0 for the axis that runs fastest, 1 for the next, and so on.
        backwards: whether an axis is stored from its last voxel to its first.
        files: each with its offset in bytes. They hold equal shares of the values.
        is_bits: whether eight values are packed into each byte.
    """

    sizes: list[int]
    ranks: list[int]
    backwards: list[bool]
    files: list[tuple[Path, int]]
    dtype: np.dtype
    is_bits: bool

    @property
    def spatial_axes(self) -> list[int]:
        """The fastest first."""
        return sorted(range(3), key=self.ranks.__getitem__)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in self.spatial_axes)

    @property
    def n_volumes(self) -> int:
        return math.prod(self.sizes[3:])

    def raw_volumes(self) -> RawVolumes:
        is_by_volume = sorted(self.ranks[:3]) == [0, 1, 2] and not any(self.backwards[3:])
        files_hold_whole_volumes = self.n_volumes % len(self.files) == 0
        return self._stream if is_by_volume and files_hold_whole_volumes and not self.is_bits else held(self._load)

    def _stream(self) -> Iterator[np.ndarray]:
        for file, offset in self.files:
            yield from streamed(file, offset, self.dtype, math.prod(self.shape), self.n_volumes // len(self.files))()

    def _load(self) -> np.ndarray:
        """[x, y, z, volumes]."""
        shares = [self._share(file, offset) for file, offset in self.files]
        values = np.concatenate(shares) if len(shares) > 1 else shares[0]  # a single one is not copied
        stored_axes = sorted(range(len(self.sizes)), key=self.ranks.__getitem__)
        other_axes = range(3, len(self.sizes))
        values = values.reshape([self.sizes[axis] for axis in stored_axes], order="F")
        values = values.transpose([stored_axes.index(axis) for axis in (*self.spatial_axes, *other_axes)])
        values = np.flip(values, tuple(axis for axis in other_axes if self.backwards[axis]))
        return values.reshape(*self.shape, self.n_volumes)

    def _share(self, file: Path, offset: int) -> np.ndarray:
        count = math.prod(self.sizes) // len(self.files)
        [raw] = streamed(file, offset, self.dtype, math.ceil(count / 8) if self.is_bits else count, 1)()
        return np.unpackbits(raw, count=count) if self.is_bits else raw


def _storage(path: Path, header: Header) -> _Storage:
    sizes = [int(size) for size in _entry(header, "dim").split(",")]
    layout = _entry(header, "layout").split(",")
    ranks = [abs(int(axis)) for axis in layout]
    backwards = [axis.strip().startswith("-") for axis in layout]  # by the text, since there is -0
    files = _files(path, header)
    if sorted(ranks) != list(range(len(sizes))) or math.prod(sizes) % len(files):
        raise ValueError("its layout or its file entries make no sense")
    is_bits = _entry(header, "datatype").lower() == "bit"
    dtype = np.dtype(np.uint8) if is_bits else _dtype(path, _entry(header, "datatype"))
    bytes_per_value = 1 / 8 if is_bits else dtype.itemsize
    for file, offset in files:
        if not file.is_file():
            raise InputError(f"{path}: its data file {file} is missing. Copy it along with the header.")
        checked_shape(path, sizes, file, offset, bytes_per_value / len(files))
    for missing_axis in range(len(sizes), 3):
        sizes.append(1)
        ranks.append(missing_axis)
        backwards.append(False)
    return _Storage(sizes, ranks, backwards, files, dtype, is_bits)


def _affine(header: Header, storage: _Storage) -> np.ndarray:
    """Of the axes as they are stored."""
    affine = np.eye(4)
    affine[:3] = _numbers(header.get("transform", ["1,0,0,0", "0,1,0,0", "0,0,1,0"])[:3]).reshape(3, 4)
    voxel_sizes = np.append(_numbers([_entry(header, "vox")]), [1, 1])[:3]
    affine[:3, :3] *= voxel_sizes
    for axis in np.flatnonzero(storage.backwards[:3]):
        affine[:, 3] += (storage.sizes[axis] - 1) * affine[:, axis]
        affine[:, axis] *= -1
    return affine[:, [*storage.spatial_axes, 3]]


def _is_detached(path: Path) -> bool:
    return path.suffix.lower() == ".mih"


def _files(path: Path, header: Header) -> list[tuple[Path, int]]:
    """Where the values are: each file, and the offset into it in bytes."""
    last = _entry(header, "file")
    if not _is_detached(path):
        name, _, start = last.partition(" ")
        if name != ".":
            raise ValueError("its file entry makes no sense")
        return [(path, int(start))]
    files = []
    for entry in header["file"]:
        with_offset = re.fullmatch(r"(.+?)\s+(\d+)", entry)
        name, start = with_offset.groups() if with_offset else (entry, "0")
        files.append((path if name == "." else path.parent / name, int(start)))
    return files


def _header(path: Path) -> Header:
    header: Header = {}
    with open_bytes(path) as file:
        if file.readline(64).removeprefix(codecs.BOM_UTF8).strip() != b"mrtrix image":
            raise ValueError("it does not start with 'mrtrix image'")
        while (line := file.readline(_MOST_HEADER_BYTES)).strip() != b"END":
            if not line and _is_detached(path):  # no data follow, so it needs no END
                break
            if not line or file.tell() > _MOST_HEADER_BYTES:
                raise EOFError("its header has no end")
            key, colon, value = line.decode(errors="replace").partition("#")[0].partition(":")
            if colon:
                header.setdefault(key.strip().lower(), []).append(value.strip())
    return header


def _entry(header: Header, key: str) -> str:
    if key not in header:
        raise ValueError(f"its header has no {key}")
    return header[key][-1]


def _numbers(rows: list[str]) -> np.ndarray:
    return np.array([row.split(",") for row in rows], float)


def _dtype(path: Path, name: str) -> np.dtype:
    if not (match := _TYPE.fullmatch(name.lower())):
        raise InputError(f"{path}: its values are {name[:20]}. Give the magnitude or the real part.")
    return np.dtype(match[1]).newbyteorder(">" if match[2] == "be" else "<")
