"""From the tables and sidecars of a run to its protocol."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import TIMINGS, Protocol, reference_volumes
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients import sidecars, units
from sbi_dmri.io.gradients.schemes import Scheme, read_scheme
from sbi_dmri.io.gradients.sources import NO_BVECS, PathLike
from sbi_dmri.io.gradients.sources import PER_VOLUME as PER_VOLUME
from sbi_dmri.io.gradients.sources import Tables as Tables
from sbi_dmri.io.gradients.sources import located as located
from sbi_dmri.io.names import sibling as sibling
from sbi_dmri.io.tables.text import read_table, read_vector, write_table

# This many volumes of one shell without b-vectors: may be directions, and must be.
_SUSPECT_REPEATS, _MOST_REPEATS = 6, 20


def read_gradients(tables: Tables, n_volumes: int | None = None) -> Scheme:
    """The b-values and b-vectors of `located` tables, as they are written."""
    if tables.grad is not None:
        return read_scheme(Path(tables.grad), n_volumes)
    bval = Path(str(tables.bval))
    bvals = read_vector(bval)
    if not tables.bvec or tables.is_averaged:
        return Scheme(str(bval), bvals, None, "fsl")
    return Scheme(f"{bval}, {tables.bvec}", bvals, read_bvecs(Path(tables.bvec), bval, len(bvals)), "fsl")


def complete(scheme: Scheme, tables: Tables, header: Mapping[str, Any], attenuated: bool = True) -> None:
    """Convert `scheme` to our units, and add shapes and timings.

    Those of `tables` come first, then the scheme's own, then the sidecars', and last those of an image's `header`.
    """
    if not np.isfinite(scheme.bvals).all() or (scheme.bvals < 0).any():
        raise InputError(f"{scheme.source}: some b-values are negative or not numbers. Correct them.")
    units.convert_b(scheme, attenuated)
    units.convert_lengths(scheme)
    n, sources = len(scheme.bvals), [(path, sidecars.read_sidecar(path)) for path in reversed(tables.sidecars)]
    for name in PER_VOLUME:
        if (value := getattr(tables, name)) is not None:
            scheme.per_volume[name] = per_volume(name, value, n, scheme.notes)
        for source, content in [*sources, (scheme.source, header)] if name in TIMINGS else ():
            if name not in scheme.per_volume and (timing := sidecars.timing(name, content, source)):
                key, written = timing
                values, in_seconds = units.in_ms(name, written)
                scheme.per_volume[name] = _broadcast(f"{source}: {key}", values, n)
                scheme.notes.append(f"{source}: {key} is taken as {name}, in {'s' if in_seconds else 'ms'}.")


def trace_volumes(schemes: Sequence[Scheme], b0_threshold: float | None = None) -> list[np.ndarray]:
    """Those at the end of each run that are weighted but have no direction: the scanner's averages of its shells."""
    timed = all("te" in scheme.per_volume for scheme in schemes)
    te = np.concatenate([scheme.per_volume["te"] for scheme in schemes]) if timed else None
    try:
        is_b0 = reference_volumes(np.concatenate([scheme.bvals for scheme in schemes]), te, b0_threshold)
    except InputError as error:
        raise InputError(f"{_sources(schemes)}: {error}") from error
    parts = np.split(~is_b0, np.cumsum([len(scheme.bvals) for scheme in schemes])[:-1])
    return [_trace_of_run(scheme, weighted) for scheme, weighted in zip(schemes, parts, strict=True)]


def _sources(schemes: Sequence[Scheme]) -> str:
    return "; ".join(dict.fromkeys(scheme.source for scheme in schemes))


def _trace_of_run(scheme: Scheme, weighted: np.ndarray) -> np.ndarray:
    no_volumes = np.zeros(len(scheme.bvals), bool)
    if scheme.bvecs is None:
        return no_volumes
    blank = weighted & ~(np.linalg.norm(scheme.bvecs, axis=1) > 1e-6)
    spherical = weighted & (np.abs(scheme.per_volume.get("bshape", 1)) < 0.05)
    # As a b-matrix, a trace image is the one volume that looks spherical.
    blank = blank & ~spherical if spherical.sum() != 1 else blank | spherical
    count = int(blank.sum())
    distinct = len(np.unique(scheme.bvals[blank])) == count
    return blank if 0 < count <= len(blank) / 7 and blank[-count:].all() and distinct else no_volumes


def to_protocol(
    schemes: Sequence[Scheme], kept: np.ndarray | None = None, b0_threshold: float | None = None
) -> Protocol:
    """The `kept` volumes of `complete` runs, as one acquisition."""
    source, tables = _sources(schemes), {}
    for name in ("bvals", "bvecs", *PER_VOLUME):
        parts = [vars(scheme).get(name, scheme.per_volume.get(name)) for scheme in schemes]
        if name == "bshape":
            parts = [np.ones(len(s.bvals)) if part is None else part for s, part in zip(schemes, parts, strict=True)]
        given = [part for part in parts if part is not None]
        if given and len(given) < len(parts):
            lacking = next(scheme for scheme, part in zip(schemes, parts, strict=True) if part is None)
            raise InputError(f"{lacking.source}: this run has no {name}, but others do. Give it for all.")
        tables[name] = np.concatenate(given)[slice(None) if kept is None else kept] if given else None
    try:
        return Protocol(**tables, b0_threshold=b0_threshold)  # type: ignore[arg-type]
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def missing_bvecs(protocol: Protocol, source: object) -> list[Finding]:
    """Dozens of averages of one shell are too rare to be assumed. Spherical encodings need no direction."""
    shells = [shell for shell in protocol.shells if abs(shell.bshape) > 0.05]
    if protocol.bvecs is not None or not shells or len(shell := max(shells, key=len)) < _SUSPECT_REPEATS:
        return []
    seen = f"{source}: {len(shell)} volumes have b = {shell.bval:.0f}, and there are no b-vectors"
    if len(shell) >= _MOST_REPEATS:
        raise InputError(
            f"{seen}, so most likely the .bvec is missing. Give --bvec. If they are direction averages after all, give "
            f"--bvec {NO_BVECS}, and their timings if those differ; if spherical encodings, --bshape 0."
        )
    message = (
        f"{seen}. They are taken as direction averages, which --bvec {NO_BVECS} confirms; if the .bvec is missing, "
        "give it as --bvec."
    )
    return [Finding("bvecs_missing", message, {"volumes": len(shell)})]


def read_protocol(tables: Tables, notes: list[str] | None = None, b0_threshold: float | None = None) -> Protocol:
    """From tables alone. What had to be inferred is logged, and added to `notes`."""
    tables = located(tables)
    scheme = read_gradients(tables)
    complete(scheme, tables, {})
    if (trace := trace_volumes([scheme], b0_threshold)[0]).any():
        scheme.note(f"its last {trace.sum()} volume(s) have no direction, and are left out as the scanner's trace")
    tell(scheme.notes, notes)
    return to_protocol([scheme], ~trace, b0_threshold)


def tell(inferred: Sequence[str], notes: list[str] | None = None) -> None:
    for note in inferred:
        logging.getLogger("sbi_dmri").info(note)
    if notes is not None:
        notes += inferred


def per_volume(name: str, value: PathLike | ArrayLike, n: int, notes: list[str]) -> np.ndarray:
    """A number, or the numbers in a file, for each of `n` volumes; timings in ms."""
    source = f"--{name.replace('_', '-')}"
    try:
        values = np.array(str(value) if isinstance(value, Path) else value, float).ravel()
    except (TypeError, ValueError):
        if not isinstance(value, str | Path):
            raise InputError(f"{name} is not a table of numbers. Give a number, or one per volume.") from None
        source, values = str(value), read_vector(Path(value))
    values, in_seconds = units.in_ms(name, _broadcast(f"{source} ({name})", values, n))
    notes += [f"{source}: {name} is taken as seconds."] * in_seconds
    return values


def _broadcast(source: str, values: np.ndarray, n: int) -> np.ndarray:
    if len(values) not in (1, n):
        raise InputError(f"{source} has {len(values)} values for {n} volumes. Give one, or one per volume.")
    return np.broadcast_to(values, n)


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


def read_bvecs(path: Path, bval: Path, n: int) -> np.ndarray:
    table = read_table(path)
    if table.shape == (3, 3) == (n, 3):  # FSL's layout, unless only the other has unit vectors
        lengths = [np.linalg.norm(np.nan_to_num(table), axis=axis) for axis in (0, 1)]
        columns, rows = (((np.abs(length - 1) < 0.02) | (length == 0)).all() for length in lengths)
        return table if rows and not columns else table.T
    if table.shape not in ((3, n), (n, 3)):
        raise InputError(
            f"{path} is a table of {table.shape[0]}×{table.shape[1]}, but {bval} has {n} b-values. "
            f"Give 3 rows of {n} numbers."
        )
    return table.T if len(table) == 3 else table
