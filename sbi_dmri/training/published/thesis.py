"""The thesis's own prior, a box of k₁, k₂, D_n, C_s and p2; its statistics; and the MAF on that box."""

import math

import torch
from torch import Tensor

from sbi_dmri.flows.normal import probit
from sbi_dmri.simulators.prior import AREA, DIFFUSIVITY, Parameter, Tissue
from sbi_dmri.summaries.rtop_lemonade import sandi_statistics
from sbi_dmri.training.published.maf import MaskedAutoregressive

# The box's last three axes. C_s goes beyond free water's at short diffusion times, so no model can have this prior.
AXES = (Parameter("D_n", 1e-5, 3.0, DIFFUSIVITY), Parameter("C_s", 50.0, 2500.0, AREA), Parameter("p2", 0.0, 1.0))
DIMENSIONS = 2 + len(AXES)
_UNIFORM_STD = 1 / math.sqrt(12)  # of a uniform number on [0, 1]


def tissue_at(box: Tensor) -> Tissue:
    """From points [n, 5] of the box, as [0, 1]⁵. Eq. 5.7: f_n = k₂√k₁, f_s = (1 − k₂)√k₁ and f_e = 1 − √k₁."""
    k1, k2 = box.T[:2]
    cells = k1.sqrt()
    fractions = {"f_n": cells * k2, "f_s": cells * (1 - k2), "f_e": 1 - cells}
    return fractions | {p.name: p.from_unit(column) for p, column in zip(AXES, box.T[2:], strict=True)}


def statistics(tissue: Tissue, time: float) -> Tensor:
    """Eq. 5.1 as [n, 6], at the diffusion time `time` in ms. Its unit, D_e, is 1 µm²/ms."""
    soma = tissue["C_s"] / (4 * math.pi**2 * time)
    outside = torch.ones_like(soma)
    return sandi_statistics(tissue["f_n"], tissue["f_s"], tissue["D_n"], soma, outside, tissue["p2"], as_printed=True)


def z_scored(box: Tensor) -> Tensor:
    return (box - 0.5) / _UNIFORM_STD


class ThesisMaf(MaskedAutoregressive):
    """Lives on the z-scored box, beyond which some of its mass leaks, so `log_prob` integrates to less than 1.

    Attributes:
        corners: the part of the box that is the model's prior, as [low and high, AXES].
    """

    corners: Tensor

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__(DIMENSIONS, features, hidden)
        self.rotate_orders()  # the thesis names no order, and random ones can put one parameter first too often
        self.register_buffer("corners", torch.tensor([[0.0], [1.0]]).repeat(1, len(AXES)))

    def narrow_to(self, priors: list[Parameter]) -> None:
        """Set `corners` from the model's own ranges of the `AXES`."""
        for corner, axis, p in zip(self.corners.T, AXES, priors, strict=True):
            corner.copy_(axis.to_unit(torch.tensor([p.low, p.high])))

    def box_draws(self, context: Tensor, noise: Tensor) -> Tensor:
        """Points [n, 5], inside the box or not, from features [n, features] and standard normal `noise` [n, 5]."""
        return 0.5 + _UNIFORM_STD * self.inverse(noise, context)

    def log_prob(self, u: Tensor, context: Tensor) -> Tensor:
        """The cube has f_n = 1 − √(1 − u₀) and f_s = (1 − f_n)u₁. Its map to k₁ and k₂ keeps areas."""
        f_n = 1 - (1 - u[:, 0]).sqrt()
        cells = f_n + (1 - f_n) * u[:, 1]
        low, high = self.corners
        box = torch.column_stack([cells**2, f_n / cells.clamp_min(1e-12), low + (high - low) * u[:, 2:]])
        log_jacobian = (high - low).log().sum() - box.shape[1] * math.log(_UNIFORM_STD)
        return self.log_density(z_scored(box), context) + log_jacobian

    def sample(self, context: Tensor, uniform: Tensor) -> Tensor:
        """A draw outside the prior is made once more, and then moved to its edge: noisy features may allow no other."""
        noise = probit(uniform.flatten(0, 1))
        repeated = context.repeat_interleave(uniform.shape[1], 0)
        point = self._in_prior(repeated, noise[:, 1])
        outside = ((point < 0) | (point > 1)).any(1)
        if outside.any():
            point[outside] = self._in_prior(repeated[outside], noise[outside, 0])
        point = point.clamp(0, 1)
        tissue = tissue_at(point)
        rest = 1 - tissue["f_n"]
        u = torch.column_stack([1 - rest**2, (tissue["f_s"] / rest.clamp_min(1e-12)).clamp_max(1), point[:, 2:]])
        return u.view_as(uniform[:, :, 0])

    def _in_prior(self, context: Tensor, noise: Tensor) -> Tensor:
        """`box_draws`, with the model's prior as [0, 1] on each axis."""
        box = self.box_draws(context, noise)
        low, high = self.corners
        return torch.column_stack([box[:, :2], (box[:, 2:] - low) / (high - low)])
