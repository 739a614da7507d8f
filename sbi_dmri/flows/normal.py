"""The standard normal distribution, in the forms that the flows need."""

import math

import torch
from torch import Tensor

_CUBE_MARGIN = 1e-6  # judgement: keeps Φ⁻¹ within ±4.8, and 1 − u well above float32's resolution


def normal_cdf(z: Tensor, std: float = 1.0) -> Tensor:
    """Φ(z/std)."""
    return torch.erf(z * (math.sqrt(0.5) / std)).mul_(0.5).add_(0.5)


def normal_log_density(z: Tensor) -> Tensor:
    """ln N(z; 0, I) = −½ Σ_d (z_d² + ln 2π), over the last axis."""
    return -(0.5 * z**2 + 0.5 * math.log(2 * math.pi)).sum(-1)


def probit(u: Tensor) -> Tensor:
    """z = Φ⁻¹(u), which turns the prior's cube into a standard normal. ln |dz/du| is −`normal_log_density`(z)."""
    return torch.special.ndtri(u.clamp(_CUBE_MARGIN, 1 - _CUBE_MARGIN))
