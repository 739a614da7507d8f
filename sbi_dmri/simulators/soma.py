"""Water in a sphere, in the Gaussian phase approximation: S = exp(−C_s q²).

Murday and Cotts 1968; C_s is from Jallais 2022, eq. 4.4, whose missing factors are restored here.
"""

from functools import cache, lru_cache

import numpy as np
import scipy
import torch
from torch import Tensor

from sbi_dmri.simulators.interpolation import interpolate

_RADII = np.geomspace(0.1, 300, 2048)  # µm, at D = 1


def soma_constant(radius: Tensor, diffusivity: Tensor, small_delta: float, big_delta: float) -> Tensor:
    """C_s in µm², from the radius in µm and the diffusivity in µm²/ms."""
    log_radius, log_constant = _table(small_delta, big_delta)
    reduced = radius.clamp_min(1e-6) / diffusivity.sqrt()
    return diffusivity * interpolate(reduced.log(), log_radius, log_constant).exp()


def soma_radius(constant: Tensor, diffusivity: Tensor, small_delta: float, big_delta: float) -> Tensor:
    """The inverse of `soma_constant`."""
    log_radius, log_constant = _table(small_delta, big_delta)
    reduced = (constant / diffusivity).clamp_min(1e-20)
    return diffusivity.sqrt() * interpolate(reduced.log(), log_constant, log_radius).exp()


@lru_cache(maxsize=16384)
def _table(small: float, big: float) -> tuple[Tensor, Tensor]:
    """ln r and ln C_s at D = 1, which is all there is to know: C_s(r, D) = D C_s(r/√D, 1).

    The series cancels badly in float32, so it is summed once, in float64.
    """
    log_radius = np.log(_RADII)
    roots = _roots()
    knots = np.linspace(log_radius[0], log_radius[-1], 128)  # it is smooth enough for a spline to fill in the rest
    k = (roots / np.exp(knots)[:, None]) ** 2
    decays = (
        np.expm1(-k * (big - small)) + np.expm1(-k * (big + small)) - 2 * np.expm1(-k * small) - 2 * np.expm1(-k * big)
    )
    series = ((2 * small - decays / k) / (k**2 * (roots**2 - 2))).sum(1)
    log_constant = scipy.interpolate.CubicSpline(knots, np.log(8 * np.pi**2 / small**2 * series))(log_radius)
    return torch.tensor(log_radius), torch.tensor(log_constant)


@cache
def _roots() -> np.ndarray:
    """The zeros of j₁′, that is of (x² − 2) sin x + 2x cos x, by Newton's method."""
    x = np.pi * np.arange(1, 301)
    x -= 2 / x
    for _ in range(8):
        x -= ((x**2 - 2) * np.sin(x) + 2 * x * np.cos(x)) / (x**2 * np.cos(x))
    return x
