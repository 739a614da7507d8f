"""Volumes, slices and patches of a slice whose signal has dropped out.

A mean over voxels is a diffusion signal too, with far less noise. So the means of the whole volume, of each slice and
of each patch are tested against their other volumes, by the generalised extreme Studentized deviate (Rosner 1983).
A volume that fails anywhere in a slice is then looked at patch by patch, so that sound parts of the slice are kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.interpolation import Group, filled, testable_groups
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import blocks

FALSE_ALARMS = 1e-3  # for each kind of test, over a whole scan
# The least change that counts, as a share of the expected signal. Motion and pulsation give smaller ones in any scan.
LEAST_IN_SLICE, LEAST_IN_PATCH = 0.07, 0.3
_ALWAYS_ENOUGH = 0.6  # whatever the leeway
_JITTER = 0.003  # of the signal; no mean is steadier, however many voxels it has
_PATCH, _FEWEST_IN_PATCH, _FEWEST_IN_SLICE = 4, 6, 60  # voxels: across a patch, and to be tested
_CLIP = (-0.3, 1.7)  # of S₀, so that one wild sample does not condemn its patch
_AFTER_PEELING = 8  # noise has at most so many times the variance that is left without its worst third
_QUIET, _NOISE_RANGE = 0.1, 1.5  # a share of the patches; how many times their variance the typical noise may have
_NEARLY_ALL = 0.8  # of the voxels
_SHARED_DOF = 8  # what the typical variance of all rows adds to the knowledge of one row's
_MANY_PATCHES = 2000  # enough to be worth threads
_SUMMED_AT_ONCE = 16  # blocks; their sums wait to be added in order, so that threads change no rounding
_CONFIRMED, _FEWEST_CONFIRMED = 2.5, 4  # standard errors, for a patch of a slice that is known to be faulty; patches


@dataclass(frozen=True, eq=False)
class Dropouts:
    """`marked` is [patches, volumes]; `patch` gives each voxel's, and slices are across `axis`."""

    marked: np.ndarray
    patch: np.ndarray
    axis: int

    @property
    def counts(self) -> np.ndarray:
        """Of volumes, for each voxel."""
        return self.marked.sum(1)[self.patch]


@dataclass(frozen=True, eq=False)
class _Means:
    """`signal` is [sets of voxels, volumes], and `counts` their sizes."""

    signal: np.ndarray
    counts: np.ndarray

    def merged(self, labels: np.ndarray) -> "_Means":
        counts = np.bincount(labels, self.counts)
        weights = sparse.csr_array((self.counts / np.maximum(counts[labels], 1), (labels, np.arange(len(labels)))))
        return _Means(weights @ self.signal, counts)


def grid_positions(mask: np.ndarray) -> np.ndarray:
    """[3, voxels]. A table of voxels is one slice, a patch wide."""
    if is_table(mask.shape):
        return np.stack([*np.divmod(np.flatnonzero(mask), _PATCH), np.zeros(mask.sum(), int)]).astype(np.int32)
    return np.array(np.nonzero(mask.reshape(*mask.shape[:2], -1)), np.int32)


def find_dropouts(scan: Scan, parts: list[Group]) -> Dropouts:
    positions = grid_positions(scan.mask)
    extent = np.ptp(positions, axis=1) + 1
    axis = 2 if extent.min() > 1 else 2 - int(np.argmin(extent[::-1]))
    patch, slice_of = _patches(positions, axis)
    others = [] if extent.min() < 2 * _PATCH else [0, 1]
    patches, *across = _means(scan, [patch, *positions[others]])
    # Slices are nearly always across the last axis. Across any other, a lost slice is only a faint line.
    depths = [_deepest(means, parts) for means in (patches.merged(slice_of), *across)] if across else [0]
    if max(depths) > 2 * depths[0] + LEAST_IN_SLICE:
        axis = others[int(np.argmax(depths[1:]))]
        patch, slice_of = _patches(positions, axis)
        (patches,) = _means(scan, [patch])
    marked = np.zeros(patches.signal.shape, bool)

    def mark(group: Group) -> None:
        marked[:, group.volumes] = _in_group(patches, slice_of, group, len(scan.protocol))

    side_by_side(mark, parts, are_large=len(marked) > _MANY_PATCHES)
    return Dropouts(marked, patch, axis)


def without_local_dropouts(scan: Scan, rows: np.ndarray) -> np.ndarray | None:
    """The signal of `rows`, with those deep losses filled in that spare part of the image; None if there are none."""
    if not (parts := testable_groups(scan.protocol)):
        return None
    dropouts, sample = find_dropouts(scan, parts), scan.signal[rows]
    marked = dropouts.marked[dropouts.patch[rows]]
    expected = filled(sample, marked, parts)
    is_deep = _change((sample * marked).sum(0), (expected * marked).sum(0)) < -LEAST_IN_PATCH
    local = marked & is_deep & (marked.mean(0) < _NEARLY_ALL)
    return np.where(local, expected, sample) if local.any() else None


def outlying(values: np.ndarray, group: Group, least_variance: np.ndarray, tests: int, most: int) -> np.ndarray:
    """Which `values` [rows, volumes] are outliers: up to `most` a row, and all before the last that is significant."""
    limit = -special.stdtrit(
        max(group.dof - most, 0) + 2 * _SHARED_DOF * group.is_reference + _SHARED_DOF, FALSE_ALARMS / tests
    )
    marked = np.zeros(values.shape, bool)
    scores = np.abs(values @ group.precision / np.sqrt(np.diag(group.precision))).max(1, initial=0)
    for rows in blocks(np.flatnonzero(scores > 0.7 * limit * np.sqrt(least_variance)), 256):
        taken, residuals, variances = group.peel(values[rows], most)
        significant = residuals**2 > limit**2 * np.maximum(variances, least_variance[rows, None])
        marked[rows[:, None], taken] = np.logical_or.accumulate(significant[:, ::-1], 1)[:, ::-1]
    return marked


def _in_group(patches: _Means, slice_of: np.ndarray, group: Group, n_volumes: int) -> np.ndarray:
    values, counts = patches.signal[:, group.volumes].astype(float), patches.counts
    slices = _Means(values, counts).merged(slice_of)
    whole = slices.merged(np.zeros(len(slices.counts), int))

    def failing(means: _Means, variance: float, least: float, fewest: int) -> np.ndarray:
        """The relative change of each outlier, and 0 elsewhere."""
        tests = len(means.counts) * n_volumes
        least_variance = np.where(means.counts >= fewest, variance / np.maximum(means.counts, 1), np.inf)
        least_variance = least_variance + (_JITTER * means.signal.mean(1)) ** 2
        marked = outlying(means.signal, group, least_variance, tests, group.most_lost)
        change = _change(means.signal, group.filled(means.signal, marked))
        return np.where(marked & (np.abs(change) > np.minimum(least * group.leeway, _ALWAYS_ENOUGH)), change, 0)

    # Whole volumes go first: they would inflate the typical variance, which shows how far neighbours share their noise.
    in_whole = failing(whole, 0, LEAST_IN_SLICE, _FEWEST_IN_SLICE)[0] != 0
    mended = group.filled(values, np.broadcast_to(in_whole, values.shape)) if in_whole.any() else values
    variance = _typical_variance(mended, counts, group)
    in_slices = failing(slices, variance, LEAST_IN_SLICE, _FEWEST_IN_SLICE) != 0
    in_patches = failing(_Means(values, counts), variance, LEAST_IN_PATCH, _FEWEST_IN_PATCH) < 0
    suspect = in_slices | in_whole * (len(slices.counts) > 1)
    np.logical_or.at(suspect, slice_of[in_patches.any(1)], in_patches[in_patches.any(1)])

    marked = np.zeros(values.shape, bool)
    for index in np.flatnonzero(suspect.any(1) & ~suspect.all(1)):
        rows, volumes = np.flatnonzero((slice_of == index) & (counts > 0)), suspect[index]
        if not len(rows):
            continue
        expected = group.filled(values[rows], np.broadcast_to(volumes, (len(rows), len(volumes))))
        gap, change = (values[rows] - expected)[:, volumes], _change(values[rows], expected)[:, volumes]
        spread = np.maximum(group.variance(expected), variance / counts[rows])[:, None]
        error = np.sqrt(spread * np.diag(np.linalg.inv(group.precision[np.ix_(volumes, volumes)])))
        overall = _change(counts[rows] @ values[rows], counts[rows] @ expected)[volumes]
        # Where the slice as a whole is sound, only a deep loss counts.
        is_faulty = (in_slices[index] | in_whole)[volumes]
        sign, least = (
            np.where(is_faulty & (overall > 0), 1, -1),
            np.where(is_faulty, LEAST_IN_SLICE, LEAST_IN_PATCH / 2),
        )
        confirmed = (sign * gap > _CONFIRMED * error) & (sign * change > least * group.leeway[volumes])
        # A faint patch proves nothing by itself, and goes with whichever it is nearer: the lost part, or the sound.
        depth = (sign * change * confirmed).sum(0) / np.maximum(confirmed.sum(0), 1)
        is_deep = (confirmed.sum(0) >= _FEWEST_CONFIRMED) & (depth > LEAST_IN_PATCH)
        confirmed |= is_deep & (sign * change > depth / 2)
        widespread = np.quantile(sign * change, 0.25, axis=0) > np.maximum(np.abs(overall), LEAST_IN_SLICE) / 3
        marked[np.ix_(rows, volumes)] = confirmed | (is_faulty & widespread)
    return marked | in_patches


def _typical_variance(patches: np.ndarray, counts: np.ndarray, group: Group) -> float:
    """That of a patch's mean, times its count.

    Where most patches have lost something, it is read from what is left. Where most hold sharper detail than the
    directions resolve, it is read from the quietest, as a quantile of χ².
    """
    full = np.flatnonzero(counts >= np.median(counts[counts > 0]))
    rows = full[:: len(full) // 300 + 1]
    variances = [group.variance(patches[rows])]
    if not group.is_reference:
        variances.append(_AFTER_PEELING * group.peel(patches[rows], group.most_lost)[2][:, -1])
    quiet = np.quantile(variances[0] * counts[rows], _QUIET) * group.dof / special.chdtri(group.dof, 1 - _QUIET)
    return float(min(_NOISE_RANGE * quiet, *(np.median(variance * counts[rows]) for variance in variances)))


def _change(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.divide(values - expected, expected, out=np.zeros(values.shape), where=expected > 0)


def _deepest(slices: _Means, parts: list[Group]) -> float:
    """The largest share of its signal that any large slice lacks in any volume."""
    signal = slices.signal[slices.counts >= max(_FEWEST_IN_SLICE, slices.counts.max() / 4)]
    depths = []
    for group in parts:
        values = signal[:, group.volumes]
        depths.append(-_change(values, values - values @ group.precision / np.diag(group.precision)).min(initial=0))
    return float(max(depths))


def _patches(positions: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's patch, and each patch's slice."""
    cells = positions // np.where(np.arange(3) == axis, 1, _PATCH).astype(np.int32)[:, None]
    places = np.ravel_multi_index(tuple(cells), shape := tuple(cells.max(1) + 1))
    occupied = np.bincount(places) > 0
    return (np.cumsum(occupied, dtype=np.int32) - 1)[places], np.unravel_index(np.flatnonzero(occupied), shape)[axis]


def _means(scan: Scan, labellings: list[np.ndarray]) -> list[_Means]:
    """Over the usable voxels of each label, in one pass."""
    starts = np.cumsum([0, *(labels.max() + 1 for labels in labellings)])
    totals, counts = np.zeros((starts[-1], len(scan.protocol)), np.float32), np.zeros(starts[-1])

    def summed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        labels = np.column_stack([labels[rows] + start for labels, start in zip(labellings, starts, strict=False)])
        present, index = np.unique(labels.ravel(), return_inverse=True)
        members = (np.ones(len(index), np.float32), index, np.arange(0, len(index) + 1, len(labellings)))
        block, s0 = scan.signal[rows], scan.s0[rows, None]
        np.maximum(np.minimum(block, _CLIP[1] * s0, out=block), _CLIP[0] * s0, out=block)
        return present, sparse.csc_array(members, (len(present), len(rows))) @ block, np.bincount(index)

    parts = blocks(np.flatnonzero(scan.usable), 4096)
    for first in range(0, len(parts), _SUMMED_AT_ONCE):
        for present, sums, sizes in side_by_side(summed, parts[first : first + _SUMMED_AT_ONCE]):
            totals[present] += sums
            counts[present] += sizes
    totals /= np.maximum(counts, 1)[:, None]
    return [_Means(*pair) for pair in zip(np.split(totals, starts[1:-1]), np.split(counts, starts[1:-1]), strict=True)]
