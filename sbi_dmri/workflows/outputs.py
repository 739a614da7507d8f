"""Writing a result as the files that users' scripts rely on."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sbi_dmri._version import __version__
from sbi_dmri.inference.marginals import STATISTICS
from sbi_dmri.io.frames import mrtrix_tensors
from sbi_dmri.io.images import Grid, write_image
from sbi_dmri.simulators.fascicles import MOST
from sbi_dmri.workflows.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_maps(
    folder: Path, result: Result, grid: Grid, samples: int = 0, seed: int = 0, summaries: bool = False
) -> None:
    for name in result.parameters:
        for statistic in STATISTICS:
            file = name if statistic == "mean" else f"posterior/{name}_{statistic}"
            write_image(folder / f"{file}.nii.gz", result.map(name, statistic), grid)
    write_image(folder / "qc/status.nii.gz", result.status, grid)
    for name in ("sigma", "misfit", "misfit_score"):
        write_image(folder / f"qc/{name}.nii.gz", getattr(result, name), grid)
    for name, values in result.summaries().items() if summaries else ():
        write_image(folder / f"summaries/{name}.nii.gz", values, grid)
    # One parameter at a time, since whole images of draws are large.
    for name, draws in result._draws(samples, seed).items() if samples else ():
        write_image(folder / f"samples/{name}.nii.gz", result._scatter(draws), grid)


def write_fascicles(folder: Path, result: Result, grid: Grid, to_scanner: np.ndarray) -> None:
    """The further maps of a model with fascicles, with directions and tensors in the scanner's frame."""
    if not result.extras:
        return
    peaks = []
    for j in range(1, MOST + 1):
        peaks.append(result[f"f_{j}"][..., None] * result[f"direction_{j}"] @ to_scanner.T)
        tensors = mrtrix_tensors(to_scanner @ result[f"tensor_{j}"] @ to_scanner.T)
        write_image(folder / f"tensor_{j}.nii.gz", tensors.astype(np.float32), grid)
    write_image(folder / "peaks.nii.gz", np.concatenate(peaks, -1, dtype=np.float32), grid)
    for name in (name for name in result.extras if not name.startswith(("direction_", "tensor_"))):
        write_image(folder / f"{name}.nii.gz", result[name], grid)


def shown_units(result: Result) -> dict[str, str]:
    """The parameters that pictures show: of fascicles, the largest alone."""
    return {name: unit for name, unit in result.units.items() if not (result.extras and name.endswith(("_2", "_3")))}


def overview_figure(result: Result, grid: Grid, truth: dict[str, Any] | None = None) -> "Figure":
    from sbi_dmri.plots.maps import Slice, overview

    units, rows = shown_units(result), {} if truth is None else {"truth": truth}
    rows["posterior mean"] = {name: result[name] for name in units}
    rows["width of the 90% interval"] = {name: result.map(name, "q95") - result.map(name, "q05") for name in units}
    return overview(rows, units, Slice(result.status > 0, grid.known_affine))


def run_record(result: Result, inputs: dict[str, Any], seed: int) -> dict[str, Any]:
    return {"warnings": result.warnings, "inputs": inputs, "seed": seed} | result.record | {"versions": versions()}


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "nibabel")}
    return {"sbi_dmri": __version__, "python": platform.python_version()} | libraries
