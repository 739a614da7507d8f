"""The voxels of a mask that hold only noise.

In air all volumes are alike, whatever the kind of noise; in tissue the same ones are bright in every voxel. Which
those are is learned from the brightest voxels, and not from the table, which may be in the wrong order.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from sbi_dmri.findings import note
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.mask.automatic import unenclosed
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.signal import blocks
from sbi_dmri.scan.status import Status

_FAINT = 0.35  # the contrast of tissue at an SNR of 1; at the lowest that is fitted it is above 1
_UNEVEN = 0.8  # of its scatter; no two volumes of air are brighter than the others by so much
_LONE_EXCESS = 1.5  # of its scatter; but one may be, by so much
_STEADIEST = 15  # level over scatter; the floor of 32 coils has 11
_DARKER = 0.75  # air's level over that of the brightest tissue, at most
_MOSTLY_BLANK = 0.1  # of the mask; fewer voxels of zeros are holes in the tissue
_FEWEST = 20  # voxels that are judged together


@dataclass(frozen=True)
class _Gauge:
    """A voxel's contrast: by how many standard deviations its brightest volumes exceed its mean.

    It is max_k (w_k·S / sd(S) − a_k), for `weights` [k, volumes] and `allowances` [k].
    """

    weights: np.ndarray
    allowances: np.ndarray

    @classmethod
    def of(cls, profile: np.ndarray) -> "_Gauge":
        """For the centred profile p of tissue over the volumes, w = q max(p) / q·p, with q = p.

        In real air a lone b = 0 can be twice as bright as the rest. Where the shells tell enough, that is allowed
        for, and a second q does without it. The first is still needed for fluid, which shows nowhere else.
        """
        weights = profile * profile.max() / (profile @ profile)
        capped = np.minimum(profile, np.sort(profile)[-2])
        capped -= capped.mean()
        if not 0.3 < capped @ capped / (profile @ profile) < 0.99:
            return cls(weights[None], np.zeros(1))
        others = capped * profile.max() / (capped @ profile)
        return cls(np.stack([weights, others]), np.array([_LONE_EXCESS * weights.max(), 0]))

    @property
    def deviation(self) -> float:
        """That of one voxel's contrast, where its volumes are exchangeable."""
        return float(np.linalg.norm(self.weights, axis=1).max())

    def measure(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each voxel's level √⟨S²⟩, and its contrast, which is infinite if it is too steady to be noise."""
        count = signal.shape[1]
        with np.errstate(all="ignore"):
            power = np.einsum("vj,vj->v", signal, signal) / count
            sums = np.vstack([np.full(count, 1 / count), self.weights]).astype(signal.dtype) @ signal.T
            level, scatter = np.sqrt(power), np.sqrt(power - sums[0] ** 2)
            contrast = np.where(level > 0, (sums[1:] / scatter - self.allowances[:, None]).max(0), 0)
            return level, np.where(level <= _STEADIEST * scatter, contrast, np.inf)


@dataclass(frozen=True)
class _Air:
    """It has this `contrast` on average, and reaches up to `level`."""

    gauge: _Gauge
    contrast: float
    level: float


def mark_background(scan: Scan, settings: Settings) -> Scan:
    """So that no later stage judges the scan by its air."""
    background = _blank(scan)
    rows = np.flatnonzero((scan.status != Status.NOT_FINITE) & ~background)
    if air := _find_air(scan.signal[rows[:: len(rows) // SAMPLE + 1]].astype(float)):
        background |= _is_air(scan, air) & (scan.status != Status.NOT_FINITE)
        background = unenclosed(background, scan.mask)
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
    return blank & (blank.mean() >= _MOSTLY_BLANK)


def _find_air(sample: np.ndarray) -> _Air | None:
    """The darkest voxels of `sample` [voxels, volumes], for as long as they have no contrast on average.

    The level does not depend on the order of the volumes, so choosing air by it leaves its contrast at zero.
    """
    if len(sample) < 2 * _FEWEST:
        return None
    brightness = np.linalg.norm(np.sort(np.abs(sample))[:, :-2], axis=1)  # which no spike moves
    bright = brightness > 0.7 * np.sort(brightness)[-5]
    if not bright.any():
        return None
    profile = np.median(sample[bright] / brightness[bright, None], 0)
    profile -= (mean := profile.mean())
    if profile.max() <= 0.05 * abs(mean):
        return None
    gauge = _Gauge.of(profile)
    level, contrast = gauge.measure(sample)
    ceiling, order = _DARKER * np.median(level[bright]), np.argsort(level)
    groups = []
    for group in np.array_split(order, min(len(order) // _FEWEST, 100)):
        chance = 3.5 * gauge.deviation / np.sqrt(len(group))
        if np.median(level[group]) > ceiling or abs(np.median(contrast[group])) > _FAINT + chance:
            break
        groups.append(group)
    if not groups:
        return None
    air = np.concatenate(groups)
    air = air[np.isfinite(contrast[air]) & (level[air] > 0)]
    if len(air) < _FEWEST / 2 or abs(contrast[air].mean()) > _FAINT:
        return None
    volumes = (sample[air] / sample[air].std(1, keepdims=True)).mean(0)
    if np.sort(volumes)[-2] - np.median(volumes) > _UNEVEN + 3 / np.sqrt(len(air)):
        return None
    low, middle, high = np.percentile(np.log(level[air]), [16, 50, 84])
    return _Air(gauge, float(contrast[air].mean()), min(float(np.exp(middle + 2.5 * (high - low))), ceiling))


def _is_air(scan: Scan, air: _Air) -> np.ndarray:
    """Those as dark as air that have no contrast, either alone or together with their dark neighbours."""
    level, contrast = np.empty((2, len(scan.status)), np.float32)
    for rows in blocks(np.arange(len(level)), 512):
        level[rows], contrast[rows] = air.gauge.measure(scan.signal[rows])
    dark = (level < 1.2 * air.level) & np.isfinite(contrast)
    if not dark.any():
        return dark
    pooled, count = _pooled(contrast, level, dark, scan.mask)
    chance = 4 * air.gauge.deviation / np.sqrt(count)
    # One that looks like tissue by itself is kept on less evidence, as at the edge of a dim region.
    strict = np.minimum(_FAINT, max(air.contrast, 0) + _FAINT / 4 + chance)
    limit = np.where(contrast < 1.5 * air.gauge.deviation, _FAINT + chance, strict)
    return (level < air.level) & (contrast < _FAINT + 5 * air.gauge.deviation) & (pooled < limit)


def _pooled(contrast: np.ndarray, level: np.ndarray, dark: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mean contrast of the `dark` voxels around each, and their number. In a table, those of like level."""
    values, counted = np.where(dark, contrast, np.float32(0)), dark.astype(np.float32)
    sums = np.empty((2, len(level)), np.float32)
    if is_table(mask.shape):
        order = np.argsort(level)
        sums[:, order] = 49 * ndimage.uniform_filter1d(np.stack([values, counted])[:, order], 49, mode="constant")
    else:
        width = 7 if sum(size > 2 for size in mask.shape) < 3 else 5
        window = [width if size > 1 else 1 for size in mask.shape]
        for row, summed in zip(sums, (values, counted), strict=True):
            grid = np.zeros(mask.shape, np.float32)
            grid[mask] = summed
            row[:] = ndimage.uniform_filter(grid, window, output=grid, mode="constant")[mask] * np.prod(window)
    sums[1] = np.maximum(sums[1], 1)
    sums[0] /= sums[1]
    return sums
