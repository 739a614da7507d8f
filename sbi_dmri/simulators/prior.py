"""Priors as maps from the unit cube, so that every sample is valid and none is ever rejected."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sbi_dmri.errors import InputError
from sbi_dmri.simulators.interpolation import interpolate

Tissue = dict[str, Tensor]  # one row per voxel, under each parameter's name
Bounds = tuple[float, float]

DIFFUSIVITY = "µm²/ms"
LENGTH = "µm"
AREA = "µm²"
TIME = "ms"
# Multiplying every diffusivity by s multiplies a quantity in these units by s to this power.
_POWERS = {DIFFUSIVITY: 1.0, AREA: 1.0, LENGTH: 0.5}
_SPELLINGS = {"um2/ms": DIFFUSIVITY, "um^2/ms": DIFFUSIVITY, "um": LENGTH, "um2": AREA, "um^2": AREA}
_SCALES = ("linear", "log", "cubic")


@dataclass(frozen=True)
class Parameter:
    """A tissue parameter, with a prior that is uniform from `low` to `high` on its `scale`.

    `scale` is "linear", "log", or "cubic" (uniform in the cube root, which favours small values).
    Equal bounds fix the value. Units of "µm²/ms", "µm" and "µm²" follow the free-water diffusivity.
    """

    name: str
    low: float
    high: float
    unit: str = ""
    scale: str = "linear"

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", _SPELLINGS.get(self.unit, self.unit))
        if not (self.name.isidentifier() and self.name.isascii()):
            raise InputError(f"The parameter name {self.name!r} names files, so use letters, digits and _.")
        if self.scale not in _SCALES:
            raise InputError(f"{self.name} has the scale {self.scale!r}. Choose from {', '.join(_SCALES)}.")
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low <= self.high):
            raise InputError(f"The prior of {self.name} is {self.low:g} to {self.high:g}. Give LO ≤ HI.")
        if (self.scale == "log" and self.low <= 0) or (self.scale == "cubic" and self.low < 0):
            raise InputError(f"The prior of {self.name} is on a {self.scale} scale. Raise its lower bound.")

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    def from_unit(self, u: Tensor) -> Tensor:
        if self.scale == "log":
            return self.low * torch.exp(u * math.log(self.high / self.low))
        if self.scale == "cubic":
            return torch.lerp(u.new_tensor(self.low ** (1 / 3)), u.new_tensor(self.high ** (1 / 3)), u) ** 3
        return self.low + (self.high - self.low) * u

    def to_unit(self, x: Tensor) -> Tensor:
        if self.scale == "log":
            return torch.log(x / self.low) / math.log(self.high / self.low)
        if self.scale == "cubic":
            low, high = self.low ** (1 / 3), self.high ** (1 / 3)
            return (x.sign() * x.abs() ** (1 / 3) - low) / (high - low)
        return (x - self.low) / (self.high - self.low)

    def log_density(self, x: Tensor) -> Tensor:
        """ln |d to_unit / dx|."""
        if self.scale == "log":
            return -torch.log(x * math.log(self.high / self.low))
        if self.scale == "cubic":
            return -torch.log(3 * x ** (2 / 3) * (self.high ** (1 / 3) - self.low ** (1 / 3)))
        return torch.full_like(x, -math.log(self.high - self.low))

    def scaled(self, factor: float) -> "Parameter":
        """The same prior, in a medium where every diffusivity is `factor` times as large."""
        stretch = factor ** _POWERS.get(self.unit, 0.0)
        return replace(self, low=self.low * stretch, high=self.high * stretch)


class Fractions:
    """Three fractions that sum to 1, uniform on the part of the simplex that their bounds allow."""

    def __init__(self, first: str, second: str, third: str, /, **bounds: Bounds) -> None:
        self.names, self.bounds = (first, second, third), bounds
        box = [bounds.get(name, (0.0, 1.0)) for name in self.names]
        lows, highs = (sum(side) for side in zip(*box, strict=True))
        if lows > 1 + 1e-9 or highs < 1 - 1e-9 or not all(0 <= low <= high <= 1 for low, high in box):
            raise InputError(f"{', '.join(self.names)} must lie in 0–1 and sum to 1. Change their priors.")
        reachable = [(max(low, 1 - highs + high), min(high, 1 - lows + low)) for low, high in box]
        self.parameters = [
            Parameter(name, round(min(ends), 9), round(max(ends), 9))
            for name, ends in zip(self.names, reachable, strict=True)
        ]
        self._free = [p for p in self.parameters if not p.is_fixed]
        self.coordinates = self._free[:-1]

    def from_unit(self, u: Tensor) -> Tissue:
        values = {p.name: u.new_full((len(u),), p.low) for p in self.parameters if p.is_fixed}
        if len(self._free) == 2:
            values[self.coordinates[0].name] = self.coordinates[0].from_unit(u[:, 0])
        elif len(self._free) == 3:
            grid, cdf, _ = self._first
            first = interpolate(u[:, 0], cdf, grid)
            low, high = self._second(first)
            values |= {self.names[0]: first, self.names[1]: low + (high - low) * u[:, 1]}
        if self._free:
            last = self._free[-1]
            values[last.name] = (1 - torch.stack(list(values.values())).sum(0)).clamp(last.low, last.high)
        return values

    def to_unit(self, values: Tissue) -> tuple[list[Tensor], Tensor]:
        """The cube's coordinates, and the log density of the prior."""
        if len(self._free) == 2:
            p = self.coordinates[0]
            return [p.to_unit(values[p.name])], p.log_density(values[p.name])
        grid, cdf, area = self._first
        first, second = values[self.names[0]], values[self.names[1]]
        low, high = self._second(first)
        u = [interpolate(first, grid, cdf), (second - low) / (high - low).clamp_min(1e-12)]
        return u, torch.full_like(first, -math.log(area))

    def _second(self, first: Tensor) -> tuple[Tensor, Tensor]:
        _, second, third = self.parameters
        return (1 - first - third.high).clamp_min(second.low), (1 - first - third.low).clamp_max(second.high)

    @cached_property
    def _first(self) -> tuple[Tensor, Tensor, float]:
        """The first fraction's distribution function as a table, and the area of the allowed region."""
        grid = torch.linspace(self.parameters[0].low, self.parameters[0].high, 1025, dtype=torch.float64)
        low, high = self._second(grid)
        area = torch.cat([grid.new_zeros(1), torch.cumulative_trapezoid(high - low, grid)])
        return grid, area / area[-1], float(area[-1])


class Prior:
    """Independent parameters and groups of fractions."""

    def __init__(self, blocks: Iterable[Parameter | Fractions]) -> None:
        self.blocks = list(blocks)
        groups = [b.parameters if isinstance(b, Fractions) else [b] for b in self.blocks]
        self.parameters = {p.name: p for group in groups for p in group}
        if len(self.parameters) != sum(map(len, groups)):
            raise InputError("Two parameters of the model share a name. Rename one.")
        # The parameters that stand for the cube's axes, in order.
        self.coordinates = [p for block in self.blocks for p in _coordinates(block)]

    def scaled(self, factor: float) -> "Prior":
        return Prior(b.scaled(factor) if isinstance(b, Parameter) else b for b in self.blocks)

    def with_bounds(self, bounds: Mapping[str, Bounds]) -> "Prior":
        blocks: list[Parameter | Fractions] = []
        for block in self.blocks:
            if isinstance(block, Fractions):
                changed = {name: bounds[name] for name in block.names if name in bounds}
                blocks.append(Fractions(*block.names, **(block.bounds | changed)))
            else:
                low, high = bounds.get(block.name, (block.low, block.high))
                blocks.append(replace(block, low=low, high=high))
        return Prior(blocks)

    def from_unit(self, u: Tensor) -> Tissue:
        """Tissue from points [n, coordinates] of the unit cube."""
        tissue: Tissue = {}
        sizes = [len(_coordinates(block)) for block in self.blocks]
        for block, part in zip(self.blocks, u.split(sizes, dim=1), strict=True):
            if isinstance(block, Fractions):
                tissue |= block.from_unit(part)
            elif block.is_fixed:
                tissue[block.name] = u.new_full((len(u),), block.low)
            else:
                tissue[block.name] = block.from_unit(part[:, 0])
        return tissue

    def to_unit(self, tissue: Tissue) -> tuple[Tensor, Tensor]:
        """The point of the cube [n, coordinates], and the prior's log density there [n]."""
        columns, densities = [], []
        for block in filter(_coordinates, self.blocks):
            if isinstance(block, Fractions):
                u, density = block.to_unit(tissue)
            else:
                u, density = [block.to_unit(tissue[block.name])], block.log_density(tissue[block.name])
            columns += u
            densities.append(density)
        return torch.stack(columns, 1), torch.stack(densities).sum(0)


def as_bounds(name: str, value: float | Sequence[float]) -> Bounds:
    """A user's VALUE or (LO, HI)."""
    try:
        ends = [float(x) for x in torch.tensor(value, dtype=torch.float64).reshape(-1)]
    except (TypeError, ValueError):
        ends = []
    if len(ends) not in (1, 2) or not all(map(math.isfinite, ends)) or ends[0] > ends[-1]:
        raise InputError(f"The prior of {name} is {value!r}. Give one value, or LO,HI with LO ≤ HI.")
    return ends[0], ends[-1]


def _coordinates(block: Parameter | Fractions) -> list[Parameter]:
    if isinstance(block, Fractions):
        return block.coordinates
    return [] if block.is_fixed else [block]
