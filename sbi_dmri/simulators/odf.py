"""Orientation distributions: mixtures of Watson lobes, and their spherical harmonics.

A mixture is three entries of a tissue: `odf_axis` [n, lobes, 3], `odf_kappa` and `odf_weight`
[n, lobes]. An `odf_axis` alone means parallel fibres. Any other ODF is the one entry `odf_sh`
[n, coefficients], which integrates to 1.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.simulators.interpolation import interpolate
from sbi_dmri.simulators.prior import Tissue

MAX_LOBE_P2 = 0.99  # of a random lobe; judgement
_HIGHEST_KAPPA = 2000  # judgement
_WATSON_NODES = 64  # enough to resolve that


@cache
def legendre_quadrature(nodes: int, order: int) -> tuple[Tensor, Tensor]:
    """`harmonics.legendre_quadrature` in torch."""
    xi, weights = harmonics.legendre_quadrature(nodes, order)
    return torch.tensor(xi), torch.tensor(weights)


def watson_moments(kappa: Tensor, order: int) -> Tensor:
    """p_l = ⟨P_l⟩ of the density ∝ exp(κξ²), as [..., even l ≤ order]."""
    xi, weights = legendre_quadrature(_WATSON_NODES, order)
    # The floor keeps the sum clear of subnormal numbers, which are very slow.
    moments = torch.exp((kappa[..., None] * (xi**2 - 1).to(kappa)).clamp_min(-40)) @ weights.to(kappa)
    return moments / moments[..., :1]


def mean_square_cosine(kappa: Tensor) -> Tensor:
    """c₂ = ⟨ξ²⟩ of a Watson lobe."""
    return (2 * watson_moments(kappa, 2)[..., 1] + 1) / 3


@cache
def _concentrations() -> tuple[Tensor, Tensor]:
    """A table of p₂, and of ln(1 + κ)."""
    log_kappa = torch.linspace(0, np.log1p(_HIGHEST_KAPPA), 2048, dtype=torch.float64)
    return watson_moments(log_kappa.expm1(), 2)[:, 1].contiguous(), log_kappa


def kappa_from_p2(p2: Tensor) -> Tensor:
    return interpolate(p2.clamp(0, 0.9992), *_concentrations()).expm1().clamp_min(0)


def kappa_from_odi(odi: Tensor) -> Tensor:
    """κ = 1/tan(π ODI/2)."""
    return (1 / torch.tan(torch.pi / 2 * odi.clamp_min(3.2e-4))).clamp_min(0)


def odi_from_kappa(kappa: Tensor) -> Tensor:
    """ODI = (2/π) arctan(1/κ)."""
    return 2 / torch.pi * torch.atan2(torch.ones_like(kappa), kappa)


def random_axes(shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Tensor:
    draws = torch.randn(*shape, 3, generator=generator, dtype=like.dtype, device=like.device)
    return torch.nn.functional.normalize(draws, dim=-1)


def watson(kappa: Tensor, generator: torch.Generator) -> Tissue:
    """One lobe per voxel, about a random axis."""
    kappa = kappa[:, None]
    axis = random_axes(kappa.shape, kappa, generator)
    return {"odf_axis": axis, "odf_kappa": kappa, "odf_weight": torch.ones_like(kappa)}


def random_lobes(like: Tensor, generator: torch.Generator) -> Tissue:
    """One to three lobes per row of `like`, of random weight, axis and dispersion, and their `p2`."""
    count, weight, sharpness = torch.rand(3, len(like), 3, generator=generator, dtype=like.dtype, device=like.device)
    return lobes_from_uniform(count, weight, sharpness, random_axes((len(like), 3), like, generator))


def lobes_from_uniform(count: Tensor, weight: Tensor, sharpness: Tensor, axes: Tensor) -> Tissue:
    """`random_lobes` from its uniform numbers, [n, 3] each, and its axes."""
    present = 3 * count[:, :1] >= torch.arange(3, device=count.device)
    weight = -torch.log(weight.clamp_min(1e-9)) * present + 1e-9 * present
    weight = weight / weight.sum(1, keepdim=True)
    # Crossing already lowers p2, so crossing lobes are drawn sharper than single ones.
    lobe_p2 = MAX_LOBE_P2 * torch.where(present[:, 1:2], sharpness.sqrt(), sharpness)
    return lobes(axes, lobe_p2, weight)


def lobes(axis: Tensor, lobe_p2: Tensor, weight: Tensor) -> Tissue:
    """A mixture of Watson lobes, each with its own p₂, and the `p2` of the whole."""
    scaled = weight * lobe_p2
    overlap = 1.5 * (axis @ axis.mT) ** 2 - 0.5
    p2 = (scaled[:, :, None] * overlap * scaled[:, None, :]).sum((1, 2)).clamp_min(0).sqrt()
    return {"odf_axis": axis, "odf_kappa": kappa_from_p2(lobe_p2), "odf_weight": weight, "p2": p2}


def coefficients(tissue: Tissue, order: int) -> Tensor:
    """p_lm of each voxel's ODF, [n, coefficients]."""
    size = harmonics.n_coefficients(order)
    if "odf_sh" in tissue:
        given = tissue["odf_sh"][:, :size]
        return torch.nn.functional.pad(given, (0, size - given.shape[1]))
    if "odf_kappa" not in tissue:
        return harmonics_at(tissue["odf_axis"][:, 0], order)
    moments = watson_moments(tissue["odf_kappa"], order) * tissue["odf_weight"][..., None]
    return (per_coefficient(moments, order) * harmonics_at(tissue["odf_axis"], order)).sum(1)


def p2_of(sh: Tensor) -> Tensor:
    """From the p_lm [n, coefficients] of ODFs that integrate to 1."""
    return sh[:, 1:6].norm(dim=1) * np.sqrt(4 * np.pi / 5)


def per_coefficient(values: Tensor, order: int) -> Tensor:
    """Repeat the value of each even degree for its 2l + 1 coefficients."""
    return values @ _repeater(order).to(values)


def harmonics_at(axes: Tensor, order: int) -> Tensor:
    """`harmonics.basis` in torch, as a product of Fourier series in the two angles."""
    polar_terms, azimuth_terms = (table.to(axes) for table in _fourier_tables(order))
    x, y, z = axes.unbind(-1)
    polar, azimuth = torch.atan2(torch.hypot(x, y), z), torch.atan2(y, x)
    return (_waves(2 * polar, order // 2) @ polar_terms) * (_waves(azimuth, order) @ azimuth_terms)


def _waves(angle: Tensor, highest: int) -> Tensor:
    phase = angle[..., None] * torch.arange(highest + 1, device=angle.device)
    return torch.cat([phase.cos(), phase.sin()], -1)


@cache
def _repeater(order: int) -> Tensor:
    degree, _ = harmonics.indices(order)
    return torch.tensor(np.arange(0, order + 1, 2)[:, None] == degree, dtype=torch.float32)


@cache
def _fourier_tables(order: int) -> tuple[Tensor, Tensor]:
    """[waves, coefficients] for each angle: a harmonic's factor in that angle, as a sum of `_waves`."""
    _, m = harmonics.indices(order)
    polar = np.linspace(0, np.pi, 2 * order + 4, endpoint=False)
    meridian = np.column_stack([np.sin(polar), 0 * polar, np.cos(polar)])
    legendre = harmonics.basis(meridian, order)[:, np.arange(len(m)) - m + np.abs(m)]
    polar_terms = np.linalg.lstsq(_waves(torch.tensor(2 * polar), order // 2).numpy(), legendre)[0]
    polar_terms[np.abs(polar_terms) < 1e-12] = 0
    azimuth_terms = np.eye(2 * order + 2)[:, np.where(m < 0, order + 1 - m, m)]
    return torch.tensor(polar_terms), torch.tensor(azimuth_terms)
