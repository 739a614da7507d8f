"""Every Watson Standard Model that has given diffusion and kurtosis tensors (Coelho 2019, §3.2)."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from sbi_dmri.simulators.odf import watson_moments
from sbi_dmri.summaries.standard_moments import kernel_parameters

KAPPAS = (0.02, 2000.0)  # the range searched; two solutions within 0.3% in κ can hide each other


class AxialKurtosis(NamedTuple):
    """D along and across the axis of symmetry; W along it, across it and averaged over directions."""

    d_par: float
    d_perp: float
    w_par: float
    w_perp: float
    w_mean: float


class WatsonTissue(NamedTuple):
    f: float
    D_a: float
    D_e_par: float
    D_e_perp: float
    kappa: float

    @property
    def branch(self) -> str:
        """As in Table 3.1: plus where (D_a − D_e∥)/D_e⊥ lies within 4 ± √(40/3)."""
        return "+" if abs((self.D_a - self.D_e_par) / self.D_e_perp - 4) < np.sqrt(40 / 3) else "-"

    @property
    def is_physical(self) -> bool:
        return 0 <= self.f <= 1 and min(self.D_a, self.D_e_par, self.D_e_perp) >= 0


def axial_kurtosis(d: Tensor, c: Tensor) -> AxialKurtosis:
    """From one voxel's D [3, 3] and C [3, 3, 3, 3], averaged about the most distinct axis of D."""
    values, vectors = torch.linalg.eigh(d)
    axis = vectors[:, 2 if values[1] <= values.mean() else 0]
    along = torch.outer(axis, axis)
    eye = torch.eye(3).to(d)
    w = (c + c.permute(0, 2, 1, 3) + c.permute(0, 3, 2, 1)) / values.mean() ** 2  # eq. 3.13

    def contracted(x: Tensor) -> float:
        return float(torch.einsum("ijkl,ij,kl", w, x, x))

    d_par = float(axis @ d @ axis)
    d_perp = (float(values.sum()) - d_par) / 2
    return AxialKurtosis(d_par, d_perp, contracted(along), 3 / 8 * contracted(eye - along), contracted(eye) / 5)


def watson_solutions(given: AxialKurtosis) -> list[WatsonTissue]:
    """The roots of eq. 3.7 by rising κ, unphysical ones included. There can be none, or up to four."""

    def mismatch(kappa: np.ndarray | float) -> np.ndarray:
        alpha, beta, gamma, delta, epsilon = _kernel_moments(given, kappa)
        return (gamma * (epsilon - beta**2) - alpha**2 * epsilon - delta**2 + 2 * alpha * beta * delta).numpy()

    grid = np.geomspace(*KAPPAS, 4096)
    found = []
    for i in np.flatnonzero(np.diff(mismatch(grid) > 0)):
        kappa = brentq(mismatch, grid[i], grid[i + 1])
        alpha, beta, _, delta, epsilon = _kernel_moments(given, kappa)
        kernel = {name: float(x) for name, x in kernel_parameters(alpha, beta, delta, epsilon).items()}
        found.append(WatsonTissue(**kernel, kappa=kappa))
    return found


def _kernel_moments(given: AxialKurtosis, kappa: np.ndarray | float) -> tuple[Tensor, ...]:
    """α, β, γ, δ, ε if κ were known: eq. 3.6, which is triangular in Legendre polynomials."""
    _, p2, p4 = watson_moments(torch.tensor(kappa, dtype=torch.float64), 4).unbind(-1)
    mean, excess = (given.d_par + 2 * given.d_perp) / 3, given.d_par - given.d_perp
    # The second moment MD²W(ξ)/3 + D(ξ)², along the axis, across it and on average.
    par = mean**2 * given.w_par / 3 + given.d_par**2
    perp = mean**2 * given.w_perp / 3 + given.d_perp**2
    m0 = mean**2 * given.w_mean / 3 + mean**2 + 4 / 45 * excess**2
    m4 = 4 / 7 * (par + 2 * perp - 3 * m0)
    m2 = par - m0 - m4
    alpha, gamma = excess / p2, 35 / 8 * m4 / p4
    delta = 3 / 4 * m2 / p2 - 3 / 7 * gamma
    return alpha, mean - alpha / 3, gamma, delta, m0 - gamma / 5 - 2 / 3 * delta
