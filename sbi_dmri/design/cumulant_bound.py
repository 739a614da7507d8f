"""Coelho's degeneracy-aware bound on the Standard Model (2019, eqs. 4.2–4.5), and the b-tensors that minimise it.

The Cramér–Rao bound of the 27 cumulants D and C is propagated to the kernel through their inverse. The cumulants
have one solution, so a protocol that leaves the kernel two has no finite bound.
"""

from operator import attrgetter

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.summaries.cumulant_fit import cumulant_basis
from sbi_dmri.summaries.standard_moments import invert_standard, standard_cumulants

KERNEL = {"f": 0.55, "D_a": 2.1, "D_e_par": 1.8, "D_e_perp": 0.7}  # his; diffusivities in µm²/ms
HIGHEST_B = 2.5  # ms/µm²; the expansion fails above, and such volumes are left out

# All judgement.
_ODFS = 30  # Watson lobes about evenly spread axes, over which the bound is averaged
_KAPPA = 8.0  # he does not give their concentration
_JITTER = 1.02  # a b within this factor of the highest is kept
_FLAT = 1e-11  # a precision that only keeps the information invertible
_UNBOUNDED = 3e3  # a coefficient of variation at SNR 1; one beyond this is set by `_FLAT`
_LOWEST_B = 0.05  # of the highest, in the search
_HOPS = 8  # for each start
_HOPPING_SHARE = 0.06  # of the measurements, which start afresh in one hop
_NEAR_EXTREME = 0.05  # in β


class CumulantBound:
    def __init__(self) -> None:
        ones = torch.ones(_ODFS, dtype=torch.float64)
        axes = torch.tensor(spread_directions(_ODFS))
        lobes = {"odf_axis": axes[:, None], "odf_kappa": _KAPPA * ones[:, None], "odf_weight": ones[:, None]}
        tissue = {name: x * ones for name, x in KERNEL.items()}
        d, c = standard_cumulants(tissue | {"odf_sh": odf.coefficients(lobes, 4)})
        self._basis = torch.tensor(cumulant_basis("covariance"))
        self._cumulants = torch.cat([d.flatten(1), c.flatten(1)], 1) @ self._basis.T

        def relative_kernel(cumulants: Tensor) -> Tensor:
            d, c = (cumulants @ self._basis).split([9, 81], 1)
            kernel = invert_standard(d.view(-1, 3, 3), c.view(-1, 3, 3, 3, 3))
            return torch.stack([kernel[name].sum() / value for name, value in KERNEL.items()])

        self._slopes = torch.autograd.functional.jacobian(relative_kernel, self._cumulants).transpose(0, 1)

    def variances(self, b: Tensor, shape: Tensor, axes: Tensor) -> Tensor:
        """Each kernel parameter's squared coefficient of variation at SNR 1. Their sum is his F̂.

        It is gᵀ(JᵀJ)⁻¹g, where J [volumes, 27] is the signal's slope by the cumulants, and g that of ln parameter.
        """
        beta = shape[:, None, None]
        unit_tensors = beta * axes[:, :, None] * axes[:, None] + (1 - beta) / 3 * torch.eye(3).double()
        flat = (b[:, None, None] * unit_tensors).flatten(1)
        design = torch.cat([-flat, (flat[:, :, None] * flat[:, None]).flatten(1) / 2], 1) @ self._basis.T
        jacobian = torch.exp(self._cumulants @ design.T)[..., None] * design
        information = jacobian.mT @ jacobian + _FLAT * torch.eye(len(self._basis))
        return (self._slopes * torch.linalg.solve(information, self._slopes.mT).mT).sum(2).mean(0)

    def __call__(self, protocol: Protocol, snr: float, free_water: float = FREE_WATER) -> dict[str, float]:
        """Each kernel parameter's least standard deviation."""
        unbounded = dict.fromkeys(KERNEL, np.inf)
        if protocol.bvecs is None:
            return unbounded
        b = protocol.b * free_water / FREE_WATER
        used = ~protocol.is_b0 & (b <= _JITTER * HIGHEST_B)
        tables = [torch.tensor(table[used]) for table in (b, protocol.bshape, protocol.bvecs)]
        relative = self.variances(*tables).sqrt().numpy()
        if not relative.max() < _UNBOUNDED:
            return unbounded
        scale = free_water / FREE_WATER
        return {
            name: float(x * value * (1 if name == "f" else scale) / snr)
            for (name, value), x in zip(KERNEL.items(), relative, strict=True)
        }


def best_tensors(
    count: int, highest_b: float, shapes: tuple[float, float], starts: int, seed: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Each measurement's b and shape, and their F̂: his constraint C2, by L-BFGS-B from random starts."""
    bound = CumulantBound()
    axes = torch.tensor(spread_directions(count))
    rng = np.random.default_rng(seed)
    low = np.repeat([_LOWEST_B * highest_b, shapes[0]], count)
    high = np.repeat([highest_b, shapes[1]], count)

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.tensor(values, requires_grad=True)
        loss = bound.variances(x[:count], x[count:], axes).sum().log()
        return loss.item(), torch.autograd.grad(loss, x)[0].numpy()

    def descend(start: np.ndarray) -> OptimizeResult:
        return minimize(objective, start, jac=True, method="L-BFGS-B", bounds=np.column_stack([low, high]), tol=1e-6)

    loss = attrgetter("fun")
    best = min((descend(rng.uniform(low, high)) for _ in range(starts)), key=loss)
    # Basin hopping: a descent never carries a measurement from one shell to another, so a few at a time start afresh.
    for _ in range(_HOPS * starts):
        afresh = np.tile(rng.random(count) < _HOPPING_SHARE, 2)
        best = min(best, descend(np.where(afresh, rng.uniform(low, high), best.x)), key=loss)
    # Each shape is a local minimum of its own, so those that ended between the extremes are tried at both.
    is_between = np.abs(best.x[count:, None] - shapes).min(1) > _NEAR_EXTREME
    for index in count + np.flatnonzero(is_between):
        for extreme in shapes:
            moved = best.x.copy()
            moved[index] = extreme
            best = min(best, descend(moved), key=loss)
    return best.x[:count], best.x[count:], float(np.exp(best.fun))
