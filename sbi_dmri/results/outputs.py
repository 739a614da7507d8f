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
from sbi_dmri.io.tables.writing import write_rows
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.results.sidecars import describe_peaks, describe_tensor
from sbi_dmri.results.stored_regions import region_file
from sbi_dmri.results.voxels import summary_images
from sbi_dmri.simulators.fascicles import MOST

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def writing_maps(
    folder: Path, fitted: FittedScan, grid: Grid, summaries: bool = False, maps: Sequence[str] | None = None
) -> Iterator[None]:
    """Write the maps in the background, since compression leaves Python free to draw the report.

    `maps` names the statistics to write beside the mean; all by default.
    """
    by_row = {
        name if statistic == "mean" else f"posterior/{name}_{statistic}": values
        for name, statistics in fitted.statistics.items()
        for statistic, values in statistics.items()
        if statistic == "mean" or maps is None or "all" in maps or statistic in maps
    }
    by_row |= {"qc/misfit": fitted.is_misfit, "qc/misfit_score": fitted.misfit_scores}
    # Made only when their turn comes, so that few are held at once.
    whole: dict[str, Callable[[], np.ndarray]] = {
        "qc/status": lambda: fitted.status,
        "qc/sigma": fitted.sigma_image,
        "qc/outliers": fitted.outlier_image,
    }
    if summaries:
        whole |= {f"summaries/{name}": image.view for name, image in summary_images(fitted).items()}

    def write(name: str) -> None:
        if name in whole:
            write_image(folder / f"{name}.nii.gz", whole[name](), grid)
            return
        with image_writer(folder / f"{name}.nii.gz", fitted.status.shape, "f4", grid) as append:
            for slab in fitted.placement.slabs(by_row[name]):
                append(slab)

    folder.mkdir(exist_ok=True)  # the caller writes into it too, perhaps before the first map
    pool = ThreadPoolExecutor(max(1, torch.get_num_threads() - 1))
    try:
        jobs = [pool.submit(write, name) for name in (*by_row, *whole)]
        yield
        for job in jobs:
            job.result()
    finally:
        pool.shutdown(cancel_futures=True)


def write_samples(folder: Path, fitted: FittedScan, grid: Grid, n: int, seed: int) -> None:
    """Those of `Result.samples`, streamed to disk."""
    voxels = fitted.measurements
    with ExitStack() as files, ThreadPoolExecutor(torch.get_num_threads()) as pool:
        writers = {
            name: files.enter_context(image_writer(folder / f"samples/{name}.nii.gz", (*grid.shape, n), "f4", grid))
            for name in fitted.parameters
        }

        def append(name: str, draws: np.ndarray) -> None:
            for values in draws:
                for slab in fitted.placement.slabs(values):
                    writers[name](slab)

        for block in draws_in_blocks(voxels, np.arange(len(voxels)), n, seed):
            list(pool.map(append, block, block.values()))


def write_fascicles(folder: Path, fitted: FittedScan, grid: Grid, to_scanner: np.ndarray) -> None:
    """The further maps of a model with fascicles, with directions and tensors in the scanner's frame."""
    if not fitted.model.has_fascicles:
        return
    image, peaks = fitted.placement.image, []
    for j in range(1, MOST + 1):
        peaks.append(fitted.image(f"f_{j}")[..., None] * image(fitted.extras[f"direction_{j}"]) @ to_scanner.T)
        tensors = mrtrix_tensors(to_scanner @ image(fitted.extras[f"tensor_{j}"]) @ to_scanner.T)
        write_image(folder / f"tensor_{j}.nii.gz", tensors.astype(np.float32), grid)
        describe_tensor(folder, f"tensor_{j}")
    write_image(folder / "peaks.nii.gz", np.concatenate(peaks, -1, dtype=np.float32), grid)
    describe_peaks(folder, "peaks", "its fascicle's fraction")
    for name, values in fitted.extras.items():
        if not name.startswith(("direction_", "tensor_")):
            write_image(folder / f"{name}.nii.gz", image(values), grid)


def write_tensor(folder: Path, fitted: FittedScan, grid: Grid, to_scanner: np.ndarray) -> None:
    """That of `dti`, in the scanner's frame."""
    if not has_tensor(fitted.model):
        return
    tensors = mrtrix_tensors(to_scanner @ fitted.tensors @ to_scanner.T)
    write_image(folder / "tensor.nii.gz", fitted.placement.image(tensors), grid)
    describe_tensor(folder, "tensor", "The diffusion tensor with the posterior means of FA, planarity and MD.")


def write_regions(folder: Path, fitted: FittedScan, grid: Grid, atlas: np.ndarray) -> None:
    """The table; and if any region has a posterior, what `study` reads."""
    if fitted.regions:
        write_rows(folder / "regions.tsv", fitted.regions)
    if posteriors := region_file(fitted):
        posteriors.write(folder / "regions.npz")
        write_image(folder / "qc/labels.nii.gz", atlas.astype(np.min_scalar_type(atlas.max())), grid)


def shown_units(fitted: FittedScan) -> dict[str, str]:
    """The parameters that pictures show: of fascicles, the largest alone."""
    return {p.name: p.unit for p in fitted.model.shown}


def overview_figure(fitted: FittedScan, grid: Grid, truth: dict[str, Any] | None = None) -> "Figure":
    from sbi_dmri.plots.maps import Slice, overview

    units = shown_units(fitted)
    rows = {} if truth is None else {"truth": truth}
    rows["posterior mean"] = {name: fitted.image(name) for name in units}
    rows["width of the 90% interval"] = {name: fitted.image(name, "q95") - fitted.image(name, "q05") for name in units}
    return overview(rows, units, Slice(fitted.status > 0, grid.known_affine))
