"""Gradient tables: FSL's pair of files, or one file of x y z b."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import TIMINGS, Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.text import read_table, read_vector, write_table

PER_VOLUME = ("bshape", *TIMINGS)

PathLike = str | Path


@dataclass(frozen=True)
class Tables:
    """Where a protocol is written down. Shapes and timings are a file, a number, or one number per volume."""

    bval: PathLike | None = None
    bvec: PathLike | None = None
    grad: PathLike | None = None
    bshape: PathLike | ArrayLike | None = None
    small_delta: PathLike | ArrayLike | None = None
    big_delta: PathLike | ArrayLike | None = None
    te: PathLike | ArrayLike | None = None

    def given(self) -> dict[str, str]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: str(value) for name, value in values.items() if value is not None}


def located(tables: Tables, image: Path | None = None) -> Tables:
    """With whatever was left open looked for beside `image`, or else beside the b-values."""
    beside = image or Path(tables.grad or tables.bval or "")
    found: dict[str, Any] = {name: sibling(beside, name) for name in PER_VOLUME if getattr(tables, name) is None}
    if tables.grad is not None:
        if tables.bval is not None or tables.bvec is not None:
            raise InputError(f"{tables.grad}: --grad replaces --bval and --bvec. Give one or the other.")
        return replace(tables, **found)
    bval = tables.bval or (image and sibling(image, "bval", "bvals"))
    if not bval:
        where = f"{image}: there is no {_stem(image)}.bval beside it" if image else "There are no b-values"
        raise InputError(f"{where}. Give --bval and --bvec, or --grad.")
    bvec = tables.bvec or sibling(Path(bval), "bvec", "bvecs") or sibling(beside, "bvec", "bvecs")
    return replace(tables, bval=bval, bvec=bvec, **found)


def with_sidecars(tables: Tables, images: Sequence[Path], counts: Sequence[int]) -> Tables:
    """For images that share one gradient table: each still has its own shapes and timings beside it."""
    for name in PER_VOLUME:
        files = [sibling(image, name) for image in images]
        if getattr(tables, name) is not None or not any(files):
            continue
        if not all(files):
            raise InputError(f"{images[files.index(None)]} has no .{name} beside it, but other runs do. Add one.")
        parts = [np.broadcast_to(np.asarray(per_volume(name, f, n)), n) for f, n in zip(files, counts, strict=True)]
        tables = replace(tables, **{name: np.concatenate(parts).tolist()})
    return tables


def read_protocol(tables: Tables, image: Path | None = None, n_volumes: int | None = None) -> Protocol:
    tables = located(tables, image)
    sources = [Path(path) for path in (tables.grad, tables.bval, tables.bvec) if path]
    bvecs: np.ndarray | None
    if tables.grad is not None:
        bvals, bvecs, _ = _read_grad(sources[0])
    else:
        bvals = read_vector(sources[0])
        bvecs = _read_bvecs(sources[1], sources[0], len(bvals)) if tables.bvec else None
    if n_volumes is not None and len(bvals) != n_volumes:
        raise InputError(
            f"{sources[0]} has {len(bvals)} b-values, but {image} has {n_volumes} volumes. "
            "Give the table that belongs to this image."
        )
    extras = {name: per_volume(name, getattr(tables, name), len(bvals)) for name in PER_VOLUME}
    try:
        return Protocol(bvals, bvecs, **extras)
    except InputError as error:
        raise InputError(f"{', '.join(map(str, sources))}: {error}") from error


def per_volume(name: str, value: PathLike | ArrayLike | None, n: int) -> ArrayLike | None:
    """A number, or the numbers in a file."""
    if not isinstance(value, str | Path):
        return value
    try:
        return float(str(value))
    except ValueError:
        values = read_vector(Path(value))
    if len(values) not in (1, n):
        raise InputError(f"{value} has {len(values)} values of {name} for {n} volumes. Give one per volume.")
    return values


def overlooked(tables: Tables, image: Path) -> list[str]:
    """Warnings on files beside the image that look meant for it, but that are not read unasked."""
    found = []
    for name in PER_VOLUME:
        path = image.with_name(f"{name}.txt")
        if getattr(tables, name) is None and path.is_file() and not sibling(image, name):
            found.append(f"{path} was not used. If it describes this scan, give it as --{name.replace('_', '-')}.")
    return found


def write_protocol(protocol: Protocol, stem: Path) -> None:
    """As the files that `read_protocol` finds beside an image of that stem."""
    write_table(stem.with_suffix(".bval"), protocol.bvals)
    if protocol.bvecs is not None:
        write_table(stem.with_suffix(".bvec"), (protocol.bvecs * (protocol.bvals > 0)[:, None]).T)
    if any(shell.bshape != 1 for shell in protocol.shells):
        write_table(stem.with_suffix(".bshape"), protocol.bshape)
    for name in TIMINGS:
        if (values := getattr(protocol, name)) is not None:
            write_table(stem.with_suffix(f".{name}"), values)


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def sibling(path: Path, suffix: str, plural: str | None = None) -> Path | None:
    """STEM.bval, then STEM.bvals, then the bare `bvals` of FSL and the HCP beside their `data`."""
    names = [f"{_stem(path)}.{suffix}"]
    if plural:
        names += [f"{_stem(path)}.{plural}"] + [plural] * (_stem(path) in ("data", "bvals"))
    return next((found for name in names if (found := path.parent / name).is_file()), None)


def _read_bvecs(path: Path, bval: Path, n: int) -> np.ndarray:
    table = read_table(path)
    if table.shape == (3, n):  # FSL's layout, which also settles a 3×3 table
        return table.T
    if table.shape != (n, 3):
        raise InputError(
            f"{path} is a table of {table.shape[0]}×{table.shape[1]}, but {bval} has {n} b-values. "
            f"Give 3 rows of {n} numbers."
        )
    return table


def is_scanner_frame(grad: PathLike) -> bool:
    """MRtrix's x y z b is in the scanner's frame. Tables with b first come from tools that follow the image's axes."""
    return not _read_grad(Path(grad))[2]


def _read_grad(path: Path) -> tuple[np.ndarray, np.ndarray, bool]:
    """b-values, b-vectors, and whether b came first."""
    table = read_table(path)
    if table.shape[1] != 4 and table.shape[0] == 4:
        table = table.T
    if table.shape[1] != 4:
        raise InputError(f"{path} has {table.shape[1]} columns. Give four: x y z b, with b in s/mm².")
    sizes = np.nan_to_num(np.abs(table)).max(0)
    if sizes[0] > 2 >= sizes[3]:  # b first, as DSI Studio writes it
        return table[:, 0], table[:, 1:], True
    return table[:, 3], table[:, :3], False
