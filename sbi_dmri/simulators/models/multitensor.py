"""The multi-tensor model: DIAMOND without heterogeneity (Durviaux 2017, §2.2)."""

from torch import Tensor

from sbi_dmri.simulators.fascicles import FascicleModel
from sbi_dmri.simulators.prior import Tissue


class MultiTensor(FascicleModel):
    """S = f_w free water + Σ f_j exp(−B:D_j), with cylindrical D_j."""

    name = "multitensor"
    summary = "tensors"

    def fascicle(self, p: Tissue, cosine_squared: Tensor) -> Tensor:
        return self.gamma_tensors(cosine_squared, p["cAD"], p["cRD"], None)
