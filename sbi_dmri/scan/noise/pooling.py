"""Pooling the noise's variance over neighbours, without those that scatter for reasons of their own."""

import numpy as np
from scipy import ndimage, special

_FALSE_TRIM = 1e-4  # the chance that a sound voxel is left out; the variance is then too low by under 0.1%
_START = 0.15  # the quantile that the reference starts from, so that five neighbours in six may be wild
_AT_ONCE = 500_000  # neighbours


def pooled(variance: np.ndarray, dof: np.ndarray, mask: np.ndarray, enough: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The variance over the smallest cube with `enough` degrees of freedom, and those; all are [voxels in `mask`].

    σ² = Σ ν_j v_j / Σ ν_j, over the neighbours j with v_j ≤ σ² χ²_ν(0.9999)/ν. A voxel that is itself above that bound
    is pooled with its like instead. The last result counts the voxels whose σ would otherwise be 1.5 times as high.
    """
    full, size = max(float(dof.max()), 1), 3
    while full * np.prod(np.minimum(mask.shape, size)) < enough and size < max(mask.shape):
        size += 2
    window = [min(size, 2 * length - 1) for length in mask.shape]

    def total(values: np.ndarray) -> np.ndarray:
        grid = np.zeros(mask.shape, values.dtype)
        grid[mask] = values
        for axis, width in enumerate(window):  # not a running sum, which one huge value would spoil along its line
            ndimage.correlate1d(grid, np.ones(width), axis, grid, "constant")
        return grid[mask]

    dof = np.where(variance > 0, dof, 0).astype(np.float32)  # a constant voxel says nothing of its neighbours' noise
    weight = total(dof)
    mean = total(variance * dof) / np.maximum(weight, 1e-9)

    # A mean of v^(−p) is ruled by the quiet voxels, so it shows cheaply which cubes need a closer look.
    power, bound = min(1, full / 6), _quantile(full, 1 - _FALSE_TRIM)
    expected = (full / 2) ** power / special.poch(full / 2 - power, power)
    inverse = total((dof * variance.clip(1e-30, 1e30) ** -power).astype(np.float32)) / np.maximum(weight, 1e-9)
    grid = np.zeros(mask.shape, np.float32)
    grid[mask] = (variance / bound).clip(0, 1e30) ** power
    doubtful = np.flatnonzero(ndimage.maximum_filter(grid, window)[mask].astype(float) * inverse > expected)

    index = np.full(mask.shape, -1, np.int32)
    index[mask] = np.arange(len(variance))
    cubes = np.lib.stride_tricks.sliding_window_view(
        np.pad(index, [(width // 2,) * 2 for width in window], constant_values=-1), window
    )
    places, spared, step = np.flatnonzero(mask), 0, max(_AT_ONCE // int(np.prod(window)), 1)
    for start in range(0, len(doubtful), step):
        rows = doubtful[start : start + step]
        near = cubes[np.unravel_index(places[rows], mask.shape)].reshape(len(rows), -1)
        trimmed, weight[rows] = _trimmed(variance[near], dof[near] * (near >= 0), variance[rows], full)
        spared += int(np.count_nonzero(mean[rows] > 1.5**2 * trimmed))
        mean[rows] = trimmed
    return mean, weight, spared


def _trimmed(near: np.ndarray, dof: np.ndarray, centre: np.ndarray, full: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and degrees of freedom of each cube, [cubes], from its voxels' variances `near` [cubes, voxels]."""

    def mean(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = dof * kept
        return np.einsum("cv,cv->c", weights, near) / np.maximum(weights.sum(1), 1e-9), weights.sum(1)

    ranked, rank = np.sort(np.where(dof > 0, near, np.inf), 1), (_START * np.count_nonzero(dof, 1)).astype(int)
    reference = ranked[np.arange(len(near)), rank] / _quantile(full, _START)
    # Where still more are wild, a quiet centre bounds the reference by itself.
    reference = np.minimum(reference, np.where(centre > 0, centre / _quantile(full, _FALSE_TRIM), np.inf))
    bound = _quantile(full, 1 - _FALSE_TRIM)
    for _ in range(3):
        reference = mean(near <= bound * reference[:, None])[0]
    limit = bound * reference[:, None]
    # Of a wild voxel's like, the far wilder ones are left out too.
    like = (near > limit) & (near <= bound**2 * centre[:, None])
    wild = (centre[:, None] > limit) & (like & (dof > 0)).any(1, keepdims=True)
    return mean(np.where(wild, like, near <= limit))


def _quantile(dof: float, share: float) -> float:
    """Of χ²_ν/ν."""
    return float(special.chdtri(dof, 1 - share) / dof)
