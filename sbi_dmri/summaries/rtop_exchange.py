"""The five statistics of three compartments with exchange (Jallais 2022, §4.3.2)."""

import math

import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.compartments import Encoding, decay
from sbi_dmri.simulators.exchange import karger
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.decays import BankKernel, unit_bank
from sbi_dmri.summaries.pulsed import DESIGN_SNR, Pulse, PulsedSummary

START = 3.0  # the scaled b of q₀, where the truncated RTOP begins; Jallais's for the HCP MGH scans


def exchange_statistics(
    f_s: Tensor,
    share: Tensor,
    neurite: Tensor,
    soma: Tensor,
    outside: Tensor,
    k: Tensor,
    start: float = START,
) -> Tensor:
    """D̃, K̃ and the a, b, c of 4π∫ S̄η²dη → a + bq² + c ln q, as [voxels, 5], for short pulses.

    `share` is the neurites' part of the exchanging pool, and k = t/t_ex. The three diffusivities, q and
    the b-value `start` = (2πq₀)² are unitless. The misprints of eqs. 4.24 and 4.30 are corrected.
    """
    f, rest = share, 1 - share
    pool = 1 - f_s
    mean = f * neurite / 3 + rest * outside
    # 2(e⁻ᵏ − 1 + k)/k², which cancels at small k.
    mixing = torch.where(k < 0.01, 1 - k / 3 + k**2 / 12, 2 * (torch.expm1(-k) + k) / k.clamp_min(0.01) ** 2)
    spread = outside**2 - 2 / 3 * outside * neurite + neurite**2 / 5
    variance = f * rest * spread * mixing + 4 / 45 * (f * neurite) ** 2
    diffusivity = f_s * soma + pool * mean
    kurtosis = 3 * pool * (f_s * (mean - soma) ** 2 + variance) / diffusivity**2

    q0 = math.sqrt(start) / (2 * math.pi)
    e = 4 * math.pi**2 * outside
    b = pool * f * torch.exp(-rest * k) * torch.sqrt(math.pi / neurite) / 2
    c = 2 * b * rest * k * (2 + f * k) / e
    lost = 2 * f * k * (2 + rest * k) * (math.pi / e) ** 1.5 * torch.erfc(e.sqrt() * q0)
    gaussians = f_s * _tail(4 * math.pi**2 * soma, q0) + pool * rest * torch.exp(-f * k) * (_tail(e, q0) - lost)
    return torch.stack([diffusivity, kurtosis, gaussians - b * q0**2 - c * math.log(q0), b, c], -1)


def _tail(c: Tensor, q0: float) -> Tensor:
    """4π∫ exp(−cq²) q² dq, from q₀ on."""
    return (math.pi / c) ** 1.5 * torch.erfc(c.sqrt() * q0) + 2 * math.pi * q0 * torch.exp(-c * q0**2) / c


class RtopExchange(PulsedSummary):
    """The diffusivity and kurtosis of the direction average, and its truncated RTOP from b = `start`."""

    name = "rtop_exchange"
    features = ("diffusivity", "kurtosis", "rtop_a", "rtop_b", "rtop_c")
    least_top = 4.0
    weakest = "rtop_a and rtop_c"

    def __init__(
        self,
        protocol: Protocol,
        free_water: float = FREE_WATER,
        *,
        design_snr: float = DESIGN_SNR,
        start: float = START,
    ) -> None:
        self.start = start
        super().__init__(protocol, free_water, design_snr=design_snr)

    def closed_form(self, model: Model, tissue: Tissue) -> Tensor:
        if model.name not in ("sandix", "nexi"):
            raise InputError(
                f"The summary {self.name} has a closed form for sandix and nexi, but not for {model.name}. "
                "Train it on simulated signals."
            )
        if model.chosen["pulses"] != "short":
            raise InputError(
                f"The closed form of {self.name} holds for short pulses only. Set the model's option "
                "pulses=short, or train on simulated signals."
            )
        neurite, outside = tissue["D_n"] / self.unit, tissue["D_e"] / self.unit
        f_s = tissue["f_s"] if model.name == "sandix" else torch.zeros_like(neurite)
        share = (tissue["f_n"] / (1 - f_s).clamp_min(1e-9)).clamp_max(1)
        by_pulse = []
        for pulse in self.pulses:
            soma = self._soma_diffusivity(model, tissue, pulse) if model.name == "sandix" else outside
            k = pulse.time / tissue["t_ex"]
            by_pulse.append(exchange_statistics(f_s, share, neurite, soma, outside, k, self.start))
        return torch.cat(by_pulse, 1)

    def _bank(self, pulse: Pulse) -> tuple[BankKernel, dict[int, Tensor]]:
        # Not taken from a model's prior: a checkpoint relies on the features staying what they were.
        u = unit_bank(6)
        f_s = (1 - (1.5 * u[0]).sqrt()).clamp_min(0)  # a third of the bank has no soma, as in nexi
        share = u[1]
        neurite = 0.1 + 2.9 * u[2]
        soma = 2.4 * u[3]
        outside = 0.1 + 2.9 * u[4]
        t_ex = 150 ** u[5]

        def kernel(b: Tensor, xi: Tensor) -> Tensor:
            encoding = Encoding(b, b * xi**2, ((pulse.small_delta, pulse.big_delta),) * len(b))
            f, d_n, d_e, t, somas, d_s = (x[:, None, None] for x in (share, neurite, outside, t_ex, f_s, soma))
            return (1 - somas) * karger(encoding, f, d_n, d_e, t, finite=False) + somas * decay(b * d_s)

        targets = exchange_statistics(f_s, share, neurite, soma, outside, pulse.time / t_ex, self.start)
        # The kurtosis is not linear in the signal, but the second moment is.
        targets[:, 1] = targets[:, 0] ** 2 * (1 + targets[:, 1] / 3)
        return kernel, {0: targets}

    def _features(self, sums: Tensor) -> Tensor:
        first, second, *rtop = sums.unbind(-1)
        # Noise can take the diffusivity through zero.
        return torch.stack([first, 3 * (second - first**2) / first.clamp_min(0.05) ** 2, *rtop], -1)
