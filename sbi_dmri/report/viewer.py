"""What the report's viewer is given: every map of the whole image, as finely as the page has room for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps

from sbi_dmri.io.images.grid import Grid
from sbi_dmri.plots.maps import FLAG_COLOURS, colour_limits
from sbi_dmri.report import planes
from sbi_dmri.report.layers import Fineness, ParameterLayers, layer, plain_map, round_step, size
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.scan.status import REASONS

# All are judgement.
_FINENESS = [Fineness(*steps) for steps in ((500, 200), (100, 40), (60, 16), (40, 10), (24, 6), (16, 4))]
_LONGEST_STRIDE = 32  # voxels
_TRIAL_RUNS = 24  # of neighbouring voxels, whose packed size foretells that of all
_TRIAL_LENGTH = 500  # voxels in each
_SCORE_STEP = 0.25  # of the misfit score; it divides the limit, 1
_HIGHEST_SCORE = 10  # beyond which all look alike


def viewer_data(fitted: FittedScan, grid: Grid, room: int) -> dict[str, Any]:
    """For viewer.js, in at most about `room` bytes. Layers run over the fitted voxels of `status`, in C order."""
    status = fitted.status.reshape(grid.shape)
    rows = fitted.placement.row_image.reshape(grid.shape)
    is_list = planes.is_list(grid.shape)
    is_oriented = grid.known_affine is not None
    if is_list:
        status, rows = planes.wrapped(status, 0), planes.wrapped(rows, -1)
    layouts = [planes.list_plane()] if is_list else planes.planes(grid.shape, grid.affine, is_oriented)
    box = [np.flatnonzero(status.any(others))[[0, -1]] for others in ((1, 2), (0, 2), (0, 1))]  # around the mask
    parameters = {p.name: ParameterLayers(p, fitted.statistics[p.name]) for p in fitted.model.reported}

    for stride, names in _economies(list(parameters), [p.name for p in fitted.model.shown]):
        # Faults come by slice, so every acquired slice is kept.
        strides = [1 if axis == fitted.scan.slice_axis and len(layouts) > 1 else stride for axis in range(3)]
        kept = tuple(slice(first, last + 1, step) for (first, last), step in zip(box, strides, strict=True))
        status_layer = layer(status[kept].astype(np.float32))
        kept_rows = rows[kept][rows[kept] >= 0]
        maps = _finest_maps(fitted, [parameters[name] for name in names], kept_rows, room - len(status_layer["data"]))
        if maps is not None:
            return {
                "shape": status[kept].shape,
                "origin": [int(first) for first, _ in box],
                "strides": strides,
                "columns": status.shape[1] if is_list else None,
                "affine": grid.affine[:3].tolist() if is_oriented and not is_list else None,
                "planes": layouts,
                "status": status_layer,
                "reasons": {int(code): reason for code, reason in REASONS.items()},
                "maps": maps,
                "left_out": [name for name in parameters if name not in names],
                "flagColours": FLAG_COLOURS,
                "colours": {name: _colour_table(name) for name in ("viridis", "magma", "gray")},
            }
    raise ValueError("The maps do not fit in a page.")


def _finest_maps(
    fitted: FittedScan, parameters: list[ParameterLayers], rows: np.ndarray, room: int
) -> list[dict[str, Any]] | None:
    """Those of the rising `rows`, in the finest steps that fit in `room` bytes; None if none do."""

    def packed(chosen: np.ndarray | slice, fineness: Fineness) -> list[dict[str, Any]]:
        return [each.packed(chosen, fineness) for each in parameters] + _checks(fitted, chosen, fineness)

    trial = _trial(rows)
    everything = slice(None) if len(rows) == len(fitted.misfit_scores) else rows  # a slice spares the copies
    for fineness in _FINENESS:
        if len(trial) < len(rows) and size(packed(trial, fineness)) * len(rows) > room * len(trial):
            continue
        maps = packed(everything, fineness)
        if size(maps) <= room:
            return maps
    return None


def _colour_table(name: str) -> list[list[int]]:
    return colormaps[name](np.arange(256), bytes=True)[:, :3].tolist()


def _economies(every: list[str], shown: list[str]) -> Iterator[tuple[int, list[str]]]:
    """Strides and parameters, from the fullest on. The smaller fascicles are given up before any voxel is."""
    if every != shown:
        yield 1, every
    for stride in range(1, _LONGEST_STRIDE + 1):
        yield stride, shown


def _trial(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= 2 * _TRIAL_RUNS * _TRIAL_LENGTH:
        return rows
    starts = np.linspace(0, len(rows) - _TRIAL_LENGTH, _TRIAL_RUNS).astype(int)
    return rows[(starts[:, None] + np.arange(_TRIAL_LENGTH)).ravel()]


def _checks(fitted: FittedScan, rows: np.ndarray | slice, fineness: Fineness) -> list[dict[str, Any]]:
    """The maps that are no parameter's. The score is rounded up, so it is above 1 just where the voxel is a misfit."""
    scan = fitted.scan
    maps = []
    places = rows if scan.usable.all() else np.flatnonzero(scan.usable)[rows]
    if "n_fascicles" in fitted.extras:
        maps.append(plain_map("n_fascicles", fitted.extras["n_fascicles"][rows].astype(np.float32), 1, (0, 3)))
    scores = np.ceil(fitted.misfit_scores[rows].clip(_SCORE_STEP, _HIGHEST_SCORE + _SCORE_STEP) / _SCORE_STEP)
    maps.append(plain_map("misfit score", scores, _SCORE_STEP, (0, 2)) | {"role": "misfit", "cap": _HIGHEST_SCORE})
    if scan.outliers is not None and scan.outliers_set_aside:
        counts = scan.outliers.counts[places].astype(np.float32)
        maps.append(plain_map("volumes set aside", counts, 1, (0, max(1, float(counts.max(initial=0))))))
    brightest = colour_limits(scan.s0[scan.sample()])[1]
    step = round_step(2 * brightest / fineness.mean)
    cap = step * round(3 * brightest / step)
    s0 = np.rint(scan.s0[places].clip(0, cap + step) / step)
    return [*maps, plain_map("b = 0 signal", s0, step, (0, brightest)) | {"role": "anatomy", "cap": cap}]
