"""What the RTOP summaries share: one set of features, from one linear map, per diffusion time."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.harmonics import supported_order
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import Shell, cluster, split_by_time
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.models.soma_base import SomaModel
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.simulators.soma import soma_constant
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.decays import BankKernel, DecayBank

# The SNR of one volume for which bias and noise are balanced. It is above that of real scans, because
# a posterior trained on closed forms knows nothing of a bias. Judgement, as are the next two.
DESIGN_SNR = 200.0
MIN_SHELLS = 3
HIGHEST_START = 1.6  # scaled b; with no shell below it, too little is left of the fast decays
SERIES_LIMIT = 2.6  # scaled b; Jallais's 2.5, with room for jitter


@dataclass(frozen=True)
class Pulse:
    """The shells of one δ and Δ, in ms."""

    small_delta: float
    big_delta: float
    shells: tuple[Shell, ...]

    @property
    def time(self) -> float:
        return self.big_delta - self.small_delta / 3

    def __str__(self) -> str:
        return f"δ/Δ = {self.small_delta:g}/{self.big_delta:g} ms"


class PulsedSummary(Summary):
    """Diffusivities are in units of D_ref = free water / 3, b in units of 1/D_ref and q of 1/√(t D_ref).

    Attributes:
        features: the names at one diffusion time. With several, each ends in _t1, _t2, … by rising time.
        least_top: the scaled b that the highest shell must reach.
        weakest: the features that real protocols determine worst.
    """

    needs_timing = True
    features: ClassVar[tuple[str, ...]]
    least_top: ClassVar[float]
    weakest: ClassVar[str]

    def __init__(self, protocol: Protocol, free_water: float = FREE_WATER, *, design_snr: float = DESIGN_SNR) -> None:
        super().__init__(protocol, free_water)
        self.unit = free_water / 3
        self._check_protocol()
        self.pulses = _pulses(protocol)
        self.notes.append(
            f"{self.name}: the signal is extrapolated to b → 0 and b → ∞ on the decays of grey matter. The "
            f"features lean towards typical values, {self.weakest} most, so do not read them as measurements."
        )
        maps = []
        for index, pulse in enumerate(self.pulses, 1):
            self._check_pulse(pulse)
            suffix = f"_t{index}" if len(self.pulses) > 1 else ""
            self.names += [name + suffix for name in self.features]
            self.notes += self._lacks(pulse)
            maps.append(self._linear_map(pulse, design_snr))
        self._map = torch.tensor(np.hstack(maps))

    def __call__(self, signal: Tensor) -> Tensor:
        # The bound only keeps float32 from overflowing.
        sums = (signal.clamp(-1e6, 1e6) @ self._map.to(signal)).unflatten(1, (len(self.pulses), -1))
        # The first sum is S(0), which is above 1 if the "b = 0" volumes carry some weighting.
        return self._features(sums[..., 1:] / sums[..., :1].clamp_min(0.1)).flatten(1)

    def _bank(self, pulse: Pulse) -> tuple[BankKernel, dict[int, Tensor]]:
        """The decays, and what is to be read from them at each degree, as [bank, targets]."""
        raise NotImplementedError

    def _features(self, sums: Tensor) -> Tensor:
        """From the estimated targets [voxels, times, sums] to [voxels, times, features]."""
        raise NotImplementedError

    def _soma_diffusivity(self, model: Model, tissue: Tissue, pulse: Pulse) -> Tensor:
        """D_s′ = C_s/((2π)²t) at this pulse, in units of D_ref."""
        assert isinstance(model, SomaModel)
        tissue = model.derived(tissue) | tissue
        constant = tissue["C_s"]
        if (pulse.small_delta, pulse.big_delta) != model.pulse:
            diffusivity = model.soma_diffusivity(tissue)
            constant = soma_constant(tissue["r_s"], diffusivity, pulse.small_delta, pulse.big_delta)
        return constant / (4 * torch.pi**2 * pulse.time * self.unit)

    def _linear_map(self, pulse: Pulse, snr: float) -> np.ndarray:
        protocol = self.protocol
        volumes = np.concatenate([np.flatnonzero(protocol.is_b0), *(s.volumes for s in pulse.shells)])
        kernel, targets = self._bank(pulse)
        targets[0] = torch.nn.functional.pad(targets[0], (1, 0), value=1.0)
        axes = None if protocol.bvecs is None else protocol.bvecs[volumes]
        bank = DecayBank(kernel, protocol.b[volumes] * self.unit, axes, snr)
        weights = np.hstack([bank.reader(degree, wanted) for degree, wanted in targets.items()])
        full = np.zeros((len(protocol), weights.shape[1]))
        full[volumes] = weights
        return full

    def _check_protocol(self) -> None:
        if not self.protocol.has_timing:
            raise InputError(
                f"The summary {self.name} needs the pulse timings. Give --small-delta and --big-delta in ms."
            )
        if not all(shell.is_linear for shell in self.protocol.shells):
            raise self._refusal("holds for linear encoding only, but some shells have another shape")
        if not self.protocol.is_b0.any():
            raise self._refusal("needs a b = 0 volume, and there is none")

    def _check_pulse(self, pulse: Pulse) -> None:
        b = self._levels(pulse)
        per_scaled = 1000 / self.unit
        has = f"but {pulse} has b = {', '.join(f'{x * per_scaled:.0f}' for x in b)}"
        if len(b) < MIN_SHELLS:
            raise self._refusal(f"needs {MIN_SHELLS} shells at each diffusion time, {has}")
        if b[0] > HIGHEST_START:
            raise self._refusal(f"needs a shell at or below b = {HIGHEST_START * per_scaled:.0f} s/mm², {has}")
        if b[-1] < self.least_top:
            raise self._refusal(f"needs a shell at or above b = {self.least_top * per_scaled:.0f} s/mm², {has}")
        volumes = np.concatenate([shell.volumes for shell in pulse.shells])
        if self.protocol.bvecs is not None and supported_order(self.protocol.bvecs[volumes], 4) < 4:
            raise self._refusal(f"needs 15 or more well-spread directions, which {pulse} lacks")

    def _lacks(self, pulse: Pulse) -> list[str]:
        b = self._levels(pulse)
        limit = SERIES_LIMIT * 1000 / self.unit
        low = int((b <= SERIES_LIMIT).sum())
        lacks = []
        if low < 2:
            lacks.append("the moments")
        if len(b) - low < 3:
            lacks.append("RTOP")
        if not lacks:
            return []
        return [
            f"{self.name}: {pulse} has {low} shell(s) below b = {limit:.0f} s/mm² and {len(b) - low} above, "
            f"too few for a direct fit of {' and '.join(lacks)}; the signal is interpolated from all shells."
        ]

    def _levels(self, pulse: Pulse) -> np.ndarray:
        """The distinct scaled b-values, rising; a shell repeated at another echo time counts once."""
        b = np.array([shell.b for shell in pulse.shells])
        return self.unit * np.array([b[group].mean() for group in cluster(b)])

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The summary {self.name} {reason}. Choose the summary invariants.")


def _pulses(protocol: Protocol) -> list[Pulse]:
    """By rising diffusion time."""
    timings = np.array([(shell.small_delta, shell.big_delta) for shell in protocol.shells], float)
    groups = [np.arange(len(timings))]
    for column in timings.T:
        groups = [part for group in groups for part in split_by_time(group, column)]
    distinct = []
    for group in groups:
        small, big = timings[group].mean(0).round(4).tolist()
        distinct.append(Pulse(small, big, tuple(protocol.shells[i] for i in group)))
    return sorted(distinct, key=lambda pulse: pulse.time)
