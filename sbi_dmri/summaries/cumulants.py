"""Rotational invariants of the cumulants D and C (Coelho 2019, ch. 3)."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.models.dti import eigenvalues
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.cumulant_fit import CumulantFit, Terms, determines, symmetriser
from sbi_dmri.summaries.standard_moments import standard_cumulants, trace, traceless

HIGHEST_B = 2.6  # scaled; the usual 2.5, with room for jitter
_SAME_TIME = 0.05  # the relative range of diffusion times that count as one; judgement
LINEAR_NAMES = ("d_0", "d_2", "d_mode", "c_0", "c_2", "c_2_norm", "c_4", "c_4_norm")
PLANAR_NAMES = ("a_0", "a_2", "zeta_1", "zeta_2")


def cumulant_invariants(d: Tensor, c: Tensor) -> Tensor:
    """LINEAR_NAMES then PLANAR_NAMES, as [voxels, 12], from D [voxels, 3, 3] and C [voxels, 3, 3, 3, 3].

    For a prolate, axially symmetric voxel D:gg = d_0 + ⅔ d_2 P₂ and C:gggg = c_0 + c_2 P₂ + c_4 P₄.
    Signed features are projections on the traceless part of D, and so have no noise floor.
    """
    deviation = traceless(d)
    size = deviation.square().sum((1, 2))
    # Of unit norm, but fading to zero for an isotropic D, whose axis would be rounding error.
    axis = deviation / (size + 1e-10).sqrt()[:, None, None]
    mode = math.sqrt(6) * ((axis @ axis) * axis).sum((1, 2))

    def along(x: Tensor) -> Tensor:
        """The k of x = k μμᵀ + isotropic."""
        return math.sqrt(1.5) * (x * axis).sum((1, 2))

    p, q = torch.einsum("nijkk->nij", c), torch.einsum("nikjk->nij", c)
    symmetric, rest = (p + 2 * q) / 3, p - q  # linear encoding sees only the first
    fourth = c.flatten(1) @ _fourth_degree().to(c)
    flat = axis.flatten(1)
    # rest = ¾ζ₁μμᵀ + (¾ζ₁ + 3ζ₂)I by eq. 3.15, and an oblate D has the opposite sign along μ.
    # Between the two there is no axis, and the sign is ramped so that maps do not jump.
    zeta_1 = 4 / 3 * along(rest) * (2 * mode).clamp(-1, 1)
    features = [
        trace(d) / 3,
        (1.5 * size).sqrt(),
        mode,
        trace(symmetric) / 5,
        4 / 7 * along(symmetric),
        4 / 7 * math.sqrt(1.5) * traceless(symmetric).flatten(1).norm(dim=1),
        2 / 3 * (fourth * (flat[:, :, None] * flat[:, None]).flatten(1)).sum(1),
        math.sqrt(8 / 35) * fourth.norm(dim=1),
        trace(rest) / 3,
        along(rest),
        zeta_1,
        (trace(rest) - 3 * zeta_1) / 9,
    ]
    return torch.stack(features, 1)


class CumulantInvariants(Summary):
    """Invariants of D in units of free water / 3, and of C in units of its square."""

    name = "cumulants"

    def __init__(self, protocol: Protocol, free_water: float = FREE_WATER) -> None:
        super().__init__(protocol, free_water)
        if protocol.bvecs is None:
            raise InputError(
                "The summary cumulants needs gradient directions, not direction averages. Give --bvec, or "
                "choose the summary invariants."
            )
        self._unit = free_water / 3
        limit = f"b = {1000 * HIGHEST_B / self._unit:.0f} s/mm²"
        low = [shell for shell in protocol.shells if shell.b * self._unit <= HIGHEST_B]
        linear = [shell for shell in low if shell.is_linear]
        attempts: dict[Terms, list] = {"covariance": low, "kurtosis": linear}
        for terms, shells in attempts.items():
            volumes = np.concatenate([np.flatnonzero(protocol.is_b0), *(shell.volumes for shell in shells)])
            if determines(protocol, terms, volumes):
                break
        else:
            raise InputError(
                f"The summary cumulants needs b = 0 and two linear shells up to {limit}, with 15 or more "
                f"well-spread directions, but the scan is {protocol!r}. Choose the summary invariants."
            )
        self.fit = CumulantFit(protocol, terms, volumes)
        self.names = [*LINEAR_NAMES, *(PLANAR_NAMES if terms == "covariance" else ())]
        self.notes = ["cumulants: the series stops at b², so the fitted D and C depend on the shells."]
        if len(low) < len(protocol.shells):
            self.notes.append(f"cumulants: shells above {limit} are left out, as the series fails there.")
        if len(shells) < len(low):
            self.notes.append(
                "cumulants: the shells that are not linear are left out, as they do not determine all of C."
            )
        if protocol.has_timing:
            times = protocol.diffusion_time[volumes]
            if np.ptp(times) > _SAME_TIME * times.mean():
                self.notes.append("cumulants: all diffusion times are pooled into one D and one C.")

    def __call__(self, signal: Tensor) -> Tensor:
        return self._features(*self.fit(signal))

    def closed_form(self, model: Model, tissue: Tissue) -> Tensor:
        if model.name in ("standard", "noddida"):
            return self._features(*standard_cumulants(tissue, model.free_water))
        if model.name == "dti":
            d = torch.diag_embed(eigenvalues(tissue))
            return self._features(d, d.new_zeros(len(d), 3, 3, 3, 3))
        raise InputError(
            f"The summary {self.name} has a closed form for standard, noddida and dti, but not for "
            f"{model.name}. Train it on simulated signals."
        )

    def _features(self, d: Tensor, c: Tensor) -> Tensor:
        return cumulant_invariants(d / self._unit, c / self._unit**2)[:, : len(self.names)]


@cache
def _fourth_degree() -> Tensor:
    """The projection [81, 81] on the tensors that are fully symmetric and traceless: those of l = 4."""
    with_trace = symmetriser() @ np.kron(np.eye(9), np.eye(3).reshape(9, 1))
    return torch.tensor(symmetriser() - with_trace @ np.linalg.pinv(with_trace, 1e-9))
