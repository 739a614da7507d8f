"""Single samples that are far from what their voxel's other volumes predict."""

import numpy as np

from sbi_dmri.scan.interpolation import Group
from sbi_dmri.scan.outliers.esd import outlying, standardised_residuals
from sbi_dmri.scan.scan import Scan

# All judgement.
_LEAST_WILD = 0.2  # of S₀; one sample that is nearer than this moves no map
_REFERENCE_RANGE = (0.2, 2.0)  # times the other references; fluid pulsates within that
_MOST_WILD = 3  # samples of one voxel in a group
_NOISE_SAMPLE = 1000  # voxels
_SCREEN_SIGMAS = 5  # a voxel is tested if a residual exceeds both so many σ,
_SCREEN_SHARE = _LEAST_WILD / 4  # and this share of S₀


class WildSamples:
    """The search for them in blocks [voxels, all volumes] of one scan."""

    def __init__(self, scan: Scan, groups: list[Group]) -> None:
        self._groups = groups
        self._tests = scan.signal.raw.size
        sample = scan.signal[scan.sample(_NOISE_SAMPLE)].astype(float)
        variances = np.array([np.median(group.variance(sample[:, group.volumes])) for group in groups])
        # Each group has at least the median group's, since a few references say little.
        self._variances = np.maximum(variances, np.median(variances))

    def screen(self, block: np.ndarray, s0: np.ndarray) -> np.ndarray:
        """Which voxels may hold one. This is quick, and passes few sound voxels."""
        suspect = np.zeros(len(block), bool)
        for group, variance in zip(self._groups, self._variances, strict=True):
            residuals = standardised_residuals(group).astype(np.float32).T @ block.take(group.volumes, 1).T
            largest = np.abs(residuals, out=residuals).max(0)
            suspect |= largest > np.maximum(_SCREEN_SIGMAS * np.sqrt(variance), _SCREEN_SHARE * s0)
        return suspect

    def find(self, block: np.ndarray) -> np.ndarray:
        """Which samples are both significant and far off."""
        wild = np.zeros(block.shape, bool)
        brightest = np.zeros((len(block), 1))  # an S₀ without the wild samples, since references come first
        for group, variance in zip(self._groups, self._variances, strict=True):
            values = block[:, group.volumes].astype(float)
            most = min(_MOST_WILD, len(group.volumes) // 2)
            marked = outlying(values, group, np.full(len(block), variance), self._tests, most)
            expected = group.filled(values, marked)
            brightest = np.maximum(brightest, expected.max(1, keepdims=True))
            if group.is_reference:
                low, high = _REFERENCE_RANGE
                marked &= (values < low * expected) | (values > high * expected)
            wild[:, group.volumes] = marked & (np.abs(values - expected) > _LEAST_WILD * brightest)
        return wild
