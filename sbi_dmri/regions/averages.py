"""The plain averages of a result's maps, region by region."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.errors import InputError
from sbi_dmri.scan.status import Status


class VoxelMaps(Protocol):
    """What is read of a result."""

    status: np.ndarray

    @property
    def units(self) -> dict[str, str]: ...

    @property
    def misfit(self) -> np.ndarray: ...

    def map(self, parameter: str, statistic: str) -> np.ndarray: ...


def as_labels(labels: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    atlas = np.asarray(labels)
    if atlas.shape != shape or atlas.dtype.kind not in "biuf":
        raise InputError(
            f"The labels have shape {atlas.shape} and type {atlas.dtype}. Give numbers in the shape {shape}."
        )
    if not (np.isfinite(atlas).all() and (atlas == np.trunc(atlas.astype(float))).all() and (atlas >= 0).all()):
        raise InputError("Some labels are not whole numbers from 0 up. Resample an atlas by nearest neighbours.")
    if not atlas.any():
        raise InputError("Every label is 0, so there is no region. Check the atlas.")
    return atlas.astype(np.int64)


def grouped(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The flat places of each label but 0, in rising order."""
    inside = np.flatnonzero(labels)
    inside = inside[np.argsort(labels.ravel()[inside], kind="stable")]
    regions, starts = np.unique(labels.ravel()[inside], return_index=True)
    return dict(zip(map(int, regions), np.split(inside, starts[1:]), strict=False))


def region_table(result: VoxelMaps, labels: np.ndarray, names: Mapping[int, str]) -> list[dict[str, Any]]:
    """A row per region and parameter, over the voxels that were fitted and that have the parameter."""
    regions = grouped(labels)
    fitted = result.status.ravel() == Status.FITTED
    misfit = result.misfit.ravel()
    rows = []
    for parameter, unit in result.units.items():
        means = result.map(parameter, "mean").ravel()
        deviations = result.map(parameter, "std").ravel()
        figures: dict[str, tuple[Callable[[np.ndarray], Any], np.ndarray]] = {
            "mean": (np.mean, means),
            "median": (np.median, means),
            "std_between_voxels": (np.std, means),
            "posterior_std": (np.median, deviations),
            "stable": (np.mean, result.map(parameter, "stable").ravel()),
            "degenerate": (np.mean, result.map(parameter, "degenerate").ravel()),
            "misfit": (np.mean, misfit),
        }
        for label, voxels in regions.items():
            used = voxels[fitted[voxels] & np.isfinite(deviations[voxels])]
            row = {"label": label, "region": names.get(label, str(label)), "parameter": parameter, "unit": unit}
            row |= {"voxels": len(voxels), "voxels_used": len(used)}
            for column, (summary, values) in figures.items():
                row[column] = float(summary(values[used])) if len(used) else np.nan
            rows.append(row)
    return sorted(rows, key=lambda row: row["label"])
