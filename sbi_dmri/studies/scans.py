"""What a study keeps of each scan, and which scans share a protocol."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# By what share two scans' shells may differ and still measure the same: degree, b, shape, δ, Δ, echo time, volumes.
_ALIKE = np.array([0, 0.015, 0.03, 0.02, 0.02, 0.02, 0.25])


@dataclass(frozen=True)
class ScanRegions:
    """One scan's regions, as in regions.npz. Each array is [regions, ...].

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


def protocol_of(statistics: np.ndarray, known: list[np.ndarray]) -> int:
    """Its index among the `known` protocols, to which it is added if it is new."""
    for index, other in enumerate(known):
        if other.shape == statistics.shape:
            # Many scans do not record their timings, and are not to be set apart for that.
            apart = np.abs(statistics - other) > _ALIKE * np.maximum(np.abs(statistics), np.abs(other))
            if not apart.any():
                known[index] = np.where(np.isnan(other), statistics, other)
                return index
    known.append(statistics)
    return len(known) - 1


def stacked(scans: Sequence[ScanRegions], label: int, name: str) -> np.ndarray:
    return np.array([getattr(scan, name)[scan.places[label]] for scan in scans], float)


def traces(scans: Sequence[ScanRegions], label: int, name: str) -> np.ndarray:
    entries = (getattr(scan, name)[scan.places[label]] for scan in scans)
    return np.array([np.trace(x) if x.ndim else x for x in entries], float)


def mean_covariance(scans: Sequence[ScanRegions], label: int, name: str) -> np.ndarray:
    """From those scans that have kept the whole of it, at the mean size of all; failing any, it is round."""
    size = traces(scans, label, name).mean()
    whole = [x for scan in scans if (x := getattr(scan, name)[scan.places[label]]).ndim]
    shape = np.mean(whole, 0, dtype=float) if whole else np.eye(scans[0].amplitudes.shape[1])
    return shape * size / np.trace(shape)
