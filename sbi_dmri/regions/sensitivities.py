"""What a study needs to recognise a scan's artefacts: how a region's mean amplitudes answer to them, and the fluid.

The answers depend on the region's noise, on what borders it and on how its fibres turn. So they are measured on the
image itself, by finite differences.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.regions.floor import without_floor
from sbi_dmri.regions.observation import Observer
from sbi_dmri.scan.fluid import NEARLY_PURE_FLUID
from sbi_dmri.scan.placement import Placement
from sbi_dmri.simulators.noise import Noise

# All are judgement.
_VARIANCE = 0.2  # of the filter along each axis, in squared voxels
_STEP = 0.2  # in the logarithm of σ, and of the scatter
_MOST_SAMPLED = 256  # of a region's voxels
_MOST_SEARCHED = 8192  # of a scan's voxels, for fluid
_FEWEST_FLUID = 20  # voxels


def sensitivities(observer: Observer, placement: Placement, rows: np.ndarray, by_spread: Tensor) -> np.ndarray:
    """Those of `RegionFile` for the mean amplitudes of `rows`, [4, statistics]. The last is given."""
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLED]
    signal, sigma = observer.inputs(rows)
    sigma = sigma[:, :1]

    def mean(sigma: Tensor, scatter: float = 1) -> Tensor:
        noise = replace(observer.noise, scatter=observer.noise.scatter * scatter)
        return observer.amplitudes.under(noise)(signal, sigma).mean(0)

    by_sigma = (mean(sigma * np.exp(_STEP / 2)) - mean(sigma * np.exp(-_STEP / 2))) / _STEP
    by_scatter = (mean(sigma) - mean(sigma, np.exp(-_STEP))) / _STEP
    return torch.stack([by_sigma, by_scatter, _by_blur(observer, placement, rows), by_spread]).numpy()


def fluid(observer: Observer, placement: Placement) -> np.ndarray:
    """[5, statistics]: the mean amplitudes of nearly pure fluid, and their `sensitivities`; NaN if there is none."""
    rows = np.sort(np.random.default_rng(0).permutation(len(observer.voxels))[:_MOST_SEARCHED])
    amplitudes = observer.statistics(rows)
    is_pure = observer.amplitudes.is_fluid(amplitudes, NEARLY_PURE_FLUID).numpy()
    if is_pure.sum() < _FEWEST_FLUID:
        return np.full((5, amplitudes.shape[1]), np.nan, np.float32)
    mean = amplitudes[is_pure].mean(0)
    return np.vstack([mean.numpy(), sensitivities(observer, placement, rows[is_pure], torch.zeros_like(mean))])


def _by_blur(observer: Observer, placement: Placement, rows: np.ndarray) -> Tensor:
    """A filter of the variance v, in squared voxels, turns S into about S + v∇²S/2, and lowers the noise's scatter.

    It mixes magnitudes, floor and all. But taking the floor out of a signal with hardly any scatter is unstable, so in
    a denoised scan that is done first.
    """

    def read(rows: np.ndarray) -> Tensor:
        signal, sigma = observer.inputs(rows)
        return without_floor(signal, sigma[:, :1], observer.noise) if observer.denoised else signal

    def mean(signal: Tensor, scatter: float) -> Tensor:
        noise = Noise("gaussian") if observer.denoised else observer.noise
        amplitudes = observer.amplitudes.under(replace(noise, scatter=observer.noise.scatter * scatter))
        return amplitudes(signal, observer.inputs(rows)[1][:, :1]).mean(0)

    signal = read(rows)
    neighbours = _neighbours(placement, rows)
    laplacian = sum(read(side) - signal for side in neighbours)
    weight = _VARIANCE / 2
    count = (neighbours != rows).sum(0)
    scatter = round(np.sqrt(np.mean((1 - weight * count) ** 2 + count * weight**2)), 1)  # each has a table of its own
    return (mean(signal + weight * laplacian, scatter) - mean(signal, 1)) / _VARIANCE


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
