"""The masked signal as it was read, and the corrections that are applied whenever rows of it are taken."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Correction(Protocol):
    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        """Change `block` [rows, volumes] in place."""


@dataclass(frozen=True, eq=False)
class VolumeGains:
    """Each volume is divided by its gain, [volumes]."""

    gains: np.ndarray

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        block /= self.gains.astype(np.float32)


@dataclass(frozen=True, eq=False)
class Replacements:
    """Samples that are set aside, and the values that stand in for them.

    Those of voxel i are the entries `starts[i]` to `starts[i + 1]` of `volumes` and `values`.
    """

    starts: np.ndarray
    volumes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, volumes: np.ndarray, values: np.ndarray, n_voxels: int) -> "Replacements":
        order = np.argsort(rows, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=n_voxels))])
        return cls(starts, volumes[order].astype(np.int16), values[order].astype(np.float32))

    def entries(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each sample of these voxels: its place in `rows`, and in `volumes` and `values`."""
        counts = self.starts[rows + 1] - self.starts[rows]
        places = np.repeat(np.arange(len(rows)), counts)
        offsets = self.starts[rows + 1] - np.cumsum(counts)  # from a voxel's place in the result to its entries
        return places, np.arange(len(places)) + offsets[places]

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.starts)

    @property
    def rows(self) -> np.ndarray:
        """The voxel of each sample."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), self.counts)

    def joined(self, other: "Replacements | None") -> "Replacements":
        """With those of `other` that are not among them."""
        if other is None:
            return self
        new = ~np.isin(other._keys(), self._keys())
        return Replacements.of(
            np.concatenate([self.rows, other.rows[new]]),
            np.concatenate([self.volumes, other.volumes[new]]),
            np.concatenate([self.values, other.values[new]]),
            len(self.counts),
        )

    def marked(self, rows: np.ndarray, n_volumes: int) -> np.ndarray:
        """Which samples of these voxels are set aside, [rows, volumes]."""
        places, entries = self.entries(rows)
        marked = np.zeros((len(rows), n_volumes), bool)
        marked[places, self.volumes[entries]] = True
        return marked

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        places, entries = self.entries(rows)
        block[places, self.volumes[entries]] = self.values[entries]

    def _keys(self) -> np.ndarray:
        """One number for each sample: its voxel, with its volume in the lowest 16 bits."""
        return self.rows.astype(np.int64) << 16 | self.volumes


@dataclass(frozen=True, eq=False)
class Signal:
    """[voxels, volumes] in float32. A stage adds a correction and shares `raw`, so a brain is never held twice."""

    raw: np.ndarray
    corrections: tuple[Correction, ...] = ()

    def __post_init__(self) -> None:
        self.raw.flags.writeable = False

    def __len__(self) -> int:
        return len(self.raw)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """A new array of the corrected signal, for an array of row numbers."""
        block = self.raw.take(rows, 0)
        for correction in self.corrections:
            correction.apply(block, rows)
        return block

    def corrected(self, *corrections: Correction) -> "Signal":
        return Signal(self.raw, (*self.corrections, *corrections))

    def set_aside(self, rows: np.ndarray) -> np.ndarray | None:
        """Which samples of these voxels are stand-ins, [rows, volumes]; None if the whole scan has none."""
        steps = [step for step in self.corrections if isinstance(step, Replacements)]
        return np.any([step.marked(rows, self.raw.shape[1]) for step in steps], 0) if steps else None

    @property
    def gains(self) -> np.ndarray:
        """What each volume is divided by in all, which holds outside the mask too."""
        factors = [step.gains for step in self.corrections if isinstance(step, VolumeGains)]
        return np.prod([np.ones(self.raw.shape[1]), *factors], 0)


def blocks(rows: np.ndarray, size: int = 1024) -> list[np.ndarray]:
    """`rows` in parts that stay in the processor's cache."""
    return np.array_split(rows, len(rows) // size + 1)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Every n-th of `rows`, so that at `most` so many are left."""
    return rows[:: len(rows) // most + 1]
