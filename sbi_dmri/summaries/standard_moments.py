"""The Standard Model's cumulants D and C, and their inverse in closed form (Coelho 2019, §3.3.2).

The kernel enters only as α = fD_a + (1−f)Δ_e, β = (1−f)D_e⊥, γ = fD_a² + (1−f)Δ_e², δ = (1−f)Δ_eD_e⊥ and
ε = (1−f)D_e⊥², where Δ_e = D_e∥ − D_e⊥.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.simulators.prior import Tissue


def standard_cumulants(tissue: Tissue, free_water: float = FREE_WATER) -> tuple[Tensor, Tensor]:
    """D [voxels, 3, 3] and C [voxels, 3, 3, 3, 3], from the parameters and the ODF; `f_w` may be absent."""
    f, axon, across = tissue["f"], tissue["D_a"], tissue["D_e_perp"]
    excess = tissue["D_e_par"] - across
    water = tissue.get("f_w", torch.zeros_like(f))
    inner, outer = (1 - water) * f, (1 - water) * (1 - f)
    alpha = (inner * axon + outer * excess)[:, None, None]
    beta = (outer * across + water * free_water)[:, None, None]
    gamma = (inner * axon**2 + outer * excess**2)[:, None, None]
    delta = (outer * excess * across)[:, None, None]
    epsilon = (outer * across**2 + water * free_water**2)[:, None, None]
    # Second-order tensors are columns [voxels, 9, 1], and fourth-order ones matrices [voxels, 9, 9].
    h4 = (odf.coefficients(tissue, 4).to(f) @ _fourth_moments().to(f)).unflatten(1, (9, 9))
    eye = torch.eye(3).to(f).reshape(9, 1)
    h2 = h4 @ eye
    d = alpha * h2 + beta * eye
    c = gamma * h4 + delta * (h2 * eye.T + eye * h2.mT) + epsilon * eye * eye.T - d * d.mT
    return d.reshape(-1, 3, 3), c.reshape(-1, 3, 3, 3, 3)


def invert_standard(d: Tensor, c: Tensor) -> Tissue:
    """f, D_a, D_e_par, D_e_perp and p2 from D and the whole of C, for any ODF and no free water.

    Exact, but it amplifies every error in C, and nothing keeps its values physical. It has no answer
    (NaN or noise) where p2 = 0, f is 0 or 1, or D_e_perp = 0.
    """
    moment = c + d[:, :, :, None, None] * d[:, None, None]
    p, q = torch.einsum("nijkk->nij", moment), torch.einsum("nikjk->nij", moment)
    gamma = (3 * trace(q) - trace(p)) / 2
    h = traceless(3 * q - 2 * p) / gamma[:, None, None]
    power = h.square().sum((1, 2))
    alpha = (d * h).sum((1, 2)) / power
    delta = ((p - q) * h).sum((1, 2)) / power
    beta = (trace(d) - alpha) / 3
    epsilon = (trace(p) - gamma - 6 * delta) / 9
    return kernel_parameters(alpha, beta, delta, epsilon) | {"p2": (1.5 * power).sqrt()}


def kernel_parameters(alpha: Tensor, beta: Tensor, delta: Tensor, epsilon: Tensor) -> Tissue:
    """Eq. 3.8."""
    return {
        "f": 1 - beta**2 / epsilon,
        "D_a": (alpha * epsilon - beta * delta) / (epsilon - beta**2),
        "D_e_par": (delta + epsilon) / beta,
        "D_e_perp": epsilon / beta,
    }


def trace(x: Tensor) -> Tensor:
    return x.diagonal(dim1=1, dim2=2).sum(1)


def traceless(x: Tensor) -> Tensor:
    return x - trace(x)[:, None, None] / 3 * torch.eye(3).to(x)


@cache
def _fourth_moments() -> Tensor:
    """∫ Y_lm uuuu du for l ≤ 4, as [15, 81]."""
    u, weights = harmonics.quadrature()
    moments = np.einsum("p,pc,pi,pj,pk,pl->cijkl", weights, harmonics.basis(u, 4), u, u, u, u)
    return torch.tensor(moments.reshape(15, 81))
