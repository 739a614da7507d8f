"""Images too large to hold, which are read a volume at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri._runtime.cores import side_by_side

_AT_ONCE = 2048  # voxels that a thread copies


@dataclass(frozen=True, eq=False)
class Run:
    """One file, and the places of its volumes in the series."""

    name: str
    volumes: np.ndarray


@runtime_checkable
class Series(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """[..., volumes]."""

    @property
    def runs(self) -> Sequence[Run]:
        """The files that it was joined from; none for an array."""

    @property
    def to_steps(self) -> np.ndarray | None:
        """The 3×3 that takes b-vectors to steps in voxel indices; None for an array, or if their frame is unknown."""

    def volumes(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """Those marked in `wanted`, in order."""

    def gather(self, mask: np.ndarray) -> np.ndarray:
        """A new float32 array [voxels in C order, volumes]."""


class _InMemory:
    runs = ()
    to_steps = None

    def __init__(self, signal: np.ndarray) -> None:
        self._signal = signal
        self.shape = signal.shape

    def volumes(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        return (self._signal[..., volume] for volume in np.flatnonzero(wanted))

    def gather(self, mask: np.ndarray) -> np.ndarray:
        places = np.nonzero(mask)
        rows = np.empty((len(places[0]), self.shape[-1]), np.float32)

        def copy(start: int) -> None:
            part = slice(start, start + _AT_ONCE)
            with np.errstate(over="ignore"):
                rows[part] = self._signal[tuple(axis[part] for axis in places)]

        side_by_side(copy, range(0, len(rows), _AT_ONCE))
        return rows


def as_series(image: ArrayLike | Series) -> Series:
    """A single voxel becomes a table of one."""
    return image if isinstance(image, Series) else _InMemory(np.atleast_2d(image))


def mean_images(series: Series, *groups: np.ndarray) -> list[np.ndarray]:
    """The mean of each group of volumes, in one pass. A sample that is not finite counts as 0."""
    wanted = np.any(groups, 0)
    totals = [np.zeros(series.shape[:-1], order="F") for _ in groups]
    for index, volume in zip(np.flatnonzero(wanted), series.volumes(wanted), strict=True):
        finite = np.where(np.isfinite(volume), volume, 0)
        for total, group in zip(totals, groups, strict=True):
            if group[index]:
                total += finite
    return [total / group.sum() for total, group in zip(totals, groups, strict=True)]
