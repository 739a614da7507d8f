"""What a study needs to recognise a scan's artefacts: how a region's mean amplitudes answer to them, and the fluid.

The answers depend on the region's noise, on what borders it and on how its fibres turn. So they are measured on the
image itself, by finite differences.
"""

from dataclasses import replace

import numpy as np

from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.regions.observation import Observer
from sbi_dmri.scan.fluid import NEARLY_PURE_FLUID
from sbi_dmri.scan.placement import Placement

# All are judgement.
_VARIANCE = 0.2  # of the filter along each axis, in squared voxels
_SIGMA_STEP = 0.2  # relative, about the scan's σ
_MOST_SAMPLED = 256  # of a region's voxels
_MOST_SEARCHED = 8192  # of a scan's voxels, for fluid
_FEWEST_FLUID = 20  # voxels


def sensitivities(observer: Observer, placement: Placement, rows: np.ndarray) -> np.ndarray:
    """[2, statistics]: the derivatives of the mean amplitudes of `rows` by ln σ, and by a filter's variance."""
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLED]
    return np.stack([_by_sigma(observer, rows), _by_smoothing(observer, placement, rows)])


def fluid(observer: Observer, placement: Placement) -> np.ndarray:
    """[3, statistics]: the mean amplitudes of nearly pure fluid, and their `sensitivities`; NaN if there is none."""
    rows = np.sort(np.random.default_rng(0).permutation(len(observer.voxels))[:_MOST_SEARCHED])
    amplitudes = observer.statistics(rows)
    is_pure = observer.amplitudes.is_fluid(amplitudes, NEARLY_PURE_FLUID).numpy()
    if is_pure.sum() < _FEWEST_FLUID:
        return np.full((3, amplitudes.shape[1]), np.nan, np.float32)
    return np.vstack([amplitudes.numpy()[is_pure].mean(0), sensitivities(observer, placement, rows[is_pure])])


def _by_sigma(observer: Observer, rows: np.ndarray) -> np.ndarray:
    """With the signal as it is, and only the σ that its floor is taken from changed."""
    signal, sigma = observer.inputs(rows)
    low, high = (observer.amplitudes(signal, sigma[:, :1] * np.exp(side * _SIGMA_STEP / 2)) for side in (-1, 1))
    return (high - low).mean(0).numpy() / _SIGMA_STEP


def _by_smoothing(observer: Observer, placement: Placement, rows: np.ndarray) -> np.ndarray:
    """A filter of the variance v, in squared voxels, turns S into about S + v∇²S/2.

    It lowers the scatter of the noise and leaves its floor, which the amplitudes are told.
    """
    neighbours = _neighbours(placement, rows)
    signal, sigma = observer.inputs(rows)
    laplacian = sum(observer.inputs(side)[0] - signal for side in neighbours)
    weight = _VARIANCE / 2
    count = (neighbours != rows).sum(0)
    scatter = np.sqrt(np.mean((1 - weight * count) ** 2 + count * weight**2))
    of_smoothed = Amplitudes(
        observer.model, replace(observer.noise, scatter=observer.noise.scatter * round(scatter, 1))
    )
    change = of_smoothed(signal + weight * laplacian, sigma[:, :1]) - observer.amplitudes(signal, sigma[:, :1])
    return change.mean(0).numpy() / _VARIANCE


def _neighbours(placement: Placement, rows: np.ndarray) -> np.ndarray:
    """The row on each side of each of `rows`, [sides, rows]. Where none was fitted, it is the voxel's own."""
    shape = placement.status.shape
    places = np.array(np.unravel_index(placement.fitted[rows], shape))
    axes = np.eye(len(shape), dtype=int)
    sides = []
    for step in (*axes, *-axes):
        beside = (places + step[:, None]).clip(0, np.array(shape)[:, None] - 1)
        sides.append(placement.row_image[tuple(beside)])
    return np.where(np.array(sides) < 0, rows, sides)
