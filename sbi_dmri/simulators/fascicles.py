"""What the models with free water and 0 to 3 separate fascicles share.

Fascicles have no labels; a tissue lists them by falling fraction. `fascicle_axis` is [n, 3 fascicles, 3],
and an absent fascicle has the fraction 0.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators import departures
from sbi_dmri.simulators.compartments import decay
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.odf import random_axes
from sbi_dmri.simulators.prior import DIFFUSIVITY, Bounds, Parameter, Tissue

MOST = 3
_VOXEL_WIDE = ("n_fascicles", "f_w", "f_r", "D_r")

# The prior. All judgement.
COUNT_WEIGHTS = (0.1, 0.3, 0.35, 0.25)  # of 0 to 3 fascicles
# Fascicles that are closer or smaller than this are not separate things that a count could be right about.
SMALLEST_ANGLE = 30.0  # degrees
SMALLEST_SHARE = 0.15  # of all fascicles together
_AXIS_TRIES = 16  # a pair is too close with the chance 1 − cos 30°, so all fail in under (3 · 0.134)¹⁶ < 10⁻⁶

# The prior with departures. All judgement.
_COUNT_WEIGHTS_WITH_GREY_MATTER = (0.2, 0.3, 0.3, 0.2)
_FLUID_SHARE = 0.35  # of the voxels without fascicles; the rest are mostly grey matter
# Hindered isotropic water has a share of what the other water leaves, a diffusivity and a kurtosis.
_HINDERED = (Parameter("f_h", 0, 0.7, scale="cubic"), Parameter("D_h", 0.3, 2, DIFFUSIVITY), Parameter("K_h", 0, 1.5))


class FascicleModel(Model):
    """Subclasses list one fascicle's parameters, and give its signal.

    Attributes:
        implied: values that every fascicle has by construction, and that are mapped all the same.
    """

    options = {"isotropic": ("free", "restricted")}  # noqa: RUF012 (a ClassVar of Model)
    summary = "quick_fascicles"
    departure_names = departures.FASCICLES
    has_fascicles = True
    implied: ClassVar[Mapping[str, float]] = {}

    def fascicle_parameters(self) -> list[Parameter]:
        return [Parameter("cAD", 0.8, 2.6, DIFFUSIVITY), Parameter("cRD", 0.02, 0.75, DIFFUSIVITY)]

    def fascicle(self, p: Tissue, cosine_squared: Tensor) -> Tensor:
        """[n, volumes] from p[name] [n, 1] and the squared cosine between its axis and each volume's."""
        raise NotImplementedError

    @property
    def restricted(self) -> bool:
        return self.chosen["isotropic"] == "restricted"

    def parameters(self) -> list[Parameter]:
        """The prior of f_w holds where there are fascicles; that of f_r is for its share of the rest."""
        shared = [Parameter("n_fascicles", 0, MOST), Parameter("f_w", 0, 0.9, scale="cubic")]
        cells = [Parameter("f_r", 0, 0.5), Parameter("D_r", 0, 0.5, DIFFUSIVITY)] if self.restricted else []
        return [*shared, *cells, *self.fascicle_parameters()]

    @cached_property
    def hindered_prior(self) -> dict[str, Parameter]:
        """Of hindered isotropic water, which real tissue has and the published models lack."""
        return {p.name: p.scaled(self.free_water / FREE_WATER) for p in _HINDERED} if self.has_departures else {}

    @property
    def is_water_without_fascicles(self) -> bool:
        """Whether f_w is exactly 1 there."""
        return not (self.restricted or self.has_departures)

    @cached_property
    def fascicle_prior(self) -> list[Parameter]:
        """The prior of each fascicle's own parameters, fixed ones included."""
        return [p for name, p in self.prior.parameters.items() if name not in _VOXEL_WIDE]

    @cached_property
    def voxel_wide(self) -> list[Parameter]:
        """The reported parameters that belong to no fascicle."""
        water = self.prior.parameters["f_w"]
        may_be_empty = self.prior.parameters["n_fascicles"].low == 0
        lowest = water.low if self.is_water_without_fascicles else 0
        parameters = [replace(water, low=lowest, high=1) if may_be_empty else water]
        if self.restricted:
            parameters += [p for p in (Parameter("f_r", 0, 1), self.prior.parameters["D_r"]) if not p.is_fixed]
        return parameters + [replace(p, high=1) if name == "f_h" else p for name, p in self.hindered_prior.items()]

    @cached_property
    def per_fascicle(self) -> list[Parameter]:
        """The reported parameters of one fascicle: its fraction, its own free ones, then cMD and cFA."""
        axial, radial = (self.prior.parameters[name] for name in ("cAD", "cRD"))
        corners = torch.tensor(list(product((axial.low, axial.high), (radial.low, radial.high)))).double()
        units = {"cMD": DIFFUSIVITY, "cFA": ""}
        measures = [
            Parameter(name, round(float(x.min()), 6), round(float(x.max()), 6), units[name])
            for name, x in tensor_measures(*corners.T).items()
        ]
        return [p for p in (Parameter("f", 0, 1), *self.fascicle_prior, *measures) if not p.is_fixed]

    @cached_property
    def reported(self) -> list[Parameter]:
        return self.voxel_wide + [numbered(p, j) for j in range(MOST) for p in self.per_fascicle]

    @cached_property
    def shown(self) -> list[Parameter]:
        """Of the fascicles, only the first; of hindered water, only its fraction."""
        wide = [p for p in self.voxel_wide if p.name not in ("D_h", "K_h")]
        return wide + [numbered(p, 0) for p in self.per_fascicle]

    def limiting_prior(self, name: str) -> Parameter | None:
        """All fascicles share one prior. With no fascicle, f_w passes its bound."""
        if name == "f_w":
            return None
        return self.prior.parameters.get(name) or self.prior.parameters.get(name.rpartition("_")[0])

    def truth_maps(self, tissue: Tissue, mask: np.ndarray) -> dict[str, np.ndarray]:
        """With the directions. As in `fit`, an absent fascicle has a direction of zeros, and NaN for all but f."""
        maps = super().truth_maps(tissue, mask)
        for p in _HINDERED:  # `fit` maps it even where the simulation had none
            maps.setdefault(p.name, np.where(mask & (p.name != "f_h"), np.nan, 0).astype(np.float32))
        for j, axis in enumerate(tissue["fascicle_axis"].unbind(1), 1):
            present = maps["n_fascicles"] >= j
            maps[f"direction_{j}"] = np.zeros((*mask.shape, 3), np.float32)
            maps[f"direction_{j}"][present] = axis.numpy()[present[mask]]
            for name in (f"{p.name}_{j}" for p in self.per_fascicle[1:]):
                maps[name] = np.where(mask & ~present, np.nan, maps[name])
        return maps

    def draw(self, n: int, generator: torch.Generator) -> Tissue:
        def uniform(*shape: int) -> Tensor:
            return torch.rand(n, *shape, generator=generator, device=generator.device)

        allowed = self.prior.parameters["n_fascicles"]
        usual = _COUNT_WEIGHTS_WITH_GREY_MATTER if self.has_departures else COUNT_WEIGHTS
        weights = [w * (allowed.low <= k <= allowed.high) for k, w in enumerate(usual)]
        count = torch.multinomial(torch.tensor(weights, device=generator.device), n, True, generator=generator)
        present = count[:, None] > torch.arange(MOST, device=count.device)
        # Uniform on the simplex, above the smallest share.
        shares = -torch.log(uniform(MOST).clamp(1e-9, 1 - 1e-7)) * present
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1e-12)
        shares = (SMALLEST_SHARE + (1 - SMALLEST_SHARE * count[:, None]) * shares) * present
        wide = {name: p.from_unit(uniform()) for name, p in self.prior.parameters.items() if name in _VOXEL_WIDE[1:]}
        properties = {p.name: p.from_unit(uniform(MOST)) for p in self.fascicle_prior}
        if self.has_departures:
            wide |= {name: p.from_unit(uniform()) for name, p in self.hindered_prior.items()}
            is_fluid = uniform() < _FLUID_SHARE
            impurity = uniform() ** 3
            wide["f_w"] = torch.where(count > 0, wide["f_w"], torch.where(is_fluid, 1 - impurity, impurity))
        axes = _separate_axes(shares, generator)
        tissue = self.assemble(wide, shares.sort(1, descending=True).values, properties, axes)
        if self.has_departures:
            tissue |= self.draw_departures(tissue, generator)
        return tissue

    def draw_departures(self, tissue: Tissue, generator: torch.Generator) -> Tissue:
        """With the axes [n, 6, 3] across which each fascicle fans, of stray fibres, and two of the hindered water."""
        axes = random_axes((len(tissue["f_w"]), MOST + 3), tissue["f_w"], generator)
        return super().draw_departures(tissue, generator) | {departures.KEY + "axes": axes}

    def assemble(self, wide: Tissue, shares: Tensor, properties: Tissue, axes: Tensor) -> Tissue:
        """A tissue from its fascicles' `shares` and `properties` [n, 3]; wide["f_r"] and wide["f_h"] are shares too."""
        count = (shares > 0).sum(1)
        nothing = torch.zeros_like(wide["f_w"])
        cells = wide.get("f_r", nothing)
        # Each kind of water takes its share of what those before it leave. With no fascicle, the last takes the rest.
        has_remainder = (count > 0) | ("f_h" in wide)
        f_w = torch.where(has_remainder, wide["f_w"], 1 - cells)
        f_r = torch.where(has_remainder, (1 - f_w) * cells, cells)
        f_h = (1 - f_w - f_r) * torch.where(count > 0, wide.get("f_h", nothing), 1)

        middles = {name: nothing + (p.low + p.high) / 2 for name, p in self.hindered_prior.items()}
        tissue = middles | wide | {"f_w": f_w, "n_fascicles": count.to(f_w), "fascicle_axis": axes}
        if self.has_departures:
            tissue["f_h"] = f_h
        if self.restricted:
            tissue["f_r"] = f_r
        fractions = shares * (1 - f_w - f_r - f_h)[:, None]
        columns = {"f": fractions} | properties | tensor_measures(properties["cAD"], properties["cRD"])
        return tissue | {f"{name}_{j + 1}": x[:, j] for j in range(MOST) for name, x in columns.items()}

    def signal(self, tissue: Tissue) -> Tensor:
        """S/S₀ = isotropic water + Σ_j f_j S_j, as [voxels, volumes]; S_j is `fascicle`."""
        total = self._water(tissue)
        directions = self._directions.to(total)
        for j in range(MOST):
            rows = torch.nonzero(tissue[f"f_{j + 1}"] > 0)[:, 0]
            cosine = tissue["fascicle_axis"][rows, j] @ directions
            signal = self.fascicle(self._properties(tissue, j, rows), cosine.square())
            total = total.index_add(0, rows, tissue[f"f_{j + 1}"][rows, None] * signal)
        return total

    def _departed_signal(self, tissue: Tissue) -> Tensor:
        """Each fascicle fans, and stray fibres with the first one's properties run some other way."""
        b, shape, directions = (table.to(tissue["f_w"]) for table in (self._b, self._shape, self._directions))
        size = {name: tissue[departures.KEY + name] for name in departures.FASCICLES}
        others = tissue[departures.KEY + "axes"]
        legendre = (1.5 * (others[:, -2:] @ directions).square() - 0.5).mean(1)
        total = self._water(tissue, 1 + size["hindered_anisotropy"][:, None] * shape * legendre)

        stray = tissue["f_1"] * size["stray_fibres"]
        fractions = [tissue["f_1"] - stray, tissue["f_2"], tissue["f_3"], stray]
        axes = [*tissue["fascicle_axis"].unbind(1), others[:, MOST]]
        for j, fraction, axis in zip((0, 1, 2, 0), fractions, axes, strict=True):
            rows = torch.nonzero(fraction > 0)[:, 0]
            p = self._properties(tissue, j, rows)
            dispersion = size["fascicle_dispersion"][rows, None]
            fan = size["fascicle_fan"][rows, None]
            variation = size["fascicle_radial_spread"][rows, None]
            tangent = torch.nn.functional.normalize(torch.linalg.cross(axis[rows], others[rows, j]), dim=1)
            p["cRD"] = departures.spread(b.clamp_min(1e-3) * p["cRD"], variation) / b.clamp_min(1e-3)
            sharpness = b * shape * (p["cAD"] - p["cRD"])
            along = departures.fanned_cosine(axis[rows] @ directions, tangent @ directions, dispersion, fan, sharpness)
            total.index_add_(0, rows, fraction[rows, None] * self.fascicle(p, along))
        return total

    def _water(self, tissue: Tissue, anisotropy: Tensor | float = 1) -> Tensor:
        """f_w e^(−bD_w) + f_r e^(−bD_r) + f_h (1 + bD_h K_h/3)^(−3/K_h), where D_h is scaled by `anisotropy`."""
        b = self._b.to(tissue["f_w"])
        total = tissue["f_w"][:, None] * decay(b * self.free_water)
        if self.restricted:
            total = total + tissue["f_r"][:, None] * decay(b * tissue["D_r"][:, None])
        if "f_h" in tissue:
            exponent = departures.spread(b * tissue["D_h"][:, None] * anisotropy, (tissue["K_h"][:, None] / 3).sqrt())
            total = total + tissue["f_h"][:, None] * decay(exponent)
        return total

    def _properties(self, tissue: Tissue, j: int, rows: Tensor) -> Tissue:
        return {p.name: tissue[f"{p.name}_{j + 1}"][rows, None] for p in self.fascicle_prior}

    def gamma_tensors(self, cosine_squared: Tensor, axial: Tensor, radial: Tensor, index: Tensor | None) -> Tensor:
        """det(I + BD/κ)^(−κ) for a cylindrical mean D, where `index` is cHEI; exp(−B:D) if it is None."""
        b, shape = self._b.to(axial), self._shape.to(axial)
        across = b * (1 - shape) / 3  # the b-tensor's doubled eigenvalue
        exponent = b * radial + (axial - radial) * torch.addcmul(across, b * shape, cosine_squared)
        if index is None:
            return decay(exponent)
        spread = torch.tan(torch.pi / 2 * index.clamp(1e-6, 1 - 1e-4))  # 1/κ
        if all(shell.bshape == 1 for shell in self.protocol.shells):
            return decay(torch.log1p(spread * exponent) / spread)
        # BD has the eigenvalue `normal` across both axes, and a 2×2 block in their plane.
        normal = across * radial
        block = spread * (exponent - normal) + spread**2 * normal * (b - 2 * across) * axial
        return decay((torch.log1p(spread * normal) + torch.log1p(block)) / spread)

    @cached_property
    def _b(self) -> Tensor:
        return torch.tensor(self.protocol.b)

    @cached_property
    def _shape(self) -> Tensor:
        return torch.tensor(self.protocol.bshape)

    @cached_property
    def _directions(self) -> Tensor:
        return torch.tensor(self.protocol.bvecs).T

    @classmethod
    def check_protocol(cls, protocol: Protocol) -> None:
        if protocol.bvecs is None:
            raise InputError(f"The model {cls.name} needs gradient directions, not direction averages. Give --bvec.")

    def _checked_bounds(self, bounds: dict[str, Bounds]) -> dict[str, Bounds]:
        prior = self.prior.with_bounds(super()._checked_bounds(bounds)).parameters
        count = prior["n_fascicles"]
        if count.low % 1 or count.high % 1 or not 1 <= count.high <= MOST:
            raise InputError(f"n_fascicles is {count.low:g} to {count.high:g}. Give whole numbers, up to 1, 2 or 3.")
        if prior["cRD"].high > prior["cAD"].low or prior["cAD"].low == 0:
            raise InputError("The prior lets cRD reach cAD, and such a fascicle has no direction. Keep cRD below cAD.")
        return bounds


def numbered(parameter: Parameter, j: int) -> Parameter:
    return replace(parameter, name=f"{parameter.name}_{j + 1}")


def stacked(tissue: Tissue, parameters: Sequence[Parameter]) -> Tensor:
    """Each fascicle's `parameters` as positions in their ranges, [n, 3 fascicles, parameters]."""
    rows = [torch.stack([p.to_unit(tissue[f"{p.name}_{j + 1}"]) for p in parameters], 1) for j in range(MOST)]
    return torch.stack(rows, 1).clamp(0, 1)


def tensor_measures(axial: Tensor, radial: Tensor) -> Tissue:
    """cMD = (cAD + 2 cRD)/3 and cFA = (cAD − cRD)/√(cAD² + 2 cRD²), of a cylindrical tensor."""
    return {"cMD": (axial + 2 * radial) / 3, "cFA": (axial - radial) / torch.sqrt(axial**2 + 2 * radial**2)}


def _separate_axes(like: Tensor, generator: torch.Generator) -> Tensor:
    """Three uniform axes per row, no two of them close: the first of several tries that qualifies."""
    tries = random_axes((len(like), _AXIS_TRIES, MOST), like, generator)
    closest = (tries * tries.roll(1, 2)).sum(3).abs().amax(2)
    first = (closest < math.cos(math.radians(SMALLEST_ANGLE))).float().argmax(1)
    return tries[torch.arange(len(like), device=like.device), first]
