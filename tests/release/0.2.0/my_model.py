"""A user's model that calls on all that docs/your-own-model.md offers. Its physics is beside the point."""

from typing import ClassVar

import torch

import sbi_dmri
from sbi_dmri import Fractions, Parameter, ball, sphere, stick, zeppelin


class Everything(sbi_dmri.Model):
    reports_p2 = True
    needs_timing = True
    units: ClassVar = {"D_perp": "µm²/ms"}

    def parameters(self):
        return [
            Fractions("f", "f_sphere", "f_rest", f_sphere=(0, 0.5)),
            Parameter("D", 0.5, 3, "µm²/ms", scale="log"),
            Parameter(name="radius", low=2, high=10, unit="µm", scale="cubic"),
            Parameter("tortuosity", 0.4, 0.4, scale="linear"),
        ]

    def derived(self, p):
        return {"D_perp": p["tortuosity"] * p["D"]}

    def kernel(self, p, encoding):
        pulses = encoding.diffusion_time / (encoding.big_delta + encoding.small_delta)
        by_hand = torch.exp(-pulses * (encoding.b + encoding.along))
        rest = (zeppelin(encoding, p["D"], p["D_perp"]) + ball(encoding, self.free_water) + by_hand) / 3
        spheres = sphere(encoding, p["radius"], self.free_water)
        return p["f"] * stick(encoding, p["D"]) + p["f_sphere"] * spheres + p["f_rest"] * rest
