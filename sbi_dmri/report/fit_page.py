"""What goes into report.html."""

from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.plots.maps import Slice, parameter_row
from sbi_dmri.plots.priors import priors
from sbi_dmri.plots.slices import class_picture, flags_by_slice, mosaic
from sbi_dmri.plots.voxel import signal_fit
from sbi_dmri.regions.learned_maps import LearnedMeasurements
from sbi_dmri.report import tissue
from sbi_dmri.report.methods import methods
from sbi_dmri.report.page import render
from sbi_dmri.report.planes import is_list
from sbi_dmri.report.readings import classes_of, read
from sbi_dmri.report.repairs import repair_figures
from sbi_dmri.report.verdict import verdict
from sbi_dmri.report.viewer import viewer_data
from sbi_dmri.results.outputs import overview_figure, shown_units
from sbi_dmri.results.result import Result

MOST_BYTES = 14_500_000
_CORNER_DRAWS, _CORNER_SIZE = 6000, 7
_MOST_PRIORS, _PRIOR_DRAWS = 6, 20_000


def write_report(
    path: Path,
    result: Result,
    grid: Grid,
    title: str,
    truth: dict[str, np.ndarray] | None = None,
) -> None:
    cut, rows, readings = Slice(result.status > 0, grid.known_affine), result._placement.row_image, read(result)
    in_slice = np.nan_to_num(cut(rows), nan=-1).astype(int)
    paragraph, references = methods(result)
    page = render(
        "report.html",
        scripts=("viewer_maps.js", "viewer.js"),
        title=title,
        model=result._posterior.model.name,
        verdict=verdict(result, readings),
        warnings=[f.message for f in result.findings if f.severity == "warning" and not f.repaired],
        repairs=[f.message for f in result.findings if f.repaired],
        notes=[f.message for f in result.findings if f.severity == "note" and not f.repaired],
        repair_figures=repair_figures(result, cut),
        parameters=result.units,
        readings=readings,
        classes=None if is_list(grid.shape) else _class_figure(result, cut, in_slice),
        record=result.record,
        truth=None if truth is None else overview_figure(result, grid, truth),
        whole=_whole_figures(result, cut, rows),
        maps=_slice_figures(result, cut, in_slice),
        oriented=grid.known_affine is not None,
        voxels=_examples(result),
        regions=result._regions or [],
        learned=_learned_figure(result),
        methods=paragraph,
        references=references,
    )
    # The viewer gets the room that the rest has left. Text is escaped, so none can pass for the comment.
    data = viewer_data(result, grid, max(MOST_BYTES - len(page), MOST_BYTES // 4))
    viewer = render("viewer.html", viewer=data, record=result.record, oriented=grid.known_affine is not None)
    path.write_text(page.replace("<!-- viewer -->", viewer), encoding="utf-8", errors="backslashreplace")


def _learned_figure(result: Result) -> Figure | None:
    if not isinstance(voxels := result._measurements, LearnedMeasurements) or not voxels.populations:
        return None
    model = result._posterior.model
    largest = sorted(voxels.populations, key=lambda each: -each.region.observation.voxels)[:_MOST_PRIORS]
    default = model.draw(_PRIOR_DRAWS, torch.Generator().manual_seed(0))
    draws = np.column_stack([default[p.name] for p in model.reported])
    return priors(model.reported, draws, [(each.name, each.draws) for each in largest])


def _slice_figures(result: Result, cut: Slice, rows: np.ndarray) -> dict[str, Figure]:
    """`rows` is the slice's places among the fitted voxels, or −1."""
    figures, misfit = {}, (rows >= 0) & (result._scores[rows] > 1)
    for name, unit in shown_units(result).items():
        maps = {key: np.where(rows >= 0, values[rows], np.nan) for key, values in result._statistics[name].items()}
        figures[name] = parameter_row(cut, unit, maps | {"width": maps["q95"] - maps["q05"], "misfit": misfit})
    return figures


def _class_figure(result: Result, cut: Slice, rows: np.ndarray) -> Figure:
    names, image = (tissue.WHITE, tissue.GREY, tissue.TISSUE, tissue.FLUID), np.full(rows.shape, np.nan)
    image[rows >= 0] = [names.index(name) for name in classes_of(result, rows[rows >= 0])]
    return class_picture(cut, image, names)


def _whole_figures(result: Result, cut: Slice, rows: np.ndarray) -> dict[str, Figure]:
    """Under their captions; none for a single slice."""
    if min(rows.shape) == 1:
        return {}
    name, misfit, inside = result.parameters[0], result._scores > 1, result.status > 0
    flagged = inside & ((rows < 0) | misfit[rows])
    return {
        "Through the image": mosaic(cut, rows, result._statistics[name]["mean"], misfit, f"{name}, and misfit voxels"),
        "Misfit in every slice": flags_by_slice(inside, flagged, result._scan.slice_axis),
    }


def _examples(result: Result) -> list[dict[str, Any]]:
    """The voxel nearest the median tissue, the one with the most degenerate parameters, and a typical misfit."""
    statistics, score = result._statistics, result._scores
    sampled, s0 = np.arange(len(score))[:: len(score) // 50_000 + 1], result._scan.s0[result._scan.usable]
    means = np.nan_to_num(np.stack([np.log(s0[sampled]), *(maps["mean"][sampled] for maps in statistics.values())]))
    distance = (np.abs(means - np.median(means, 1, keepdims=True)) / (means.std(1, keepdims=True) + 1e-9)).sum(0)
    chosen = {"Typical": int(sampled[np.argmin(distance + 1e3 * (score[sampled] > 1))])}
    degenerate = reduce(np.add, (np.uint8(maps["degenerate"] == 1) for maps in statistics.values())) * (score <= 1)
    if degenerate.any():
        chosen["Degenerate"] = int(np.argmax(degenerate))
    if len(bad := np.flatnonzero(score > 1)):
        chosen["Misfit"] = int(bad[np.argsort(score[bad])[len(bad) // 2]])

    fitted, examples = result._placement.fitted, []
    shown = [p.name for p in result._posterior.model.coordinates]
    for kind, row in chosen.items():
        voxel = tuple(int(i) for i in np.unravel_index(fitted[row], result.status.shape))
        example: dict[str, Any] = {
            "kind": kind,
            "index": voxel,
            "score": float(score[row]),
            "signal": None,
            "corner": None,
            "solutions": [],
        }
        try:
            example["signal"] = signal_fit(result._posterior.protocol, *result.predict(voxel))
        except InputError as error:  # a user's model with an orientation of its own
            example["solutions"] = [str(error)]
        if kind != "Misfit" and result._posterior.has_joint_density:
            example["corner"] = result.corner(voxel, shown[:_CORNER_SIZE], n=_CORNER_DRAWS)
            example["solutions"] += result.solutions(voxel)
        elif kind != "Misfit" and result["n_fascicles"][voxel]:
            example["corner"] = result.corner(voxel, list(shown_units(result))[:5], n=_CORNER_DRAWS)
        examples.append(example)
    return examples
