"""MRtrix's .mif and .mif.gz, and its .mih with the data in files of their own."""

import codecs
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid, checked_affine
from sbi_dmri.io.images.volumes import Image, checked_shape, held, open_bytes, reading, streamed

_LARGEST_HEADER = 2**24  # bytes
_TYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:32|64))(le|be)?")


def open_mif(path: Path) -> Image:
    """Its spatial axes are taken in the order and sense in which they are stored, as `mrconvert` does for NIfTI."""
    header = _header(path)
    dim, layout = [int(size) for size in _entry(header, "dim").split(",")], _entry(header, "layout").split(",")
    ranks, backwards = [abs(int(axis)) for axis in layout], [axis.strip().startswith("-") for axis in layout]
    files = _files(path, header)
    if sorted(ranks) != list(range(len(dim))) or math.prod(dim) % len(files):
        raise ValueError("its layout or its file entries make no sense")
    is_bits = _entry(header, "datatype").lower() == "bit"
    dtype = np.dtype(np.uint8) if is_bits else _dtype(path, _entry(header, "datatype"))
    for file, offset in files:  # each holds an equal share of the values
        if not file.is_file():
            raise InputError(f"{path}: its data file {file} is missing. Copy it along with the header.")
        *sizes, volumes = checked_shape(path, dim, file, offset, (1 / 8 if is_bits else dtype.itemsize) / len(files))
    ranks += range(len(dim), 3)
    backwards += [False] * (3 - len(dim))
    dim += [1] * (3 - len(dim))

    spatial = sorted(range(3), key=ranks.__getitem__)
    affine = np.eye(4)
    affine[:3] = _numbers(header.get("transform", ["1,0,0,0", "0,1,0,0", "0,0,1,0"])[:3]).reshape(3, 4)
    affine[:3, :3] *= np.append(_numbers([_entry(header, "vox")]), [1, 1])[:3]
    for axis in np.flatnonzero(backwards[:3]):
        affine[:, 3] += (sizes[axis] - 1) * affine[:, axis]
        affine[:, axis] *= -1
    shape = tuple(sizes[axis] for axis in spatial)
    grid = Grid.plain(shape, checked_affine(path, affine[:, [*spatial, 3]]))

    def load() -> np.ndarray:
        count, stored, shares = math.prod(dim) // len(files), sorted(range(len(dim)), key=ranks.__getitem__), []
        for file, offset in files:
            [raw] = streamed(file, offset, dtype, -(-count // 8) if is_bits else count, 1)()
            shares.append(np.unpackbits(raw, count=count) if is_bits else raw)
        data = (np.concatenate(shares) if len(shares) > 1 else shares[0]).reshape([dim[a] for a in stored], order="F")
        data = data.transpose([stored.index(axis) for axis in (*spatial, *range(3, len(dim)))])
        return np.flip(data, tuple(axis for axis in range(3, len(dim)) if backwards[axis])).reshape(*shape, volumes)

    def stream() -> Iterator[np.ndarray]:
        for file, offset in files:
            yield from streamed(file, offset, dtype, math.prod(shape), volumes // len(files))()

    by_volume = sorted(ranks[:3]) == [0, 1, 2] and not any(backwards[3:]) and not is_bits
    raw = stream if by_volume and volumes % len(files) == 0 else held(load)
    intercept, slope = _numbers(header.get("scaling", ["0,1"])).ravel().tolist()
    table = _numbers(header["dw_scheme"])[:, :4] if "dw_scheme" in header else None
    if table is not None and table.shape[1] != 4:
        raise ValueError("its dw_scheme has fewer than four columns")
    return Image(path, grid, volumes, raw, slope, intercept, table, {key: rows[-1] for key, rows in header.items()})


def data_files(path: Path) -> list[Path]:
    """Those that a .mih names; none for any other image."""
    if not _is_detached(path):
        return []
    with reading(path):
        return [file for file, _ in _files(path, _header(path))]


def _is_detached(path: Path) -> bool:
    return path.suffix.lower() == ".mih"


def _files(path: Path, header: dict[str, list[str]]) -> list[tuple[Path, int]]:
    """Where the values are: each file, and the offset into it in bytes."""
    last = _entry(header, "file")
    if not _is_detached(path):
        name, _, start = last.partition(" ")
        if name != ".":
            raise ValueError("its file entry makes no sense")
        return [(path, int(start))]
    files = []
    for entry in header["file"]:
        name, start = match.groups() if (match := re.fullmatch(r"(.+?)\s+(\d+)", entry)) else (entry, "0")
        files.append((path if name == "." else path.parent / name, int(start)))
    return files


def _header(path: Path) -> dict[str, list[str]]:
    header: dict[str, list[str]] = {}
    with open_bytes(path) as file:
        if file.readline(64).removeprefix(codecs.BOM_UTF8).strip() != b"mrtrix image":
            raise ValueError("it does not start with 'mrtrix image'")
        while (line := file.readline(_LARGEST_HEADER)).strip() != b"END":
            if not line and _is_detached(path):  # no data follow, so it needs no END
                break
            if not line or file.tell() > _LARGEST_HEADER:
                raise EOFError("its header has no end")
            key, colon, value = line.decode(errors="replace").partition("#")[0].partition(":")
            if colon:
                header.setdefault(key.strip().lower(), []).append(value.strip())
    return header


def _entry(header: dict[str, list[str]], key: str) -> str:
    if key not in header:
        raise ValueError(f"its header has no {key}")
    return header[key][-1]


def _numbers(rows: list[str]) -> np.ndarray:
    return np.array([row.split(",") for row in rows], float)


def _dtype(path: Path, name: str) -> np.dtype:
    if not (match := _TYPE.fullmatch(name.lower())):
        raise InputError(f"{path}: its values are {name[:20]}. Give the magnitude or the real part.")
    return np.dtype(match[1]).newbyteorder(">" if match[2] == "be" else "<")
