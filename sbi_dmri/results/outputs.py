"""Writing a result as the files that users' scripts rely on."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from sbi_dmri.inference.maps import draws_in_blocks
from sbi_dmri.inference.tensors import has_tensor
from sbi_dmri.io.gradients.frames import mrtrix_tensors
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import image_writer, write_image
from sbi_dmri.results.result import Result
from sbi_dmri.results.sidecars import describe_peaks, describe_tensor
from sbi_dmri.simulators.fascicles import MOST

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def writing_maps(
    folder: Path, result: Result, grid: Grid, summaries: bool = False, maps: Sequence[str] | None = None
) -> Iterator[None]:
    """Write the maps in the background, since compression leaves Python free to draw the report."""
    fitted = {
        name if statistic == "mean" else f"posterior/{name}_{statistic}": values
        for name, statistics in result._statistics.items()
        for statistic, values in statistics.items()
        if statistic == "mean" or maps is None or {statistic, "all"} & set(maps)
    }
    fitted |= {"qc/misfit": result._scores > 1, "qc/misfit_score": result._scores}
    # Made only when their turn comes, so that few are held at once.
    whole: dict[str, Callable[[], np.ndarray]] = {
        "qc/status": lambda: result.status,
        "qc/sigma": result._sigma_image,
        "qc/outliers": lambda: result.outliers,
    }
    if summaries:
        whole |= {f"summaries/{name}": image.view for name, image in result.summaries().items()}

    def write(name: str) -> None:
        if name in whole:
            write_image(folder / f"{name}.nii.gz", whole[name](), grid)
            return
        with image_writer(folder / f"{name}.nii.gz", result.status.shape, "f4", grid) as append:
            for slab in result._placement.slabs(fitted[name]):
                append(slab)

    folder.mkdir(exist_ok=True)  # the caller writes into it too, perhaps before the first map
    pool = ThreadPoolExecutor(max(1, torch.get_num_threads() - 1))
    try:
        jobs = [pool.submit(write, name) for name in (*fitted, *whole)]
        yield
        for job in jobs:
            job.result()
    finally:
        pool.shutdown(cancel_futures=True)


def write_samples(folder: Path, result: Result, grid: Grid, n: int, seed: int) -> None:
    """Those of `result.samples`, streamed to disk."""
    voxels = result._measurements
    with ExitStack() as files, ThreadPoolExecutor(torch.get_num_threads()) as pool:
        writers = {
            name: files.enter_context(image_writer(folder / f"samples/{name}.nii.gz", (*grid.shape, n), "f4", grid))
            for name in result.parameters
        }

        def append(name: str, draws: np.ndarray) -> None:
            for values in draws:
                for slab in result._placement.slabs(values):
                    writers[name](slab)

        for block in draws_in_blocks(voxels, np.arange(len(voxels)), n, seed):
            list(pool.map(append, block, block.values()))


def write_fascicles(folder: Path, result: Result, grid: Grid, to_scanner: np.ndarray) -> None:
    """The further maps of a model with fascicles, with directions and tensors in the scanner's frame."""
    if not result._posterior.model.has_fascicles:
        return
    peaks = []
    for j in range(1, MOST + 1):
        peaks.append(result[f"f_{j}"][..., None] * result[f"direction_{j}"] @ to_scanner.T)
        tensors = mrtrix_tensors(to_scanner @ result[f"tensor_{j}"] @ to_scanner.T)
        write_image(folder / f"tensor_{j}.nii.gz", tensors.astype(np.float32), grid)
        describe_tensor(folder, f"tensor_{j}")
    write_image(folder / "peaks.nii.gz", np.concatenate(peaks, -1, dtype=np.float32), grid)
    describe_peaks(folder, "peaks", "its fascicle's fraction")
    for name in (name for name in result.extras if not name.startswith(("direction_", "tensor_"))):
        write_image(folder / f"{name}.nii.gz", result[name], grid)


def write_tensor(folder: Path, result: Result, grid: Grid, to_scanner: np.ndarray) -> None:
    """That of `dti`, in the scanner's frame."""
    if not has_tensor(result._posterior.model):
        return
    tensors = mrtrix_tensors(to_scanner @ result._tensors @ to_scanner.T)
    write_image(folder / "tensor.nii.gz", result._placement.image(tensors), grid)
    describe_tensor(folder, "tensor", "The diffusion tensor with the posterior means of FA, planarity and MD.")


def shown_units(result: Result) -> dict[str, str]:
    """The parameters that pictures show: of fascicles, the largest alone."""
    return {p.name: p.unit for p in result._posterior.model.shown}


def overview_figure(result: Result, grid: Grid, truth: dict[str, Any] | None = None) -> "Figure":
    from sbi_dmri.plots.maps import Slice, overview

    units, rows = shown_units(result), {} if truth is None else {"truth": truth}
    rows["posterior mean"] = {name: result[name] for name in units}
    rows["width of the 90% interval"] = {name: result.map(name, "q95") - result.map(name, "q05") for name in units}
    return overview(rows, units, Slice(result.status > 0, grid.known_affine))
