"""The one-dimensional flow that everything is built from: a mixture of truncated normals on [0, 1].

Its distribution function maps a parameter to a uniform variable (as in Ho et al. 2019). Unlike a flow on
the real line, its density stays finite at a prior's bound, where posteriors often have their peak.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.normal import normal_cdf

WIDTHS = (2e-4, 2.0)  # the least and the most of a component, as shares of the range; judgement
_OVERHANG = 1.5  # widths that a centre may lie beyond a bound; Φ(−1.5) leaves a narrow component 7% of its mass
_REACH = 4.2  # widths from its centre that a component is integrated over; 2Φ(−4.2) = 3·10⁻⁵ lies beyond
_QUADRATURE_ORDER = 12  # Gauss–Legendre points for each component; judgement
_NODES, _NODE_WEIGHTS = map(torch.tensor, np.polynomial.legendre.leggauss(_QUADRATURE_ORDER))


@dataclass(frozen=True)
class Mixture:
    """Each tensor is [components, ...]."""

    log_weight: Tensor
    centre: Tensor
    width: Tensor

    @classmethod
    def from_raw(cls, raw: Tensor, location: Tensor | float = 0.5, scale: Tensor | float = 0.25) -> "Mixture":
        """From a network's output [3·components, ...], which is in units of `scale` about `location`."""
        logit, offset, log_width = raw.chunk(3)
        width = (scale * torch.exp(log_width.clamp(-12, 6))).clamp(*WIDTHS)
        centre = torch.clamp(location + scale * offset, -_OVERHANG * width, 1 + _OVERHANG * width)
        return cls(torch.log_softmax(logit.clamp(-15, 15), 0), centre, width)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Mixture":
        """With each of the three tensors passed through `function`, as to index them."""
        return Mixture(function(self.log_weight), function(self.centre), function(self.width))

    def select(self, index: int | slice) -> "Mixture":
        """Some parameters of mixtures laid out as [components, parameters, voxels]."""
        return self.apply(lambda x: x[:, index])

    def log_prob(self, x: Tensor) -> Tensor:
        """ln Σ_k w_k N(x; μ_k, s_k²)/Z_k, where Z_k is the mass that component k has between 0 and 1."""
        terms = self.log_weight - 0.5 * ((x - self.centre) / self.width) ** 2
        _, inside = _truncation(self.centre, self.width)
        terms = terms - torch.log(self.width * inside * math.sqrt(2 * math.pi))
        # logsumexp, floored to keep clear of subnormal numbers
        top = terms.detach().amax(0)
        return top + torch.exp((terms - top).clamp_min(-30)).sum(0).log()

    def cdf(self, x: Tensor) -> Tensor:
        """Σ_k w_k [Φ((x − μ_k)/s_k) − Φ(−μ_k/s_k)]/Z_k."""
        below, inside = _truncation(self.centre, self.width)
        return (self.log_weight.exp() * (normal_cdf((x - self.centre) / self.width) - below) / inside).sum(0)

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Points and weights [points, ...] for expectations; every component has its own, however narrow."""
        nodes, weights = (x.to(self.centre).view(-1, *[1] * self.centre.ndim) for x in (_NODES, _NODE_WEIGHTS))
        low = (-self.centre / self.width).clamp_min(-_REACH)
        high = ((1 - self.centre) / self.width).clamp_max(_REACH)
        z = torch.addcmul((high + low) / 2, nodes, (high - low) / 2)
        weights = weights * torch.exp(-0.5 * z * z)
        weights = weights * (self.log_weight.exp() / weights.sum(0))
        return torch.addcmul(self.centre, z, self.width).flatten(0, 1), weights.flatten(0, 1)

    def sample(self, pick: Tensor, position: Tensor) -> Tensor:
        """One draw from two uniform numbers: `pick` chooses a component, and `position` is the quantile in it."""
        chosen = (self.log_weight[:-1].exp().cumsum(0) < pick).sum(0, keepdim=True)
        centre = self.centre.gather(0, chosen)[0]
        width = self.width.gather(0, chosen)[0]
        below, inside = _truncation(centre, width)
        z = math.sqrt(2) * torch.erfinv((2 * (below + inside * position) - 1).clamp(-1 + 1e-7, 1 - 1e-7))
        return (centre + width * z).clamp(0, 1)


def _truncation(centre: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The mass that each untruncated normal has below 0, and between 0 and 1."""
    below = normal_cdf(-centre / width)
    return below, normal_cdf((1 - centre) / width) - below
