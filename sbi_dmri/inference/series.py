"""Images too large to hold, which are read a volume at a time."""

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike


@runtime_checkable
class Series(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """[..., volumes]."""

    def volumes(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        """Those marked in `wanted`, in order."""

    def gather(self, mask: np.ndarray) -> np.ndarray:
        """A new float32 array [voxels in C order, volumes]."""


class _InMemory:
    def __init__(self, signal: np.ndarray) -> None:
        self._signal, self.shape = signal, signal.shape

    def volumes(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        return (self._signal[..., volume] for volume in np.flatnonzero(wanted))

    def gather(self, mask: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(self._signal[mask], np.float32)


def as_series(image: ArrayLike | Series) -> Series:
    """A single voxel becomes a table of one."""
    return image if isinstance(image, Series) else _InMemory(np.atleast_2d(image))
