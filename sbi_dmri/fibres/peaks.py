"""The peaks of ODFs, and how sure their directions are."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.simulators.fascicles import MOST
from sbi_dmri.simulators.odf import harmonics_at

RAYLEIGH_95 = math.sqrt(-2 * math.log(0.05))  # a cone's half-angle over the standard deviation about each axis

# These are judgement.
_SEARCHED_AXES = 200
_LEAST_SHARE = 0.25  # of the highest peak's height
_SAME_PEAK = math.cos(math.radians(15))
_NEWTON_STEPS = 3
_LONGEST_STEP = 0.1  # radians, along either axis of the tangent plane
_STEP = 0.05  # radians, of the finite differences
_STENCIL = torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]]) * _STEP


def find_peaks(sh: Tensor, factor: Tensor, order: int) -> tuple[Tensor, Tensor]:
    """Up to three peaks [n, 3, 3], as long as they are high, and their 95% cones [n, 3] in degrees.

    The ODF is F(u) = Σ c_lm Y_lm(u), with c = `sh` [n, harmonics]. Its maxima on a grid are refined by Newton steps
    δ = −H⁻¹ ∇F = J c in the tangent plane, with the gradient and the Hessian H from finite differences.

    `factor` [n, harmonics − 1, harmonics − 1] is L, where L Lᵀ is the precision of c above l = 0. To first order, a
    peak's position has the covariance C = J (L Lᵀ)⁻¹ Jᵀ [2, 2], and its cone is √(−2 ln 0.05) √(tr C / 2), the 95%
    point of a Rayleigh distribution. An absent peak is zero, and its cone NaN.
    """
    sphere, neighbours = (table.to(sh.device) for table in _sphere())
    values = harmonics_at(sphere, order) @ sh.T
    is_maximum = values > values[neighbours].amax(1)
    heights, best = (values * is_maximum).T.topk(MOST)
    present = heights > _LEAST_SHARE * heights[:, :1]
    axes = sphere[best]
    for _ in range(_NEWTON_STEPS):
        axes, heights, jacobian = _newton_step(sh, axes, order)
    repeats_another = ((axes @ axes.mT).abs().tril(-1) > _SAME_PEAK).any(2)
    present &= ~repeats_another

    covariance_root = torch.linalg.solve_triangular(factor, jacobian[..., 1:].flatten(1, 2).mT, upper=False)
    deviations = covariance_root.square().sum(1).view(-1, MOST, 2).mean(2).sqrt()
    cones = torch.rad2deg(RAYLEIGH_95 * deviations).clamp_max(90)
    heights, rank = (heights * present).sort(dim=1, descending=True)
    cones = torch.where(heights > 0, cones.gather(1, rank), torch.nan)
    return heights[..., None] * axes.take_along_dim(rank[..., None], 1), cones


def _newton_step(sh: Tensor, axes: Tensor, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """The new axes [n, peaks, 3]; and at the old ones, the ODF's heights [n, peaks] and J [n, peaks, 2, harmonics]."""
    across = normalize(torch.linalg.cross(axes, torch.eye(3).to(sh)[axes.abs().argmin(2)]), dim=2)
    plane = torch.stack([across, torch.linalg.cross(axes, across)], 2)
    around = harmonics_at(axes[:, :, None] + _STENCIL.to(sh) @ plane, order)
    centre, right, left, up, down, up_right, down_left = (around @ sh[:, None, :, None])[..., 0].unbind(2)
    # The entries of −H, times the squared step.
    xx = 2 * centre - right - left
    yy = 2 * centre - up - down
    xy = (2 * centre - up_right - down_left - xx - yy) / 2
    determinant = (xx * yy - xy**2).clamp_min(1e-12)
    inverse = torch.stack([yy, -xy, -xy, xx], 2).unflatten(2, (2, 2)) / determinant[..., None, None]
    central_differences = around[:, :, [1, 3]] - around[:, :, [2, 4]]
    jacobian = _STEP / 2 * inverse @ central_differences
    step = (jacobian @ sh[:, None, :, None]).clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return normalize(axes + (step.mT @ plane)[:, :, 0], dim=2), centre, jacobian


@cache
def _sphere() -> tuple[Tensor, Tensor]:
    """The axes that are searched [axes, 3], and the six nearest to each by |cos θ|, [axes, 6]."""
    axes = spread_directions(_SEARCHED_AXES)
    return torch.tensor(axes, dtype=torch.float32), torch.tensor(np.argsort(-np.abs(axes @ axes.T), 1)[:, 1:7])
