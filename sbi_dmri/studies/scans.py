"""What a study keeps of each scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class ScanRegions:
    """One scan's regions, as `RegionFile` describes them. Each array but `statistics` and `fluid` is [regions, ...].

    Attributes:
        places: of each label in those arrays.
        means, covariances: of the posterior of each region's mean.
        noise, systematic: the covariances of the `amplitudes`, or only their traces, to save memory.
    """

    places: dict[int, int]
    statistics: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    systematic: np.ndarray
    slopes: np.ndarray
    gradients: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    misfit: np.ndarray
    voxels: np.ndarray
    sizes: np.ndarray
    unexplained: np.ndarray
    sensitivities: np.ndarray
    fluid: np.ndarray

    @property
    def shells(self) -> np.ndarray:
        """A row for each shell: b, shape, δ, Δ, echo time and volumes."""
        degrees = self.statistics[:, 0]
        return self.statistics[degrees == 0, 1:]

    @property
    def has_sensitivities(self) -> bool:
        """Files of release 0.2 have none, and do not count the voxels that were left out."""
        return bool(self.sensitivities.any())

    def is_misfit(self, label: int) -> bool:
        return label in self.places and bool(self.misfit[self.places[label]])


@dataclass(frozen=True)
class ErrorCovariances:
    """Those of one region in the scans of one protocol. They differ only in size: scan i has `sizes[i] * mean`."""

    mean: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, scans: Sequence[ScanRegions], label: int, kind: Literal["noise", "systematic"]) -> "ErrorCovariances":
        """Their shape is from those scans that have kept the whole matrix. Failing any, it is the identity's."""
        stored = [getattr(scan, kind)[scan.places[label]] for scan in scans]
        traces = np.array([np.trace(entry) if entry.ndim else entry for entry in stored], float)
        matrices = [entry for entry in stored if entry.ndim]
        shape = np.mean(matrices, 0, dtype=float) if matrices else np.eye(scans[0].amplitudes.shape[1])
        return cls(shape * traces.mean() / np.trace(shape), traces / traces.mean())

    def through(self, matrix: np.ndarray) -> "ErrorCovariances":
        """Those of `matrix` times the errors."""
        return ErrorCovariances(matrix @ self.mean @ matrix.T, self.sizes)


def stacked(scans: Sequence[ScanRegions], label: int, name: str) -> np.ndarray:
    """One region's part of the array `name` in each of the scans, [scans, ...]."""
    return np.array([getattr(scan, name)[scan.places[label]] for scan in scans], float)
