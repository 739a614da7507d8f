"""Pooling the noise's variance over neighbours, without those that scatter for reasons of their own.

Each voxel of a cube gets a one-sided χ² test, at the level `_FALSE_TRIM`, of the null hypothesis that it has the cube's
σ: its variance v with ν degrees of freedom is then σ² χ²_ν/ν. One that fails is *wild*, and is trimmed from the mean.
"""

import numpy as np
from scipy import ndimage, special

_FALSE_TRIM = 1e-4  # the variance of sound data is then too low by under 0.1%; judgement
_FIRST_QUANTILE = 0.15  # which a cube's σ starts from, so that five neighbours in six may be wild; judgement
_ROUNDS = 3  # of trimming, before the last; judgement
_FAR_HIGHER = 1.5  # times σ; judgement
_AT_ONCE = 500_000  # neighbours, to bound the memory


def pooled(variance: np.ndarray, dof: np.ndarray, mask: np.ndarray, enough: int) -> tuple[np.ndarray, np.ndarray, int]:
    """σ² = Σ ν_j v_j / Σ ν_j and Σ ν_j, over the smallest cube with `enough` degrees of freedom.

    All arrays are [voxels in `mask`]. The last result counts the voxels whose σ would be far higher without trimming.
    """
    full_dof = max(float(dof.max()), 1)
    cubes = _Cubes(mask, enough / full_dof)
    dof = np.where(variance > 0, dof, 0).astype(np.float32)  # a constant voxel says nothing of its neighbours' noise
    pooled_dof = cubes.sums(dof)
    mean = cubes.sums(variance * dof) / np.maximum(pooled_dof, 1e-9)

    doubtful = np.flatnonzero(_may_hold_wild(cubes, variance, dof, pooled_dof, full_dof))
    step = max(_AT_ONCE // int(np.prod(cubes.window)), 1)
    spared = 0
    for start in range(0, len(doubtful), step):
        rows = doubtful[start : start + step]
        members = cubes.members(rows)
        member_dof = np.where(members >= 0, dof[members], 0)
        trimmed, pooled_dof[rows] = _trimmed_mean(variance[members], member_dof, variance[rows], full_dof)
        spared += int(np.count_nonzero(mean[rows] > _FAR_HIGHER**2 * trimmed))
        mean[rows] = trimmed
    return mean, pooled_dof, spared


class _Cubes:
    """The smallest cube about each voxel of `mask` that has room for so many `voxels`. Values are [voxels in mask]."""

    def __init__(self, mask: np.ndarray, voxels: float) -> None:
        width = 3
        while np.prod(np.minimum(mask.shape, width)) < voxels and width < max(mask.shape):
            width += 2
        self.window = [min(width, 2 * length - 1) for length in mask.shape]
        self._mask = mask
        self._places = np.flatnonzero(mask)
        rows = np.full(mask.shape, -1, np.int32)
        rows[mask] = np.arange(len(self._places))
        padded = np.pad(rows, [(size // 2, size // 2) for size in self.window], constant_values=-1)
        self._members = np.lib.stride_tricks.sliding_window_view(padded, self.window)

    def members(self, rows: np.ndarray) -> np.ndarray:
        """The rows in the cubes about these, [rows, voxels of a cube]; −1 outside the mask."""
        return self._members[np.unravel_index(self._places[rows], self._mask.shape)].reshape(len(rows), -1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        grid = self._on_grid(values)
        for axis, width in enumerate(self.window):  # not a running sum, which one huge value would spoil along its line
            ndimage.correlate1d(grid, np.ones(width), axis, grid, "constant")
        return grid[self._mask]

    def maxima(self, values: np.ndarray) -> np.ndarray:
        return ndimage.maximum_filter(self._on_grid(values), self.window)[self._mask]

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(self._mask.shape, values.dtype)
        grid[self._mask] = values
        return grid


def _may_hold_wild(
    cubes: _Cubes, variance: np.ndarray, dof: np.ndarray, pooled_dof: np.ndarray, full_dof: float
) -> np.ndarray:
    """A cheap screen: whether a cube's largest variance fails the test against a σ from its negative moment.

    The mean of v^(−p) is ruled by the quiet voxels, and its expectation is σ^(−2p) (ν/2)^p Γ(ν/2 − p) / Γ(ν/2).
    """
    power = min(1, full_dof / 6)  # below ν/4, so that v^(−p) has a finite variance
    expected = (full_dof / 2) ** power / special.poch(full_dof / 2 - power, power)
    weighted = (dof * variance.clip(1e-30, 1e30) ** -power).astype(np.float32)
    moment = cubes.sums(weighted) / np.maximum(pooled_dof, 1e-9)
    least_passing = (variance / _quantile(full_dof, 1 - _FALSE_TRIM)).clip(0, 1e30)  # the σ² at which a voxel passes
    return cubes.maxima((least_passing**power).astype(np.float32)).astype(float) * moment > expected


def _trimmed_mean(
    variances: np.ndarray, dof: np.ndarray, centre: np.ndarray, full_dof: float
) -> tuple[np.ndarray, np.ndarray]:
    """σ² and its degrees of freedom [cubes], from `variances` and `dof` [cubes, voxels], and the `centre`'s variance.

    A centre that is itself wild is pooled with the cube's other wild voxels instead, since its own fit is that noisy.
    """

    def mean(kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = dof * kept
        return np.einsum("cv,cv->c", weights, variances) / np.maximum(weights.sum(1), 1e-9), weights.sum(1)

    ranked = np.sort(np.where(dof > 0, variances, np.inf), 1)
    rank = (_FIRST_QUANTILE * np.count_nonzero(dof, 1)).astype(int)
    from_quantile = ranked[np.arange(len(ranked)), rank] / _quantile(full_dof, _FIRST_QUANTILE)
    # Where still more are wild, a quiet centre bounds σ² by itself.
    from_centre = np.where(centre > 0, centre / _quantile(full_dof, _FALSE_TRIM), np.inf)
    estimate = np.minimum(from_quantile, from_centre)

    critical_ratio = _quantile(full_dof, 1 - _FALSE_TRIM)
    for _ in range(_ROUNDS):
        estimate, _ = mean(variances <= critical_ratio * estimate[:, None])
    limit = critical_ratio * estimate[:, None]

    as_wild_as_centre = (variances > limit) & (variances <= critical_ratio**2 * centre[:, None])
    centre_is_wild = (centre[:, None] > limit) & (as_wild_as_centre & (dof > 0)).any(1, keepdims=True)
    return mean(np.where(centre_is_wild, as_wild_as_centre, variances <= limit))


def _quantile(dof: float, share: float) -> float:
    """Of χ²_ν/ν."""
    return float(special.chdtri(dof, 1 - share) / dof)
