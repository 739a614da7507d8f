"""Grouping volumes into shells, although scanners jitter their b-values."""

from dataclasses import dataclass

import numpy as np

# All judgement.
GAP = (0.03, 0.04)  # neighbouring b-values further apart (ms/µm², relative) start a new shell
SPREAD = 0.12  # the widest shell, relative to its b; stops a continuum chaining into one shell
_TIME_GAP = (0.01, 0.005)  # the same for timings (ms, relative)
_TIME_SPREAD = 0.01
LEAST_LINEAR = 0.95  # the β from which an encoding counts as linear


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

    @property
    def is_linear(self) -> bool:
        return self.bshape >= LEAST_LINEAR


def cluster(values: np.ndarray, gap: tuple[float, float] = GAP, spread: float = SPREAD) -> list[np.ndarray]:
    """Indices of each group of nearly equal positive values, in rising order of value.

    A group is cut at its widest gap until no gap exceeds `gap` (absolute, relative), and its range is within `spread`.
    """
    absolute, relative = gap
    groups = []
    pending = [np.argsort(values, kind="stable")]
    while pending:
        group = pending.pop()
        ordered = values[group]
        gaps = np.diff(ordered) / np.maximum(absolute, relative * ordered[1:])
        too_wide = np.ptp(ordered) > max(2 * absolute, spread * ordered.mean())
        if too_wide or (gaps > 1).any():
            cut = int(np.argmax(gaps)) + 1
            pending += [group[cut:], group[:cut]]
        else:
            groups.append(np.sort(group))
    return groups


def split_by_time(members: np.ndarray, times: np.ndarray | None) -> list[np.ndarray]:
    """`members`, which index `times` in ms, in groups of one time each, rising."""
    if times is None:
        return [members]
    return [members[part] for part in cluster(times[members], _TIME_GAP, _TIME_SPREAD)]
