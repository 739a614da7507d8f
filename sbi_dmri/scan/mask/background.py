"""The voxels of a mask that hold only noise.

A sample of the voxels shows whether the mask holds air, and how bright that is. Each voxel as dark as that is then
tested for contrast (see `contrast.py`). The null hypothesis is air, with a contrast of at most `_FAINT`, and the limits
lie some standard errors above that. Their one-sided levels are given for normal errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sbi_dmri.findings import note
from sbi_dmri.scan.grids import SMALLEST_IMAGE, border, is_table
from sbi_dmri.scan.mask.contrast import Contrast
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.signal import blocks, thinned
from sbi_dmri.scan.status import Status

_FAINT = 0.35  # the contrast of tissue at an SNR of 1; at the lowest that is fitted it is above 1
_MOSTLY_BLANK = 0.1  # of the mask; fewer voxels of zeros are holes in the tissue; judgement

# Learning what tissue and air look like. All are judgement.
_SPIKED_VOLUMES = 2  # a voxel's brightest samples, which do not count towards its brightness
_SPIKED_VOXELS = 4  # the brightest voxels, which do not set the scale of brightness
_BRIGHT = 0.7  # of that scale; what is brighter is surely tissue
_FLAT = 0.05  # of the profile's mean; one whose peak stands out less has no contrast to match
_DARKER = 0.75  # air's level over that of bright tissue, at most
_GROUP = 20  # voxels that are judged together, at the least
_MOST_GROUPS = 100
_GROUP_Z = 3.5  # standard errors of a mean, which are 2.8 of a group's median: a level of 0.3%
_UNEVEN = 0.8  # standard deviations; no two volumes of air are brighter than the others by so much
_UNEVEN_Z = 3  # standard errors: a level of 0.1% for each volume
_LEVEL_REACH = 5  # standard deviations of ln level above air's median, up to which a voxel may be air

# Testing each voxel. All are judgement.
_NEARLY_AS_DARK = 1.2  # times air's highest level; such voxels count as neighbours
_VOXEL_Z = 5  # standard errors of its own contrast: a level of 3e-7
_POOLED_Z = 4  # standard errors of its neighbourhood's contrast: a level of 3e-5
_SUSPECT_Z = 1.5  # standard errors above 0, from which a voxel looks like tissue by itself; 7% of air does
_SUSPECT_MARGIN = _FAINT / 4  # above air's measured contrast, for the neighbourhood of such a voxel
_WINDOW_IN_VOLUME = 5  # voxels across
_WINDOW_IN_SLICE = 7
_WINDOW_IN_TABLE = 49


@dataclass(frozen=True)
class _Air:
    """What a scan's air is like, by a `statistic` that is matched to its tissue."""

    statistic: Contrast
    mean_contrast: float
    highest_level: float


def mark_background(scan: Scan, settings: Settings) -> Scan:
    """So that no later stage judges the scan by its air."""
    finite = scan.status != Status.NOT_FINITE
    background = _blank(scan)
    sample = scan.signal[thinned(np.flatnonzero(finite & ~background), SAMPLE)]
    if air := _find_air(sample.astype(float)):
        background |= _is_air(scan, air) & finite
        background = _unenclosed(background, scan.mask)
    if not background.any() or not (scan.usable & ~background).any():
        return scan
    count = int(background.sum())
    message = (
        f"{count} of the mask's {len(background)} voxels are background, without signal. They are not fitted "
        f"(status {Status.NO_SIGNAL:d}), and the scan is judged without them."
    )
    finding = note("background_in_mask", message, {"voxels": count, "share": count / len(background)})
    return scan.excluding(background, Status.NO_SIGNAL).having(finding, background=background)


def _blank(scan: Scan) -> np.ndarray:
    """The zeros around an object that has been cut out."""
    blank = np.zeros(len(scan.status), bool)
    for rows in blocks(np.flatnonzero(scan.status == Status.NO_SIGNAL)):
        blank[rows] = ~scan.signal[rows].any(1)
    return blank if blank.mean() >= _MOSTLY_BLANK else np.zeros_like(blank)


def _find_air(sample: np.ndarray) -> _Air | None:
    """From the darkest voxels of `sample` [voxels, volumes]; None if even those have contrast.

    Which volumes are bright in tissue is learned from the brightest voxels, since the table may be in the wrong order.
    """
    if len(sample) < 2 * _GROUP:
        return None
    brightness = np.linalg.norm(np.sort(np.abs(sample))[:, :-_SPIKED_VOLUMES], axis=1)
    tissue = brightness > _BRIGHT * np.sort(brightness)[-1 - _SPIKED_VOXELS]
    if not tissue.any():
        return None
    profile = np.median(sample[tissue] / brightness[tissue, None], 0)
    if profile.max() - profile.mean() <= _FLAT * abs(profile.mean()):
        return None
    statistic = Contrast.matching(profile - profile.mean())
    level, contrast = statistic.measure(sample)
    ceiling = _DARKER * np.median(level[tissue])

    air = _darkest_without_contrast(level, contrast, statistic.null_sd, ceiling)
    air = air[np.isfinite(contrast[air]) & (level[air] > 0)]
    if len(air) < _GROUP / 2 or abs(contrast[air].mean()) > _FAINT or _volumes_differ(sample[air]):
        return None
    one_sd_below, median, one_sd_above = np.percentile(np.log(level[air]), [16, 50, 84])
    highest_level = float(np.exp(median + _LEVEL_REACH * (one_sd_above - one_sd_below) / 2))
    return _Air(statistic, float(contrast[air].mean()), min(highest_level, ceiling))


def _darkest_without_contrast(level: np.ndarray, contrast: np.ndarray, null_sd: float, ceiling: float) -> np.ndarray:
    """The voxels by rising level, up to the first group that has contrast or is above the `ceiling`.

    The level does not depend on the order of the volumes, so choosing air by it leaves its contrast at zero.
    """
    order = np.argsort(level)
    count = 0
    for group in np.array_split(order, min(len(order) // _GROUP, _MOST_GROUPS)):
        limit = _FAINT + _GROUP_Z * null_sd / np.sqrt(len(group))
        if np.median(level[group]) > ceiling or abs(np.median(contrast[group])) > limit:
            break
        count += len(group)
    return order[:count]


def _volumes_differ(signal: np.ndarray) -> bool:
    """Whether two or more volumes stand out in `signal` [voxels, volumes], as in dark tissue of another profile."""
    means = (signal / signal.std(1, keepdims=True)).mean(0)
    return np.sort(means)[-2] - np.median(means) > _UNEVEN + _UNEVEN_Z / np.sqrt(len(signal))


def _is_air(scan: Scan, air: _Air) -> np.ndarray:
    """The voxels as dark as air that have no contrast, either alone or together with their dark neighbours."""
    level, contrast = np.empty((2, len(scan.status)), np.float32)
    for rows in blocks(np.arange(len(level)), 512):
        level[rows], contrast[rows] = air.statistic.measure(scan.signal[rows])
    dark = (level < _NEARLY_AS_DARK * air.highest_level) & np.isfinite(contrast)
    neighbours = np.maximum(_window_sums(dark.astype(np.float32), level, scan.mask), 1)
    pooled = _window_sums(np.where(dark, contrast, np.float32(0)), level, scan.mask) / neighbours

    null_sd = air.statistic.null_sd
    chance = _POOLED_Z * null_sd / np.sqrt(neighbours)
    # A voxel that looks like tissue by itself is kept on less evidence, as at the edge of a dim region.
    suspect_limit = np.minimum(_FAINT, max(air.mean_contrast, 0) + _SUSPECT_MARGIN + chance)
    pooled_limit = np.where(contrast < _SUSPECT_Z * null_sd, _FAINT + chance, suspect_limit)
    return (level < air.highest_level) & (contrast < _FAINT + _VOXEL_Z * null_sd) & (pooled < pooled_limit)


def _window_sums(values: np.ndarray, level: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The sum of `values` [voxels in `mask`] around each voxel. In a table, neighbours are those of like `level`."""
    if is_table(mask.shape):
        order = np.argsort(level)
        sums = np.empty_like(values)
        sums[order] = _WINDOW_IN_TABLE * ndimage.uniform_filter1d(values[order], _WINDOW_IN_TABLE, mode="constant")
        return sums
    is_volume = sum(size > 2 for size in mask.shape) >= 3
    width = _WINDOW_IN_VOLUME if is_volume else _WINDOW_IN_SLICE
    window = [width if size > 1 else 1 for size in mask.shape]
    grid = np.zeros(mask.shape, np.float32)
    grid[mask] = values
    return ndimage.uniform_filter(grid, window, output=grid, mode="constant")[mask] * int(np.prod(window))


def _unenclosed(voxels: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Those of `voxels` [voxels in `mask`] that reach the sides of the image. A void in tissue is a loss, not air."""
    if is_table(mask.shape):
        return voxels
    outside = ~mask
    outside[mask] = voxels
    labels, _ = ndimage.label(outside)
    least_width = min(SMALLEST_IMAGE, sorted(mask.shape)[-2])  # the faces of a thin slab are not its sides
    at_sides = border(labels, [axis for axis, size in enumerate(mask.shape) if size >= least_width])
    return voxels & np.isin(labels[mask], np.unique(at_sides))
