"""A diffusion scan: one or several images, with their tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients import reading as gradients
from sbi_dmri.io.gradients.agreement import scanner_table, settle_directions, take_rotated
from sbi_dmri.io.gradients.frames import fsl_to_scanner
from sbi_dmri.io.gradients.schemes import Scheme, four_columns
from sbi_dmri.io.gradients.sources import Tables, beside_image, located, overlooked
from sbi_dmri.io.gradients.units import may_be_ms
from sbi_dmri.io.images import parts
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.series import ImageSeries
from sbi_dmri.io.images.volumes import Image
from sbi_dmri.io.images.voxel_tables import with_volumes
from sbi_dmri.io.names import sibling


@dataclass(frozen=True, eq=False)
class StoredScan:
    """A scan whose volumes are still unread. `inferred` lists the units, and whatever else, that had to be."""

    series: ImageSeries = field(repr=False)
    protocol: Protocol
    grid: Grid = field(repr=False)
    to_scanner: np.ndarray | None = field(repr=False)  # takes the b-vectors there; None if their frame is unknown
    tables: list[dict[str, Any]] = field(repr=False)
    findings: list[Finding]
    inferred: list[str]


def read_scan(
    paths: Sequence[Path], tables: Sequence[Tables], max_b: float | None = None, b0_threshold: float | None = None
) -> StoredScan:
    """`tables` has one entry per image, or a single one for the images joined."""
    if not paths:
        raise InputError("There is no image. Give one or more.")
    runs, inferred = parts.runs(paths), list[str]()
    images = [parts.open_run(path, paths, inferred) for path in runs.values()]
    tables = [tables[place] for place in runs] if len(tables) == len(paths) else tables
    paths = list(runs.values())
    if len(tables) == len(paths):
        images, tables, schemes = map(list, zip(*map(_table_of_run, images, tables), strict=True))
    else:
        tables, schemes = _shared_table(images, tables[0])
    grid = images[0].grid
    for image in images:
        grid.require(image.grid, image.path)
    findings = []
    for scheme, run_tables, image in zip(schemes, tables, images, strict=True):
        gradients.complete(
            scheme, run_tables, image.fields, may_be_ms(scheme.bvals) and _is_attenuated(image, scheme.bvals)
        )
        findings += settle_directions(scheme, run_tables, image)

    unused = [text for pair in zip(tables, paths, strict=True) for text in overlooked(*pair)]
    findings += [Finding("table_overlooked", text) for text in dict.fromkeys(unused)]
    traces = gradients.trace_volumes(schemes, b0_threshold)
    for path, trace in zip(paths, traces, strict=True):
        if trace.any():
            message = (
                f"{path}: its last {trace.sum()} volume(s) are weighted but have no direction. They are taken for "
                "the scanner's trace images, and left out; if they are spherical encodings, give --bshape."
            )
            findings.append(Finding("trace_left_out", message, {"volumes": int(trace.sum())}))
    used = ~np.concatenate(traces)
    to_scanner = _one_frame(schemes, grid)
    protocol = gradients.to_protocol(schemes, used, b0_threshold)
    if not (low := up_to(protocol, max_b)).all():
        protocol, used[used.copy()] = protocol.take(low), low
    if not all(run_tables.is_averaged for run_tables in tables):
        findings += gradients.missing_bvecs(protocol, paths[0])
    inferred = list(dict.fromkeys(inferred + [note for scheme in schemes for note in scheme.notes]))
    gradients.tell(inferred)
    to_steps = None if to_scanner is None else np.linalg.solve(grid.affine[:3, :3], to_scanner)
    series, sources = ImageSeries(images, used, to_steps), [run_tables.given() for run_tables in tables]
    return StoredScan(series, protocol, grid, to_scanner, sources, findings, inferred)


def _is_attenuated(image: Image, bvals: np.ndarray) -> bool:
    """Whether the volumes of the highest b are clearly darker than those of the lowest."""
    high, low = (
        np.mean([values[np.isfinite(values)].sum(dtype=float) for values in image.values(bvals == end, None)])
        for end in (bvals.max(), bvals.min())
    )
    return bool(high < 0.9 * low)


def _table_of_run(image: Image, tables: Tables) -> tuple[Image, Tables, Scheme]:
    given, tables = tables, located(tables, image.path, image.table is not None)
    if given.bval and not given.bvec:  # so that the image's b-vectors are not blamed for another's b-values
        bare = gradients.read_gradients(replace(tables, bvec=None))
        _check_count(bare, tables, [with_volumes(image, bare.bvals)])
    if image.table is not None and not (tables.grad or tables.bval):
        scheme = four_columns(image.path, image.table)
    else:
        scheme = gradients.read_gradients(tables, image.n_volumes)
    if tables.grad and not given.grad:  # STEM.b, for want of a .bval
        take_rotated(scheme, image)
    lacks_bvecs = scheme.bvecs is None and not tables.is_averaged
    if lacks_bvecs and (other := scanner_table(image)) and len(other.bvals) == len(scheme.bvals):
        scheme.bvecs, scheme.frame = other.bvecs, other.frame
        scheme.note(f"the directions are those in {other.source}")
    image = with_volumes(image, scheme.bvals)
    _check_count(scheme, tables, [image])
    return image, tables, scheme


def _shared_table(images: Sequence[Image], tables: Tables) -> tuple[list[Tables], list[Scheme]]:
    """One table for all images, cut into theirs; each still has its own shapes and timings beside it."""
    # The b-vectors beside one image are not those of all.
    bvec = tables.bvec or (sibling(Path(tables.bval), "bvec", "bvecs") if tables.bval else None)
    joined = located(replace(tables, bvec=bvec), images[0].path)
    whole = gradients.read_gradients(joined, sum(image.n_volumes for image in images))
    _check_count(whole, joined, images)
    gradients.complete(whole, tables, {})
    bare, schemes, start = Tables(joined.bval, joined.bvec, joined.grad), [], 0
    for image in images:
        part, start = slice(start, start + image.n_volumes), start + image.n_volumes
        per_volume = {name: values[part] for name, values in whole.per_volume.items()}
        bvecs = None if whole.bvecs is None else whole.bvecs[part]
        schemes.append(Scheme(str(image.path), whole.bvals[part], bvecs, whole.frame, per_volume, list(whole.notes)))
    given: dict[str, Any] = dict.fromkeys(whole.per_volume)
    return [replace(beside_image(bare, image.path), **given) for image in images], schemes


def _check_count(scheme: Scheme, tables: Tables, images: Sequence[Image]) -> None:
    volumes, rows = sum(image.n_volumes for image in images), len(scheme.bvals)
    names = ", ".join(str(image.path) for image in images)
    if volumes == 1 < rows:
        raise InputError(f"{names} has a single volume. Give the 4-D diffusion series.")
    if volumes != rows:
        remedy = "Give the table that belongs to this image."
        if volumes == rows + 1:
            remedy += " If the last volume is the scanner's trace image, add a row with its b and a zero vector."
        table = tables.grad or tables.bval or "Its header"
        raise InputError(f"{table} has {rows} b-values, but {names} has {volumes} volumes. {remedy}")


def _one_frame(schemes: Sequence[Scheme], grid: Grid) -> np.ndarray | None:
    """Bring the runs' b-vectors into one frame, and return the 3×3 from that to the scanner's."""
    frames, rotation = {scheme.frame for scheme in schemes}, fsl_to_scanner(grid.affine)
    if len(frames) == 1:
        return {"fsl": rotation, "scanner": np.eye(3), None: None}[frames.pop()]
    if None in frames:
        unknown = next(scheme.source for scheme in schemes if scheme.frame is None)
        raise InputError(f"{unknown} does not say which frame its directions are in. Give all runs one kind of table.")
    for scheme in schemes:
        if scheme.frame == "fsl" and scheme.bvecs is not None:
            scheme.bvecs = scheme.bvecs @ rotation.T
    return np.eye(3)


def up_to(protocol: Protocol, max_b: float | None) -> np.ndarray:
    """Which volumes are b = 0, or in a shell that reaches no higher than `max_b`, give or take its jitter."""
    used = protocol.is_b0.copy()
    for shell in protocol.shells:
        used[shell.volumes] = max_b is None or shell.bval <= 1.02 * max_b
    if not used[~protocol.is_b0].any():
        raise InputError(f"There is no shell up to b = {max_b:g} s/mm². Raise --max-b.")
    return used


def tables_per_image(n_images: int, **options: Sequence[object] | None) -> list[Tables]:
    """From options that are each given once, or once per image.

    A gradient table given once describes the images joined; anything else given once holds for each.
    """
    given = {name: values for name, values in options.items() if values}
    joined = any(len(given.get(name, ())) == 1 for name in ("bval", "grad"))
    tables = [Tables()] * (1 if joined else n_images)
    for name in (f.name for f in fields(Tables) if f.name in given):
        if len(given[name]) not in (1, len(tables)):
            raise InputError(
                f"--{name.replace('_', '-')} is given {len(given[name])} times for {len(tables)} gradient "
                "table(s). Give it once, or once for each."
            )
        values = list(given[name]) * (len(tables) // len(given[name]))
        tables = [replace(table, **{name: value}) for table, value in zip(tables, values, strict=True)]  # type: ignore[arg-type]
    return tables
