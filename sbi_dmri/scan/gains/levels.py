"""The level of each volume: ln of its mean over voxels, relative to b = 0."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.robust import robust_spread

# All judgement.
_JITTER = 0.002  # in ln signal: how much a b = 0 level varies between volumes, however many voxels there are
_UNSTEADY = 5  # robust standard deviations, by which a voxel's references vary more than most voxels' do
_BLANK = 1e-3  # of S₀; a volume with a lower mean has no level


@dataclass(frozen=True, eq=False)
class Levels:
    """`values` and the least standard deviation of each, `scatter`, are [volumes]. A missing value is NaN."""

    values: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, signal: np.ndarray, protocol: Protocol) -> "Levels":
        """y_t = ln(Σ_v w_v S_vt / Σ_v w_v S₀_v), from `signal` [voxels, volumes] at one echo time.

        The weights w let bright voxels count no more than typical ones.
        """
        references = signal[:, protocol.is_b0].astype(float)
        s0 = references.mean(1)
        weights = 1 / np.maximum(s0, np.median(s0))
        noise = 0.0
        if references.shape[1] > 1:
            # Pulsation, motion at edges and lost slices change some voxels, whereas a gain changes all.
            departures = references / s0[:, None]
            departures -= np.median(departures, 0)
            worst = np.abs(departures).max(1) * s0 * weights
            steady = worst <= np.median(worst) + _UNSTEADY * robust_spread(worst) + 1e-6
            weights = weights * steady
            noise = robust_spread(np.diff(departures[steady])) / np.sqrt(2 * steady.sum())
        means = weights @ signal / (weights @ s0)
        present = means > _BLANK
        means = np.where(present, means, 1)
        # Weak volumes are swayed more by motion, and follow a gain less near the noise floor.
        attenuation = means.clip(max=1)
        scatter = np.hypot(_JITTER / np.sqrt(attenuation), noise / attenuation)
        return cls(np.where(present, np.log(means), np.nan), scatter)

    def without(self, volumes: np.ndarray) -> "Levels":
        return Levels(np.where(volumes, np.nan, self.values), self.scatter)

    def __sub__(self, other: "Levels") -> "Levels":
        return Levels(self.values - other.values, np.hypot(self.scatter, other.scatter))
