"""What blurring a scan would do to a region's mean amplitudes. Motion and resampling both blur.

It depends on what borders the region, and on how its fibres turn, so it is measured on the image itself.
"""

from dataclasses import replace

import numpy as np
import torch

from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.regions.observation import Observer
from sbi_dmri.scan.placement import Placement

# Both are judgement.
_VARIANCE = 0.2  # of the filter along each axis, in squared voxels
_MOST_SAMPLED = 256  # of a region's voxels


@torch.no_grad()
def smoothing_slopes(observer: Observer, placement: Placement, rows: np.ndarray) -> np.ndarray:
    """[statistics], for each squared voxel of a filter's variance v, by the finite difference to S + v∇²S/2.

    The filter lowers the scatter of the noise and leaves its floor, which the amplitudes are told.
    """
    rows = np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLED]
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
