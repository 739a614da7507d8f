"""A diffusion scan: one or several images, with their tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.gradients.matching import into_one_frame, match_tables
from sbi_dmri.io.gradients.protocols import log_inferred, missing_bvecs, to_protocol, trace_volumes, volumes_up_to
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.parts import one_file_per_run, open_run
from sbi_dmri.io.images.series import ImageSeries


@dataclass(frozen=True, eq=False)
class StoredScan:
    """A scan whose volumes are still unread. Whatever is read for it later adds to its `findings` and `inferred`.

    Attributes:
        to_scanner: the 3×3 that takes the b-vectors to the scanner's frame; None if their own is unknown.
        tables: where each run's protocol was found.
        inferred: sentences on the units, and whatever else the files did not state.
    """

    series: ImageSeries = field(repr=False)
    protocol: Protocol
    grid: Grid = field(repr=False)
    to_scanner: np.ndarray | None = field(repr=False)
    tables: list[dict[str, Any]] = field(repr=False)
    findings: list[Finding]
    inferred: list[str]

    def infer(self, sentence: str) -> None:
        log_inferred([sentence], self.inferred)


def read_scan(
    paths: Sequence[Path], tables: Sequence[Tables], max_b: float | None = None, b0_threshold: float | None = None
) -> StoredScan:
    """`tables` has one entry per image, or a single one for the images joined."""
    if not paths:
        raise InputError("There is no image. Give one or more.")
    inferred: list[str] = []
    files = one_file_per_run(paths)
    if len(tables) == len(paths):
        tables = [tables[place] for place in files]
    runs, findings = match_tables([open_run(path, paths, inferred) for path in files.values()], tables)
    images = [run.image for run in runs]
    schemes = [run.scheme for run in runs]
    grid = images[0].grid

    traces = trace_volumes(schemes, b0_threshold)
    findings += [_trace_left_out(image.path, trace) for image, trace in zip(images, traces, strict=True) if trace.any()]
    used = ~np.concatenate(traces)
    to_scanner = into_one_frame(schemes, grid.affine)
    protocol = to_protocol(schemes, used, b0_threshold)
    is_low = volumes_up_to(protocol, max_b)
    if not is_low.all():
        protocol = protocol.take(is_low)
        used[np.flatnonzero(used)] = is_low
    if not all(run.tables.is_averaged for run in runs):
        findings += missing_bvecs(protocol, images[0].path)

    inferred += [note for scheme in schemes for note in scheme.notes]
    inferred = list(dict.fromkeys(inferred))  # runs that share a table share its notes
    log_inferred(inferred)
    to_steps = None if to_scanner is None else np.linalg.solve(grid.affine[:3, :3], to_scanner)
    series = ImageSeries(images, used, to_steps)
    return StoredScan(series, protocol, grid, to_scanner, [run.tables.given() for run in runs], findings, inferred)


def _trace_left_out(image: Path, trace: np.ndarray) -> Finding:
    message = (
        f"{image}: its last {trace.sum()} volume(s) are weighted but have no direction. They are taken for "
        "the scanner's trace images, and left out; if they are spherical encodings, give --bshape."
    )
    return Finding("trace_left_out", message, {"volumes": int(trace.sum())})
