"""What goes into report.html."""

from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from sbi_dmri.diagnostics.degeneracy import Solution
from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.plots.maps import Slice, parameter_row
from sbi_dmri.plots.priors import priors
from sbi_dmri.plots.slices import class_picture, flags_by_slice, mosaic
from sbi_dmri.plots.voxel import signal_fit
from sbi_dmri.regions.learned_maps import LearnedMeasurements
from sbi_dmri.report.methods import methods
from sbi_dmri.report.page import render
from sbi_dmri.report.planes import is_list
from sbi_dmri.report.readings import classes_of, read
from sbi_dmri.report.repairs import repair_figures
from sbi_dmri.report.tissue import CLASSES
from sbi_dmri.report.verdict import verdict
from sbi_dmri.report.viewer import viewer_data
from sbi_dmri.results.fitted import MISFIT_LIMIT, FittedScan
from sbi_dmri.results.outputs import overview_figure, shown_units
from sbi_dmri.results.voxels import corner_plot, measured_and_predicted, solutions_of

# All are judgement.
MOST_BYTES = 14_500_000  # of the page, which is promised to stay below 15 MB
_CORNER_DRAWS = 6000
_CORNER_SIZE = 7  # parameters
_FASCICLE_CORNER_SIZE = 5  # parameters
_MOST_PRIORS = 6  # learned ones, in their picture
_PRIOR_DRAWS = 20_000  # for the default prior's histogram
_CANDIDATES = 50_000  # voxels, among which the typical one is sought


@dataclass(frozen=True)
class Example:
    """One voxel that is shown in full. In place of a picture that cannot be made, `solutions` begins with why."""

    kind: str
    index: tuple[int, ...]
    score: float
    signal: Figure | None
    corner: Figure | None
    solutions: list[Solution | str]


def write_report(
    path: Path, fitted: FittedScan, grid: Grid, title: str, truth: dict[str, np.ndarray] | None = None
) -> None:
    cut = Slice(fitted.status > 0, grid.known_affine)
    rows = fitted.placement.row_image
    in_slice = np.nan_to_num(cut(rows), nan=-1).astype(int)
    readings = read(fitted)
    paragraph, references = methods(fitted)
    page = render(
        "report.html",
        scripts=("viewer_maps.js", "viewer.js"),
        title=title,
        model=fitted.model.name,
        verdict=verdict(fitted, readings),
        warnings=[f.message for f in fitted.findings if f.severity == "warning" and not f.repaired],
        repairs=[f.message for f in fitted.findings if f.repaired],
        notes=[f.message for f in fitted.findings if f.severity == "note" and not f.repaired],
        repair_figures=repair_figures(fitted, cut),
        parameters=fitted.units,
        readings=readings,
        classes=None if is_list(grid.shape) else _class_figure(fitted, cut, in_slice),
        record=fitted.record,
        truth=None if truth is None else overview_figure(fitted, grid, truth),
        whole=_whole_figures(fitted, cut, rows),
        maps=_slice_figures(fitted, cut, in_slice),
        oriented=grid.known_affine is not None,
        voxels=_examples(fitted),
        regions=fitted.regions or [],
        learned=_learned_figure(fitted),
        methods=paragraph,
        references=references,
    )
    # The viewer gets the room that the rest has left. Text is escaped, so none can pass for the comment.
    data = viewer_data(fitted, grid, max(MOST_BYTES - len(page), MOST_BYTES // 4))
    viewer = render("viewer.html", viewer=data, record=fitted.record, oriented=grid.known_affine is not None)
    path.write_text(page.replace("<!-- viewer -->", viewer), encoding="utf-8", errors="backslashreplace")


def _learned_figure(fitted: FittedScan) -> Figure | None:
    voxels = fitted.measurements
    if not isinstance(voxels, LearnedMeasurements) or not voxels.populations:
        return None
    model = fitted.model
    largest = sorted(voxels.populations, key=lambda each: -each.region.observation.voxels)[:_MOST_PRIORS]
    default = model.draw(_PRIOR_DRAWS, torch.Generator().manual_seed(0))
    draws = np.column_stack([default[p.name] for p in model.reported])
    return priors(model.reported, draws, [(each.name, each.draws) for each in largest])


def _slice_figures(fitted: FittedScan, cut: Slice, rows: np.ndarray) -> dict[str, Figure]:
    """`rows` is the slice's places among the fitted voxels, or −1."""
    misfit = (rows >= 0) & fitted.is_misfit[rows]
    figures = {}
    for name, unit in shown_units(fitted).items():
        maps = {key: np.where(rows >= 0, values[rows], np.nan) for key, values in fitted.statistics[name].items()}
        figures[name] = parameter_row(cut, unit, maps | {"width": maps["q95"] - maps["q05"], "misfit": misfit})
    return figures


def _class_figure(fitted: FittedScan, cut: Slice, rows: np.ndarray) -> Figure:
    image = np.full(rows.shape, np.nan)
    image[rows >= 0] = [CLASSES.index(name) for name in classes_of(fitted, rows[rows >= 0])]
    return class_picture(cut, image, CLASSES)


def _whole_figures(fitted: FittedScan, cut: Slice, rows: np.ndarray) -> dict[str, Figure]:
    """Under their captions; none for a single slice."""
    if min(rows.shape) == 1:
        return {}
    name = fitted.parameters[0]
    misfit = fitted.is_misfit
    inside = fitted.status > 0
    flagged = inside & ((rows < 0) | misfit[rows])
    return {
        "Through the image": mosaic(cut, rows, fitted.statistics[name]["mean"], misfit, f"{name}, and misfit voxels"),
        "Misfit in every slice": flags_by_slice(inside, flagged, fitted.scan.slice_axis),
    }


def _examples(fitted: FittedScan) -> list[Example]:
    """The most typical voxel, the one with the most degenerate parameters, and the median misfit."""
    rows = {"Typical": _typical_row(fitted)}
    flags = (np.uint8(maps["degenerate"] == 1) for maps in fitted.statistics.values())
    degenerate_parameters = reduce(np.add, flags) * (fitted.misfit_scores <= MISFIT_LIMIT)
    if degenerate_parameters.any():
        rows["Degenerate"] = int(np.argmax(degenerate_parameters))
    misfits = np.flatnonzero(fitted.is_misfit)
    if len(misfits):
        rows["Misfit"] = int(misfits[np.argsort(fitted.misfit_scores[misfits])[len(misfits) // 2]])
    return [_example(fitted, kind, row) for kind, row in rows.items()]


def _typical_row(fitted: FittedScan) -> int:
    """Nearest the median in ln S₀ and every parameter, by the sum of absolute z-scores; no misfit, unless all are."""
    count = len(fitted.measurements)
    rows = np.arange(0, count, count // _CANDIDATES + 1)
    log_s0 = np.log(fitted.scan.s0[fitted.scan.usable][rows])
    values = np.nan_to_num(np.stack([log_s0, *(maps["mean"][rows] for maps in fitted.statistics.values())]))
    z_scores = (values - np.median(values, 1, keepdims=True)) / (values.std(1, keepdims=True) + 1e-9)
    return int(rows[np.argmin(np.abs(z_scores).sum(0) + 1e3 * fitted.is_misfit[rows])])


def _example(fitted: FittedScan, kind: str, row: int) -> Example:
    voxel = tuple(int(i) for i in np.unravel_index(fitted.placement.fitted[row], fitted.status.shape))
    signal = corner = None
    solutions: list[Solution | str] = []
    try:
        signal = signal_fit(fitted.posterior.protocol, *measured_and_predicted(fitted, voxel))
    except InputError as error:  # a user's model with an orientation of its own
        solutions.append(str(error))
    if kind != "Misfit":  # whose posterior means nothing
        if fitted.posterior.has_joint_density:
            names = [p.name for p in fitted.model.coordinates]
            corner = corner_plot(fitted, voxel, names[:_CORNER_SIZE], _CORNER_DRAWS)
            solutions += solutions_of(fitted, np.array([row]))
        elif fitted.extras["n_fascicles"][row]:
            corner = corner_plot(fitted, voxel, list(shown_units(fitted))[:_FASCICLE_CORNER_SIZE], _CORNER_DRAWS)
    return Example(kind, voxel, float(fitted.misfit_scores[row]), signal, corner, solutions)
