"""Volumes, slices and patches of a slice whose signal has dropped out.

A mean over voxels is a diffusion signal too, with far less noise. So the means of the whole volume, of each slice and
of each patch are tested against their other volumes, by the test in `esd`. A volume that fails anywhere in a slice is
then looked at patch by patch, so that sound parts of the slice are kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.scan.interpolation import Group, filled, testable_groups
from sbi_dmri.scan.outliers.esd import outlying
from sbi_dmri.scan.outliers.patches import PATCH_WIDTH, Means, grid_positions, label_patches, means_by_label
from sbi_dmri.scan.scan import Scan

# All of these are judgement.
# The least change that counts, as a share of the expected signal. Motion and pulsation give smaller ones in any scan.
_LEAST_IN_SLICE = 0.07
_LEAST_IN_PATCH = 0.3
_ALWAYS_ENOUGH = 0.6  # whatever a volume's leeway
_FEWEST_IN_SLICE = 60  # voxels, for it to be tested
_FEWEST_IN_PATCH = 6

# The typical noise.
_NOISE_SAMPLE = 300  # patches
_QUIET_SHARE = 0.1  # of the patches
_MOST_OVER_QUIET = 1.5  # times the variance that those imply
_MOST_OVER_PEELED = 8  # times the variance that is left without a patch's worst third of volumes

# Which patches of a suspect slice are affected.
_CONFIRMED = 2.5  # standard errors: a one-sided level of 0.6%
_LEAST_IN_SOUND_SLICE = _LEAST_IN_PATCH / 2  # the least change, where only some patch has failed
_FEWEST_FOR_DEPTH = 4  # confirmed patches, to tell the depth of the loss
_WIDESPREAD = 0.75  # of the patches; if so many share in a slice's change, all of them go
_SHARE_OF_CHANGE = 1 / 3  # of the slice's change, for a patch to share in it

_LARGE_SLICE = 0.25  # of the largest's voxels, for a slice to have a say in the choice of axis
_OTHER_AXIS = 2  # times as deep a loss as across the last axis, for slices to lie across another
_LOCAL = 0.8  # of the voxels; a dropout in more cannot be told from a gain
_MANY_PATCHES = 2000  # enough to be worth threads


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

    def at(self, rows: np.ndarray) -> np.ndarray:
        """[rows, volumes]."""
        return self.marked[self.patch[rows]]


def find_dropouts(scan: Scan, groups: list[Group]) -> Dropouts:
    positions = grid_positions(scan.mask)
    extent = np.ptp(positions, axis=1) + 1
    flat_axes = np.flatnonzero(extent == 1)
    axis = int(flat_axes[-1]) if len(flat_axes) else 2
    other_axes = [0, 1] if extent.min() >= 2 * PATCH_WIDTH else []
    patch, slice_of = label_patches(positions, axis)
    patches, *other_slices = means_by_label(scan, [patch, *positions[other_axes]])
    if other_axes:
        # Slices are nearly always across the last axis. Across any but their own, a lost one is only a faint line.
        losses = [_deepest_loss(slices, groups) for slices in other_slices]
        if max(losses) > _OTHER_AXIS * _deepest_loss(patches.merged(slice_of), groups) + _LEAST_IN_SLICE:
            axis = other_axes[int(np.argmax(losses))]
            patch, slice_of = label_patches(positions, axis)
            (patches,) = means_by_label(scan, [patch])
    marked = np.zeros(patches.signal.shape, bool)

    def mark(group: Group) -> None:
        of_group = Means(patches.signal[:, group.volumes].astype(float), patches.counts)
        marked[:, group.volumes] = _dropouts_in_group(of_group, slice_of, group, len(scan.protocol))

    side_by_side(mark, groups, are_large=len(marked) > _MANY_PATCHES)
    return Dropouts(marked, patch, axis)


def without_local_dropouts(scan: Scan, rows: np.ndarray) -> np.ndarray | None:
    """The signal of `rows`, with those deep losses filled in that spare part of the image; None if there are none."""
    groups = testable_groups(scan.protocol)
    if not groups:
        return None
    marked = find_dropouts(scan, groups).at(rows)
    sample = scan.signal[rows]
    expected = filled(sample, marked, groups)
    is_deep = _relative_change((sample * marked).sum(0), (expected * marked).sum(0)) < -_LEAST_IN_PATCH
    local = marked & is_deep & (marked.mean(0) < _LOCAL)
    return np.where(local, expected, sample) if local.any() else None


def _dropouts_in_group(patches: Means, slice_of: np.ndarray, group: Group, n_volumes: int) -> np.ndarray:
    """[patches, the group's volumes]. `n_volumes` counts those of the whole scan, which share the false alarms."""

    def outlying_changes(means: Means, variance: float, least: float, fewest: int) -> np.ndarray:
        """The relative change of each mean that is significant and large enough, and 0 elsewhere."""
        least_variance = np.where(means.counts >= fewest, variance / np.maximum(means.counts, 1), np.inf)
        significant = outlying(means.signal, group, least_variance, len(means.counts) * n_volumes, group.most_lost)
        change = _relative_change(means.signal, group.filled(means.signal, significant))
        is_large = np.abs(change) > np.minimum(least * group.leeway, _ALWAYS_ENOUGH)
        return np.where(significant & is_large, change, 0)

    slices = patches.merged(slice_of)
    whole = slices.merged(np.zeros(len(slices.counts), int))
    # Whole volumes go first, since they would inflate the typical variance.
    in_whole = outlying_changes(whole, 0, _LEAST_IN_SLICE, _FEWEST_IN_SLICE)[0] != 0
    variance = _typical_variance(patches, in_whole, group)
    in_slices = outlying_changes(slices, variance, _LEAST_IN_SLICE, _FEWEST_IN_SLICE) != 0
    in_patches = outlying_changes(patches, variance, _LEAST_IN_PATCH, _FEWEST_IN_PATCH) < 0

    faulty = in_slices | in_whole  # [slices, volumes], as is `suspect`
    suspect = faulty.copy()
    failed_patches, failed_volumes = np.nonzero(in_patches)
    suspect[slice_of[failed_patches], failed_volumes] = True
    marked = np.zeros(patches.signal.shape, bool)
    for index in np.flatnonzero(suspect.any(1) & ~suspect.all(1)):
        rows = np.flatnonzero((slice_of == index) & (patches.counts > 0))
        if len(rows):
            of_slice = Means(patches.signal[rows], patches.counts[rows])
            marked[np.ix_(rows, suspect[index])] = _affected(of_slice, suspect[index], faulty[index], group, variance)
    return marked


def _affected(patches: Means, suspect: np.ndarray, faulty: np.ndarray, group: Group, variance: float) -> np.ndarray:
    """Which patches of one slice are affected in its `suspect` volumes, [patches, suspect volumes].

    In the `faulty` volumes the slice has failed as a whole, and may be too bright. In the others only some patch has.
    """
    values, counts = patches.signal, patches.counts
    faulty = faulty[suspect]
    expected = _predicted(values, suspect, group)
    noise = np.maximum(group.variance(expected), variance / counts)
    error = np.sqrt(noise[:, None] * np.diag(np.linalg.inv(group.precision[np.ix_(suspect, suspect)])))
    of_slice = _relative_change(counts @ values, counts @ expected)[suspect]
    # From here on, changes are positive in the direction of the fault.
    sign = np.where(faulty & (of_slice > 0), 1, -1)
    residual = sign * (values - expected)[:, suspect]
    change = sign * _relative_change(values, expected)[:, suspect]

    least = np.where(faulty, _LEAST_IN_SLICE, _LEAST_IN_SOUND_SLICE) * group.leeway[suspect]
    confirmed = (residual > _CONFIRMED * error) & (change > least)
    # A patch with too little signal to be confirmed goes with whichever it is nearer: the lost part, or the sound.
    depth = (change * confirmed).sum(0) / np.maximum(confirmed.sum(0), 1)
    is_deep = (confirmed.sum(0) >= _FEWEST_FOR_DEPTH) & (depth > _LEAST_IN_PATCH)
    nearer_to_lost = is_deep & (change > depth / 2)
    in_most_patches = np.quantile(change, 1 - _WIDESPREAD, axis=0)
    is_widespread = in_most_patches > _SHARE_OF_CHANGE * np.maximum(np.abs(of_slice), _LEAST_IN_SLICE)
    return confirmed | nearer_to_lost | (faulty & is_widespread)


def _typical_variance(patches: Means, lost: np.ndarray, group: Group) -> float:
    """That of a patch's mean times its count, which includes the noise that neighbours share; without `lost` volumes.

    It is the median over patches, with two upper bounds. Where most patches hold sharper detail than the directions
    resolve, the quietest bound it, as a quantile of χ². Where all hold dropouts, what is left without their worst
    volumes does.
    """
    counts = patches.counts
    full = np.flatnonzero(counts >= np.median(counts[counts > 0]))
    rows = full[:: len(full) // _NOISE_SAMPLE + 1]
    values = _predicted(patches.signal[rows], lost, group)
    variances = group.variance(values) * counts[rows]
    from_quiet = np.quantile(variances, _QUIET_SHARE) * group.dof / special.chdtri(group.dof, 1 - _QUIET_SHARE)
    typical = float(min(_MOST_OVER_QUIET * from_quiet, np.median(variances)))
    if group.is_reference:
        return typical
    _, _, peeled = group.peel(values, group.most_lost)
    return min(typical, _MOST_OVER_PEELED * float(np.median(peeled[:, -1] * counts[rows])))


def _predicted(values: np.ndarray, volumes: np.ndarray, group: Group) -> np.ndarray:
    """`values` [rows, volumes], with the marked `volumes` predicted from the others in every row."""
    return group.filled(values, np.broadcast_to(volumes, values.shape))


def _relative_change(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.divide(values - expected, expected, out=np.zeros(values.shape), where=expected > 0)


def _deepest_loss(slices: Means, groups: list[Group]) -> float:
    """The largest share of its signal that any large slice lacks in any volume."""
    signal = slices.signal[slices.counts >= max(_FEWEST_IN_SLICE, _LARGE_SLICE * slices.counts.max())]
    losses = []
    for group in groups:
        values = signal[:, group.volumes]
        left_out = values - values @ group.precision / np.diag(group.precision)
        losses.append(-_relative_change(values, left_out).min(initial=0))
    return float(max(losses))
