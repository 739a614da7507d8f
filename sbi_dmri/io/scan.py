"""A diffusion scan: one or several images, with their tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol, join
from sbi_dmri.errors import InputError
from sbi_dmri.io.frames import fsl_to_scanner
from sbi_dmri.io.gradients import Tables, is_scanner_frame, located, overlooked, read_protocol, with_sidecars
from sbi_dmri.io.grid import Grid
from sbi_dmri.io.images import Image, open_image
from sbi_dmri.io.series import ImageSeries

# Runs are normalised together, so their b = 0 signals must agree: beyond these, warn and refuse.
GAIN_WARNING, GAIN_LIMIT = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan.

    Attributes:
        series: its volumes, still unread.
        to_scanner: the 3×3 that takes the b-vectors to the scanner's frame; None if their frame is unknown.
        tables: where the protocol was read from.
        warnings: doubts about the files.
    """

    series: ImageSeries = field(repr=False)
    protocol: Protocol
    grid: Grid = field(repr=False)
    to_scanner: np.ndarray | None = field(repr=False)
    tables: list[dict[str, str]] = field(repr=False)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def signal(self) -> np.ndarray:
        """[x, y, z, volumes], float32."""
        return self.series.whole()

    @property
    def affine(self) -> np.ndarray:
        return self.grid.affine


def read_scan(paths: Sequence[Path], tables: Sequence[Tables], max_b: float | None = None) -> Scan:
    """`tables` has one entry per image, or a single one for the images joined."""
    opened = [open_image(path) for path in paths]
    grid, counts = opened[0].grid, [image.n_volumes for image in opened]
    for image in opened:
        grid.require(image.grid, image.path)
        if sum(counts) == 1:
            raise InputError(f"{image.path} has a single volume. Give the 4-D diffusion series.")
    if len(tables) == len(paths):
        protocol = join([read_protocol(*run) for run in zip(tables, paths, counts, strict=True)])
    else:
        tables = [with_sidecars(tables[0], paths, counts)]
        protocol = read_protocol(tables[0], paths[0], sum(counts))
    warnings = [warning for own, path in zip(tables, paths, strict=False) for warning in overlooked(own, path)]
    warnings += _check_gains(opened, protocol, np.repeat(np.arange(len(paths)), counts))
    if not (used := up_to(protocol, max_b)).all():
        protocol = protocol.take(used)
    sources = [located(own, path).given() for own, path in zip(tables, paths, strict=False)]
    to_scanner: np.ndarray | None = fsl_to_scanner(grid.affine)
    if tables[0].grad is not None:
        to_scanner = np.eye(3) if all(is_scanner_frame(str(own.grad)) for own in tables) else None
    return Scan(
        ImageSeries(opened, used, [1.0] * len(opened)),
        protocol,
        grid,
        to_scanner,
        sources,
        list(dict.fromkeys(warnings)),
    )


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
        tables = [replace(own, **{name: value}) for own, value in zip(tables, values, strict=True)]  # type: ignore[arg-type]
    return tables


def _check_gains(opened: Sequence[Image], protocol: Protocol, run: np.ndarray) -> list[str]:
    warnings, paths = [], [image.path for image in opened]
    for echo in protocol.echoes if len(paths) > 1 else ():
        reference = echo[protocol.is_b0[echo]]
        runs = np.unique(run[reference])
        wanted = np.isin(np.arange(len(run)), reference)
        images = [np.nan_to_num(np.mean(list(opened[r].values(wanted[run == r], None)), 0)) for r in runs]
        for r, image in zip(runs[1:], images[1:], strict=True):
            both = images[0] + image
            bright = both >= both.mean()
            ratio = image[bright].sum() / max(images[0][bright].sum(), 1e-30)
            found = f"{paths[r]}: its b = 0 signal is {ratio:.2f} times that of {paths[runs[0]]}"
            if abs(ratio - 1) > GAIN_LIMIT:
                raise InputError(f"{found}. Give --te for each run if their echo times differ; else rescale it.")
            if abs(ratio - 1) > GAIN_WARNING:
                warnings.append(f"{found}, which biases the maps. Rescale it.")
    return warnings
