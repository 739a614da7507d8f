"""The diffusion tensor (Basser et al. 1994)."""

from functools import cached_property

import torch
from torch import Tensor

from sbi_dmri.simulators.compartments import decay
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.odf import random_axes
from sbi_dmri.simulators.prior import DIFFUSIVITY, Parameter, Tissue


class Dti(Model):
    """S = exp(−B:D). `planarity` runs from 0 (λ₂ = λ₃) to 1 (λ₂ = λ₁, or λ₃ = 0 if that comes first)."""

    name = "dti"
    units = {"md": DIFFUSIVITY, "rd": DIFFUSIVITY}  # noqa: RUF012 (a ClassVar of Model)

    def parameters(self) -> list[Parameter]:
        # Flow and pulsation lift the apparent diffusivity of the ventricles above free water's.
        return [
            Parameter("fa", 0.0, 1.0),
            Parameter("ad", 0.05, 4.5, DIFFUSIVITY),
            Parameter("planarity", 0, 1),
        ]

    def derived(self, p: Tissue) -> Tissue:
        values = eigenvalues(p)
        return {"md": values.mean(-1), "rd": values[..., 1:].mean(-1)}

    def orientation(self, p: Tissue, generator: torch.Generator) -> Tissue:
        first, other = random_axes((2, len(p["fa"])), p["fa"], generator)
        second = torch.nn.functional.normalize(torch.linalg.cross(first, other), dim=1)
        return {"eigenvectors": torch.stack([first, second, torch.linalg.cross(first, second)], 2)}

    def signal(self, tissue: Tissue) -> Tensor:
        vectors = tissue["eigenvectors"]
        tensor = (vectors * eigenvalues(tissue)[:, None]) @ vectors.mT
        return decay(tensor.flatten(1) @ self._btensors.to(tensor))

    @cached_property
    def _btensors(self) -> Tensor:
        return torch.tensor(self.protocol.btensors.reshape(-1, 9).T / 1000)


def eigenvalues(p: Tissue) -> Tensor:
    """λ₁ ≥ λ₂ ≥ λ₃ ≥ 0 as [..., 3], from λ_k ∝ 1 + 2a cos(φ − 2πk/3), where FA fixes a."""
    a = p["fa"] / torch.sqrt(3 - 2 * p["fa"] ** 2)
    widest = torch.acos(-1 / (2 * a).clamp_min(1 + 1e-7)) - 2 * torch.pi / 3
    angle = (p["planarity"] * widest)[..., None] - 2 * torch.pi / 3 * torch.arange(3, device=a.device)
    shape = (1 + 2 * a[..., None] * angle.cos()).clamp_min(0)
    return p["ad"][..., None] * shape / shape[..., :1]
