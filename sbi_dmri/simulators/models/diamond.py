"""DIAMOND (Scherrer et al. 2015): each fascicle is a matrix-variate Gamma distribution of tensors."""

from torch import Tensor

from sbi_dmri.simulators.fascicles import FascicleModel
from sbi_dmri.simulators.prior import DIFFUSIVITY, Parameter, Tissue


class Diamond(FascicleModel):
    """Model M1: S = f_w free water + Σ f_j det(I + BD_j/κ_j)^(−κ_j), with cHEI = (2/π) arctan(1/κ)."""

    name = "diamond"

    def fascicle_parameters(self) -> list[Parameter]:
        # κ > 1, which the distribution needs in three dimensions.
        return [*super().fascicle_parameters(), Parameter("cHEI", 0.0, 0.5)]

    def fascicle(self, p: Tissue, cosine_squared: Tensor) -> Tensor:
        return self.gamma_tensors(cosine_squared, p["cAD"], p["cRD"], p["cHEI"])


class DiamondM2(FascicleModel):
    """Model M2: a share `nu` of each fascicle is intra-axonal, and the rest is hindered by tortuosity.

    cRD, cMD, cFA and cHEI describe the intra-axonal part.
    """

    name = "diamond_m2"

    def fascicle_parameters(self) -> list[Parameter]:
        return [
            Parameter("cAD", 0.8, 2.6, DIFFUSIVITY),
            Parameter("cRD", 0.0, 0.15, DIFFUSIVITY),
            Parameter("cHEI", 0.0, 0.5),
            Parameter("nu", 0.1, 0.95),
            Parameter("cHEI_hindered", 0.0, 0.5),
        ]

    def fascicle(self, p: Tissue, cosine_squared: Tensor) -> Tensor:
        hindered = p["cRD"] + (1 - p["nu"]) * (p["cAD"] - p["cRD"])
        inside = self.gamma_tensors(cosine_squared, p["cAD"], p["cRD"], p["cHEI"])
        outside = self.gamma_tensors(cosine_squared, p["cAD"], hindered, p["cHEI_hindered"])
        return p["nu"] * inside + (1 - p["nu"]) * outside
