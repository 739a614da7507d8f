"""The six statistics of three impermeable compartments (Jallais 2022, §4.2.2 and eq. 5.1)."""

import math

import torch
from torch import Tensor

from sbi_dmri.errors import InputError
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.compartments import decay
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.decays import BankKernel, unit_bank
from sbi_dmri.summaries.pulsed import Pulse, PulsedSummary


def sandi_statistics(
    f_n: Tensor,
    f_s: Tensor,
    neurite: Tensor,
    soma: Tensor,
    outside: Tensor,
    p2: Tensor,
    as_printed: bool = False,
) -> Tensor:
    """M(2),0, M(2),2, M(4),0, M(4),2, a_fit and b_fit, as [voxels, 6].

    The three diffusivities are unitless; the soma's is the apparent one, C_s/((2π)²t). `as_printed`
    leaves out, as eq. 4.9 does, the part of a_fit that comes from the stick's error function.
    """
    f_e = 1 - f_n - f_s
    a = (f_s * soma**-1.5 + f_e * outside**-1.5) / (8 * math.pi**1.5)
    if not as_printed:
        a = a - f_n / (16 * (math.pi * neurite) ** 1.5)
    first, second = f_n * neurite, f_n * neurite**2
    statistics = [
        first + 3 * (f_s * soma + f_e * outside),
        first * p2,
        second + 5 * (f_s * soma**2 + f_e * outside**2),
        second * p2,
        a,
        f_n / 2 * torch.sqrt(math.pi / neurite),
    ]
    return torch.stack(statistics, -1)


class RtopLemonade(PulsedSummary):
    """The spiked-LEMONADE moments at b → 0, and RTOP(q) → a + bq² at q → ∞."""

    name = "rtop_lemonade"
    features = ("m2_0", "m2_2", "m4_0", "m4_2", "rtop_a", "rtop_b")
    least_top = 2.7
    weakest = "rtop_a"

    def closed_form(self, model: Model, tissue: Tissue) -> Tensor:
        if model.name not in ("sandi", "sandi_radius"):
            raise InputError(
                f"The summary {self.name} has a closed form for sandi and sandi_radius, but not for "
                f"{model.name}. Train it on simulated signals."
            )
        p2 = tissue.get("p2")
        if p2 is None:
            p2 = odf.p2_of(odf.coefficients(tissue, 2))
        neurite, outside = tissue["D_n"] / self.unit, tissue["D_e"] / self.unit
        somas = [self._soma_diffusivity(model, tissue, pulse) for pulse in self.pulses]
        return torch.cat(
            [sandi_statistics(tissue["f_n"], tissue["f_s"], neurite, soma, outside, p2) for soma in somas], 1
        )

    def _bank(self, pulse: Pulse) -> tuple[BankKernel, dict[int, Tensor]]:
        # Not taken from a model's prior: a checkpoint relies on the features staying what they were.
        u = unit_bank(4)
        f_n = 1 - u[0].sqrt()
        f_s = (1 - f_n) * u[1]
        neurite = 0.1 + 2.9 * u[2]
        soma = 2.4 * u[3]

        def kernel(b: Tensor, xi: Tensor) -> Tensor:
            balls = f_s * decay(b * soma) + (1 - f_n - f_s) * decay(b)
            return (f_n * decay((b * xi**2)[..., None] * neurite) + balls[:, None]).permute(2, 0, 1)

        statistics = sandi_statistics(f_n, f_s, neurite, soma, outside=torch.ones_like(f_n), p2=torch.ones_like(f_n))
        return kernel, {0: statistics[:, [0, 2, 4, 5]], 2: statistics[:, [1, 3]]}

    def _features(self, sums: Tensor) -> Tensor:
        m2_0, m4_0, a, b = sums[..., :4].unbind(-1)
        m2_2, m4_2 = (sums[..., 4:].unflatten(-1, (2, 5)).norm(dim=-1) / math.sqrt(5)).unbind(-1)
        return torch.stack([m2_0, m2_2, m4_0, m4_2, a, b], -1)

    def _check_protocol(self) -> None:
        super()._check_protocol()
        if self.protocol.bvecs is None:
            raise self._refusal("needs gradient directions for its l = 2 moments, not direction averages")
