"""Measurement noise. σ is always that of one real channel, in the signal's units.

Only drawing imports torch, so that a scan can be examined without it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.magnitude import magnitude_moments

if TYPE_CHECKING:
    from torch import Generator, Tensor

KINDS = ("rician", "ncchi", "gaussian")
SIGMA_ERROR_MAX = 0.25  # relative; 1/√(2ν), that of an estimate from ν = 8 degrees of freedom
AVERAGED_SNR_MAX = 1000.0  # an average over many directions is far cleaner than any one volume; judgement
UNKNOWN_SNR_MIN = 10.0  # without σ, the posterior averages over the SNRs that usable scans have; judgement
LEAST_SCATTER = 0.25  # the least share of the noise that denoising is taken to leave; judgement


@dataclass
class Noise:
    """The noise that a posterior is trained for.

    Attributes:
        kind: "rician" (magnitude), "ncchi" (sum of squares over `coils`) or "gaussian" (real-valued).
        snr_min, snr_max: the range of S₀/σ, drawn log-uniformly.
        known: whether the posterior is told σ. If not, it averages over the range.
        scatter: the share of the noise that denoising has left. The floor stays that of σ.
    """

    kind: str = "rician"
    coils: int = 1
    snr_min: float = 3.0
    snr_max: float = 300.0
    known: bool = True
    scatter: float = 1.0

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"There is no {self.kind!r} noise. Choose from {', '.join(KINDS)}.")
        if not (2 <= self.coils <= 128 if self.kind == "ncchi" else self.coils == 1):
            raise InputError(
                f"{self.kind} noise cannot have {self.coils} coil(s). Use ncchi with 2 to 128 coils, "
                "and no coil count otherwise."
            )
        if not 0 < self.snr_min <= self.snr_max < float("inf"):
            raise InputError(f"The SNR range is {self.snr_min} to {self.snr_max}. Give 0 < minimum ≤ maximum.")
        if not 0.01 <= self.scatter <= 1:
            raise InputError(f"The noise's scatter is {self.scatter}. Give a share of σ, from 0.01 to 1.")

    @classmethod
    def usual(cls, protocol: Protocol) -> Noise:
        """Rician, except that an average's scatter is normal, and far below any floor, which must be gone already."""
        return cls("gaussian", snr_max=AVERAGED_SNR_MAX) if protocol.bvecs is None else cls()

    @classmethod
    def from_options(cls, kind: str | None, coils: int | None, scatter: float | None) -> Noise | None:
        """None if none of them is given."""
        if kind is None and coils is None and scatter is None:
            return None
        kind = kind or ("rician" if coils is None else "ncchi")
        return cls(kind, 1 if coils is None else coils, scatter=1.0 if scatter is None else scatter)

    @property
    def magnitude_coils(self) -> int | None:
        """None for real-valued data, which have no noise floor."""
        return None if self.kind == "gaussian" else self.coils

    def nearest_snr(self, snr: float) -> float:
        return min(max(snr, self.snr_min), self.snr_max)

    def draw_snr(self, n: int, generator: Generator) -> Tensor:
        import torch

        u = torch.rand(n, generator=generator, device=generator.device)
        return self.snr_min * (self.snr_max / self.snr_min) ** u

    def draw_estimate(self, sigma: Tensor, generator: Generator, known_error: float | None = None) -> Tensor:
        """[n, 2]: σ as it might be estimated, and that estimate's relative standard error, mostly small."""
        import torch

        error = SIGMA_ERROR_MAX * torch.rand(len(sigma), generator=generator, device=generator.device) ** 3
        error = error if known_error is None else torch.full_like(error, known_error)
        normal = torch.randn(len(sigma), generator=generator, device=generator.device)
        # The root of a χ² variable over its degrees of freedom, in log-normal form.
        return torch.stack([sigma * torch.exp(error * (normal - error)), error], 1)

    def expected(self, signal: Tensor, sigma: Tensor) -> Tensor:
        """The mean of a noisy measurement; `sigma` broadcasts against `signal`."""
        if self.kind == "gaussian":
            return signal
        snr, mean, _ = magnitude_moments(self.coils)
        excess = signal.new_tensor(mean**2 - snr**2)  # nearly constant, so that the nearest entry will do
        signal, sigma = signal.clamp_min(0), sigma.clamp_min(1e-9)
        index = (signal / (sigma * snr[1]) + 0.5).nan_to_num().clamp_max(len(snr) - 1).long()
        return signal.square().addcmul(sigma.square(), excess.take(index)).sqrt()

    def apply(self, signal: Tensor, sigma: Tensor, generator: Generator) -> Tensor:
        """A noisy copy of `signal`; `sigma` broadcasts against it."""
        noisy = self._raw(signal, sigma, generator)
        return noisy if self.scatter == 1 else self.expected(signal, sigma).lerp(noisy, self.scatter)

    def _raw(self, signal: Tensor, sigma: Tensor, generator: Generator) -> Tensor:
        """|S + σ(n₁ + i n₂)|, with the power of any further coils; S + σ n₁ if it is real-valued."""
        import torch

        def normal() -> Tensor:
            return torch.randn(signal.shape, generator=generator, dtype=signal.dtype, device=signal.device)

        real = torch.addcmul(signal, sigma, normal())
        if self.kind == "gaussian":
            return real
        if self.coils == 1:
            rest = normal().square()
        else:  # the other 2·coils − 1 channels hold no signal, so their power is χ²
            rest = 2 * torch._standard_gamma(torch.full_like(signal, self.coils - 0.5), generator)
        return torch.addcmul(real.square(), sigma.square(), rest).sqrt()
