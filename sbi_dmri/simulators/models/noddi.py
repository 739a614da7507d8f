"""Neurite orientation dispersion and density imaging (Zhang et al. 2012; Durviaux 2017, §2.3)."""

from functools import cached_property

import torch
from torch import Tensor

from sbi_dmri.simulators import departures, odf
from sbi_dmri.simulators.compartments import Encoding, ball, decay, stick, zeppelin
from sbi_dmri.simulators.convolution import Convolution
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import DIFFUSIVITY, Parameter, Tissue


class Noddi(Model):
    """S = (1 − fwf) [ndi sticks ⊛ Watson + (1 − ndi) extra-cellular tensor] + fwf free water.

    Outside the neurites it is the tortuous *tensor* that is averaged over the Watson, not its signal.
    """

    name = "noddi"
    sums_convolutions = True
    # No more, since ndi is compared with other programs' fits, in which the outside is one tensor.
    departure_names = ("calibre", "neurite_spread", "fanning")

    def parameters(self) -> list[Parameter]:
        return [
            Parameter("ndi", 0.0, 1.0),
            Parameter("odi", 0.01, 1.0),
            Parameter("fwf", 0.0, 1.0),
            Parameter("d_par", 1.7, 1.7, DIFFUSIVITY),
        ]

    def orientation(self, p: Tissue, generator: torch.Generator) -> Tissue:
        return odf.watson(odf.kappa_from_odi(p["odi"]), generator)

    def kernel(self, p: Tissue, encoding: Encoding) -> Tensor:
        neurites = (1 - p["fwf"]) * p["ndi"] * stick(encoding, p["d_par"])
        return neurites + p["fwf"] * ball(encoding, self.free_water)

    def signal(self, tissue: Tissue) -> Tensor:
        return super().signal(tissue) + self._outside(_undispersed(tissue))

    def _departed_signal(self, tissue: Tissue) -> Tensor:
        return super()._departed_signal(departures.fanned(tissue)) + self._outside(_undispersed(tissue))

    def _departed_kernel(self, p: Tissue, encoding: Encoding) -> Tensor:
        neurites = decay(departures.neurite_exponent(p, encoding, p["d_par"], self.free_water))
        return (1 - p["fwf"]) * p["ndi"] * neurites + p["fwf"] * ball(encoding, self.free_water)

    @cached_property
    def _outside(self) -> Convolution:
        return self._convolve(_extracellular)


def _undispersed(tissue: Tissue) -> Tissue:
    return {name: value for name, value in tissue.items() if name != "odf_kappa"}


def _extracellular(p: Tissue, encoding: Encoding) -> Tensor:
    """D∥ = D⊥′ + (d − D⊥′) c₂ and D⊥ = D⊥′ + (d − D⊥′)(1 − c₂)/2, where D⊥′ = d (1 − ndi) and c₂ = ⟨cos²⟩."""
    c2 = odf.mean_square_cosine(odf.kappa_from_odi(p["odi"]))
    across, excess = p["d_par"] * (1 - p["ndi"]), p["d_par"] * p["ndi"]
    tensor = zeppelin(encoding, across + excess * c2, across + excess * (1 - c2) / 2)
    return (1 - p["fwf"]) * (1 - p["ndi"]) * tensor
