"""The Standard Model of white matter (Novikov et al. 2019), with free water."""

from torch import Tensor

from sbi_dmri.simulators.compartments import Encoding, ball, stick, zeppelin
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import DIFFUSIVITY, Parameter, Tissue


class Standard(Model):
    """S = (1 − f_w) [f stick + (1 − f) zeppelin] ⊛ any ODF + f_w free water."""

    name = "standard"
    reports_p2 = True

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("f", 0.02, 0.98),
            Parameter("D_a", 0.5, 3.0, DIFFUSIVITY),
            Parameter("D_e_par", 0.5, 3.0, DIFFUSIVITY),
            Parameter("D_e_perp", 0.05, 1.5, DIFFUSIVITY),
            Parameter("f_w", 0.0, 1.0, scale="cubic"),
        ]

    def kernel(self, p: Tissue, encoding: Encoding) -> Tensor:
        outside = zeppelin(encoding, p["D_e_par"], p["D_e_perp"])
        tissue = p["f"] * stick(encoding, p["D_a"]) + (1 - p["f"]) * outside
        return (1 - p["f_w"]) * tissue + p["f_w"] * ball(encoding, self.free_water)
