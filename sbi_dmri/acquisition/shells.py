"""Grouping volumes into shells, although scanners jitter their b-values."""

from dataclasses import dataclass

import numpy as np

GAP = (0.03, 0.04)  # neighbouring b-values further apart (ms/µm², relative) start a new shell
SPREAD = 0.12  # the widest shell, relative to its b; stops a continuum chaining into one shell


@dataclass(frozen=True, eq=False)
class Shell:
    """Volumes that differ only in direction. `b` is their mean, in ms/µm²; times are in ms."""

    b: float
    bshape: float
    small_delta: float | None
    big_delta: float | None
    te: float | None
    volumes: np.ndarray

    def __len__(self) -> int:
        return len(self.volumes)

    @property
    def bval(self) -> float:
        """b in s/mm²."""
        return round(1000 * self.b, 2)


def cluster(values: np.ndarray, gap: tuple[float, float] = GAP, spread: float = SPREAD) -> list[np.ndarray]:
    """Indices of each group of nearly equal positive values, in rising order of value."""
    groups, pending = [], [np.argsort(values, kind="stable")]
    while pending:
        group = pending.pop()
        ordered = values[group]
        gaps = np.diff(ordered) / np.maximum(gap[0], gap[1] * ordered[1:])
        too_wide = np.ptp(ordered) > max(2 * gap[0], spread * ordered.mean())
        if too_wide or (gaps > 1).any():
            cut = int(np.argmax(gaps)) + 1
            pending += [group[cut:], group[:cut]]
        else:
            groups.append(np.sort(group))
    return groups
