"""What a scanner and a session allow, and the protocols within that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_dmri.acquisition.directions import spread_shells
from sbi_dmri.acquisition.protocol import GAMMA, Protocol
from sbi_dmri.acquisition.shared_s0 import SharedS0
from sbi_dmri.errors import InputError

# All judgement.
LOWEST_B = 0.2  # ms/µm², of a shell
FEWEST_DIRECTIONS = 6  # in a shell
REFOCUSING = 6.0  # ms between the two pulses of a pair
READOUT = 20.0  # ms of TE beyond the encoding
REFERENCE_TE = 80.0  # ms; where an SNR that depends on TE is quoted
USUAL_T2 = 70.0  # ms, of white matter
ECHO_TIMES = 3  # how many a protocol for T2 may have
_LEAST_TE_RANGE = 5  # ms, between its first and its last
_LEAST_HIGHEST_B = 0.5  # ms/µm², that a budget must reach
_MOST_VOLUMES = 2000
_SAME_SHELL = (0.06, 0.1)  # b-values nearer than this (ms/µm², relative) are merged


@dataclass(frozen=True)
class Budget:
    """b is in ms/µm², times are in ms, and `gradient` in mT/m. `volumes` includes those at b = 0."""

    volumes: int
    highest_b: float
    gradient: float | None = None
    shapes: tuple[float, ...] = (1.0,)
    small_delta: tuple[float, float] = (4.0, 30.0)
    big_delta: tuple[float, float] = (10.0, 60.0)
    te: tuple[float, float] = (60.0, 150.0)

    def __post_init__(self) -> None:
        if not 2 * FEWEST_DIRECTIONS < self.volumes <= _MOST_VOLUMES:
            raise InputError(f"--volumes is {self.volumes}. Give {2 * FEWEST_DIRECTIONS + 1} to {_MOST_VOLUMES}.")
        if not all(-0.5 <= shape <= 1 for shape in self.shapes):
            raise InputError("--shapes must lie from −0.5 to 1. Use 1 for linear, −0.5 planar and 0 spherical.")
        (short, long), (near, far) = self.small_delta, self.big_delta
        if not (0.5 <= short <= long <= 100 and short + REFOCUSING <= far <= 1000 and 0 < near <= far):
            raise InputError(f"δ {short:g}–{long:g} and Δ {near:g}–{far:g} will not do. Give ms, with Δ ≥ δ + 6.")
        if not 10 <= self.te[0] < self.te[1] - _LEAST_TE_RANGE <= 500:
            raise InputError(
                f"The echo times {self.te[0]:g}–{self.te[1]:g} will not do. Give a range in ms, from 10 up."
            )
        if not (self.highest_b >= _LEAST_HIGHEST_B and (self.gradient is None or self.gradient > 0)):
            raise InputError("--max-b must be 500 s/mm² or more, and --max-gradient positive, in mT/m.")
        if self.reach(min(long, far - REFOCUSING), far) < _LEAST_HIGHEST_B:
            raise InputError(f"{self.gradient:g} mT/m cannot reach b = 500 with these pulses. Allow longer ones.")

    def reach(self, small: Any, big: Any) -> Any:
        """The highest b of one pair of pulses: (γGδ)²(Δ − δ/3), within `highest_b`."""
        strength = np.inf if self.gradient is None else 1e-12 * GAMMA * self.gradient  # rad/ms/µm
        return np.minimum(self.highest_b, (strength * small) ** 2 * (big - small / 3))


def snr_at(protocol: Protocol, snr: float, t2: float | None) -> float:
    """That of the references. A model of T2 has its own decay beyond them."""
    if isinstance(protocol, SharedS0):
        te = np.asarray(protocol.te)[protocol.is_b0].mean()
        return float(snr * np.exp((REFERENCE_TE - te) / (t2 or USUAL_T2)))
    if t2 is None:
        return snr
    if protocol.te is None:
        raise InputError("--t2 needs each protocol's echo time. Give --te, or to optimise, --max-gradient.")
    if len(protocol.echoes) > 1:
        raise InputError("--t2 sets one SNR, but there are several echo times. Leave it out.")
    return float(snr * np.exp((REFERENCE_TE - protocol.te.min()) / t2))


class ShellSpace:
    """Protocols as points of a unit cube: b = 0's share, the timings, and each shell's b, shape, share and Δ.

    With no `times`, the model ignores timing, and each shell gets the shortest pulses that reach its b. A planar
    encoding is taken as two pairs of pulses, and any other that is not linear as three. With `echoes`, the last
    coordinates are so many echo times, of which each shell takes one, or a later one if its pulses need that.
    """

    def __init__(self, budget: Budget, shells: int, times: int, echoes: int = 0) -> None:
        self.budget = budget
        self.times = times
        self.echoes = echoes
        self.shells = min(shells, (budget.volumes - 1) // FEWEST_DIRECTIONS)
        # The coordinates: b = 0's share; δ; each Δ; four for each shell; each shell's echo time; the echo times.
        self._sizes = [1, 1, times, 4 * self.shells, self.shells if echoes else 0, echoes]
        self.size = sum(self._sizes)
        self._longest_pulse = min(budget.small_delta[1], budget.big_delta[1] - REFOCUSING)

    def protocol(self, u: np.ndarray, final: bool = False) -> Protocol:
        """Unless `final`, the shells' directions are not spread against each other, which is slow."""
        budget = self.budget
        u = np.clip(1.2 * u - 0.1, 0, 1 - 1e-9)  # so that the bounds are easily reached
        b0_share, duration, separations, of_shells, which_echo, echo_times = np.split(u, np.cumsum(self._sizes[:-1]))
        level, which_shape, share, which_time = of_shells.reshape(4, -1)
        shape = _chosen(np.array(budget.shapes), which_shape)
        pairs = np.select([shape == 1, shape == -0.5], [1, 2], 3)

        if self.times:
            small, big = self._pulses(duration.item(), separations, which_time)
            b = _b_values(level, budget.reach(small, big))
            shells = np.column_stack([b, shape, small, big])
        else:
            b, small, big = self._on_shortest_pulses(level, pairs)
            shells = np.column_stack([b, shape])

        # Without timings or a limit on the gradients, the encoding takes no time that need be known.
        is_timed = self.times or budget.gradient is not None
        earliest = pairs * (big + small) + READOUT if is_timed else np.zeros(self.shells)
        te = np.ceil(earliest.max()) if is_timed else None
        if self.echoes:
            te = self._echo_times(echo_times, which_echo, earliest)

        spare = budget.volumes - 1 - FEWEST_DIRECTIONS * self.shells
        extra = apportion(np.append(0.5 * b0_share, share) + 1e-9, spare)
        return assemble(shells, FEWEST_DIRECTIONS + extra[1:], 1 + extra[0], final, te)

    def _pulses(self, duration: float, separations: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each shell's δ and Δ, to 0.1 ms. All share one δ."""
        shortest = self.budget.small_delta[0]
        small = np.round(shortest + duration * (self._longest_pulse - shortest), 1)
        nearest = max(self.budget.big_delta[0], small + REFOCUSING)
        offered = np.round(nearest * (self.budget.big_delta[1] / nearest) ** separations, 1)
        return np.full(self.shells, small), _chosen(offered, which)

    def _on_shortest_pulses(self, level: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each shell's b, and the least δ and Δ with which its `pairs` of pulses reach that."""
        small = np.linspace(self.budget.small_delta[0], self._longest_pulse, 200)
        big = np.maximum(small + REFOCUSING, self.budget.big_delta[0])
        reached = self.budget.reach(small, big)
        b = _b_values(level, np.minimum(pairs * reached[-1], self.budget.highest_b))
        shortest = np.searchsorted(reached, b / pairs - 1e-9).clip(max=len(small) - 1)
        return b, small[shortest], big[shortest]

    def _echo_times(self, times: np.ndarray, which: np.ndarray, earliest: np.ndarray) -> np.ndarray:
        """Each shell's, in whole ms."""
        offered = np.round(self.budget.te[0] + np.ptp(self.budget.te) * np.sort(times))
        chosen = np.maximum(_chosen(np.arange(self.echoes), which), np.searchsorted(offered, earliest))
        if chosen.max() == self.echoes or np.ptp(offered[chosen]) < _LEAST_TE_RANGE:
            raise InputError("These pulses do not fit those echo times.")
        return offered[chosen]


def _chosen(options: np.ndarray, u: np.ndarray) -> np.ndarray:
    return options[(u * len(options)).astype(int)]


def _b_values(level: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """From `LOWEST_B` at level 0 to `highest` at 1, and denser towards the former."""
    b = rounded_down(LOWEST_B + level**1.5 * (np.maximum(highest, LOWEST_B) - LOWEST_B))
    if (b > highest + 1e-9).any():
        raise InputError("The gradients cannot reach this b.")
    return b


def rounded_down(b: np.ndarray) -> np.ndarray:
    """b in ms/µm², to a multiple of 10 s/mm²."""
    return np.floor(100 * b + 1e-6) / 100


def apportion(weights: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers in proportion to `weights` that sum to `total`."""
    return np.diff(np.round(np.cumsum(np.append(0, weights)) / weights.sum() * total)).astype(int)


def assemble(shells: np.ndarray, counts: np.ndarray, n_b0: int, spread: bool, te: Any = None) -> Protocol:
    """`shells` has the columns b and shape, and perhaps δ and Δ. Those that nearly coincide become the lower one.

    `te` is one number, or one for each shell; then the b = 0 volumes are dealt out among the echo times.
    """
    shells = np.column_stack([shells, te]) if np.ndim(te) else shells
    rows: list[np.ndarray] = []
    sizes: list[int] = []
    for index in np.lexsort(shells.T):
        if rows and _coincide(rows[-1], shells[index]):
            sizes[-1] += int(counts[index])
        else:
            rows.append(shells[index])
            sizes.append(int(counts[index]))
    b, shape, *timings = np.repeat([rows[0], *rows], [n_b0, *sizes], 0).T
    b[:n_b0] = 0
    shape[:n_b0] = 1
    if np.ndim(te):
        te = timings.pop()
        te[:n_b0] = np.sort(np.resize(np.unique(te), n_b0))
    axes = np.concatenate([np.zeros((n_b0, 3)), *spread_shells(sizes, spread)])
    pulses = dict(zip(("small_delta", "big_delta"), timings, strict=False))
    return Protocol(np.round(1000 * b), axes, bshape=shape, te=te, **pulses)


def _coincide(lower: np.ndarray, higher: np.ndarray) -> bool:
    """Whether two shells differ only in b, their first column, and little in that."""
    absolute, relative = _SAME_SHELL
    return bool((lower[1:] == higher[1:]).all() and higher[0] - lower[0] < max(relative * higher[0], absolute))
