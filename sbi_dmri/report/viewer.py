"""What the report's viewer is given: every map of the whole image, as finely as the page has room for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps

from sbi_dmri.io.images.grid import Grid
from sbi_dmri.plots.maps import FLAG_COLOURS, colour_limits
from sbi_dmri.report import planes
from sbi_dmri.report.layers import Fineness, ParameterLayers, layer, plain_map, round_step, size
from sbi_dmri.results.result import Result
from sbi_dmri.scan.status import REASONS

_FINENESS = [Fineness(*steps) for steps in ((500, 200), (100, 40), (60, 16), (40, 10), (24, 6), (16, 4))]
_TRIAL_RUNS, _TRIAL_LENGTH = 24, 500  # runs of neighbouring voxels, whose size foretells that of all
_SCORE_STEP, _HIGHEST_SCORE = 0.25, 10


def viewer_data(result: Result, grid: Grid, room: int) -> dict[str, Any]:
    """For viewer.js, in at most about `room` bytes. Layers run over the fitted voxels of `status`, in C order."""
    status, rows = result.status.reshape(grid.shape), result._placement.row_image.reshape(grid.shape)
    listed, oriented = planes.is_list(grid.shape), grid.known_affine is not None
    if listed:
        status, rows = planes.wrapped(status, 0), planes.wrapped(rows, -1)
    layouts = [planes.list_plane()] if listed else planes.planes(grid.shape, grid.affine, oriented)
    box = [np.flatnonzero(status.any(tuple({0, 1, 2} - {axis})))[[0, -1]] for axis in range(3)]
    model = result._posterior.model
    parameters = {p.name: ParameterLayers(p, result._statistics[p.name]) for p in model.reported}

    def maps(names: list[str], chosen: np.ndarray | slice, fineness: Fineness) -> list[dict[str, Any]]:
        return [parameters[name].packed(chosen, fineness) for name in names] + _checks(result, chosen, fineness)

    for stride, names in _economies(list(parameters), [p.name for p in model.shown]):
        # Faults come by slice, so every acquired slice is kept.
        strides = [1 if axis == result._scan.slice_axis and len(layouts) > 1 else stride for axis in range(3)]
        kept = tuple(slice(first, last + 1, step) for (first, last), step in zip(box, strides, strict=True))
        chosen = rows[kept][rows[kept] >= 0]
        trial, statuses = _trial(chosen), layer(status[kept].astype(np.float32))
        left = room - len(statuses["data"])
        for fineness in _FINENESS:
            if len(trial) < len(chosen) and size(maps(names, trial, fineness)) * len(chosen) > left * len(trial):
                continue
            if size(packed := maps(names, slice(None) if stride == 1 else chosen, fineness)) <= left:
                return {
                    "shape": status[kept].shape,
                    "origin": [int(first) for first, _ in box],
                    "strides": strides,
                    "columns": status.shape[1] if listed else None,
                    "affine": grid.affine[:3].tolist() if oriented and not listed else None,
                    "planes": layouts,
                    "status": statuses,
                    "reasons": {int(code): reason for code, reason in REASONS.items()},
                    "maps": packed,
                    "left_out": [name for name in parameters if name not in names],
                    "flagColours": FLAG_COLOURS,
                    "colours": {
                        name: colormaps[name](np.arange(256), bytes=True)[:, :3].tolist()
                        for name in ("viridis", "magma", "gray")
                    },
                }
    raise ValueError("The maps do not fit in a page.")


def _economies(every: list[str], shown: list[str]) -> Iterator[tuple[int, list[str]]]:
    """The smaller fascicles are given up before any voxel is."""
    if every != shown:
        yield 1, every
    for stride in range(1, 33):
        yield stride, shown


def _trial(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= 2 * _TRIAL_RUNS * _TRIAL_LENGTH:
        return rows
    starts = np.linspace(0, len(rows) - _TRIAL_LENGTH, _TRIAL_RUNS).astype(int)
    return rows[(starts[:, None] + np.arange(_TRIAL_LENGTH)).ravel()]


def _checks(result: Result, rows: np.ndarray | slice, fineness: Fineness) -> list[dict[str, Any]]:
    """The maps that are no parameter's. The score is rounded up, so it is above 1 just where the voxel is a misfit."""
    scan, maps = result._scan, []
    places = rows if scan.usable.all() else np.flatnonzero(scan.usable)[rows]
    if "n_fascicles" in result._extras:
        maps.append(plain_map("n_fascicles", result._extras["n_fascicles"][rows].astype(np.float32), 1, (0, 3)))
    scores = np.ceil(result._scores[rows].clip(_SCORE_STEP, _HIGHEST_SCORE + _SCORE_STEP) / _SCORE_STEP)
    maps.append(plain_map("misfit score", scores, _SCORE_STEP, (0, 2)) | {"role": "misfit", "cap": _HIGHEST_SCORE})
    if scan.outliers is not None and scan.outliers_set_aside:
        counts = scan.outliers.counts[places].astype(np.float32)
        maps.append(plain_map("volumes set aside", counts, 1, (0, max(1, float(counts.max(initial=0))))))
    brightest = colour_limits(scan.s0[scan.sample()])[1]
    step = round_step(2 * brightest / fineness.mean)
    cap = step * round(3 * brightest / step)
    s0 = np.rint(scan.s0[places].clip(0, cap + step) / step)
    return [*maps, plain_map("b = 0 signal", s0, step, (0, brightest)) | {"role": "anatomy", "cap": cap}]
