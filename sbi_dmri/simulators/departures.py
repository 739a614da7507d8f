"""How real tissue departs from the models. Posteriors are averaged over these; docs/departures.md gives the sources.

A tissue holds each departure's size under `KEY + name`. A size of 0 is the model as published, and every parameter
stays the signal-weighted mean over its compartment.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_dmri.simulators import odf
from sbi_dmri.simulators.compartments import Encoding, decay
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.simulators.soma import soma_constant

VERSION = 1  # raise it if this or measurement.py simulates anything else, so that cached posteriors are retired
KEY = "departure."
IDEAL_SHARE = 0.4  # of voxels, which have no departure at all; judgement

# The ODFs of `varied_odfs`: each kind's share of the other voxels, and the most that its lobes' p₂ falls short of 1.
# All judgement.
_PARALLEL_SHARE = 0.06
_PARALLEL_SHORTFALL = 0.002  # no scan can tell less from none
_COHERENT_SHARE = 0.06
_COHERENT_SHORTFALL = 0.15
_FAN_SHARE = 0.1
_FAN_SHORTFALL = 0.4
_WIDEST_FAN = math.radians(35)  # to either side


@dataclass(frozen=True)
class Departure:
    """In a voxel that has any, this one is present by `chance`, with the size low + (high − low) u^power.

    u is uniform, so a `power` above 1 makes large sizes rare.
    """

    chance: float
    low: float
    high: float
    power: float = 1


DEPARTURES = {
    # The apparent diffusivity across neurites, over that of free water. It grows as the radius to the fourth power.
    "calibre": Departure(0.5, 0, 0.02, 4),
    # Coefficients of variation of the diffusivity: along neurites, and outside them along and across the fibres.
    "neurite_spread": Departure(0.5, 0, 0.4),
    "axial_spread": Departure(0.5, 0, 0.4),
    "radial_spread": Departure(0.6, 0, 0.9),
    "isotropic_spread": Departure(0.4, 0, 0.4),
    # Shares of the signal outside the cells.
    "immobile": Departure(0.3, 0, 0.08, 2),
    "free_water": Departure(0.4, 0, 0.25, 2),
    # Between the first lobe and the others: the difference in f, and those in ln diffusivity.
    "lobe_fraction": Departure(0.5, -0.2, 0.2),
    "lobe_neurite": Departure(0.5, -0.3, 0.3),
    "lobe_outside": Departure(0.5, -0.3, 0.3),
    # The standard deviation of ln radius, and ln of length over width.
    "soma_spread": Departure(0.5, 0, 0.4),
    "soma_elongation": Departure(0.5, 0, math.log(4), 1.5),
    # ln of the true value over the one that a model fixes.
    "outside_diffusivity": Departure(0.5, math.log(0.6), math.log(2.1)),
    "soma_diffusivity": Departure(0.5, 0, math.log(0.55)),
    # For a model with one Watson lobe: the share of its dispersion that lies in one plane.
    "fanning": Departure(0.6, 0, 1),
    # For a fascicle: its fibres' standard deviations in radians, all about its axis and further in one plane; the
    # coefficient of variation of its radial diffusivity; and the share of the first that runs some other way.
    "fascicle_dispersion": Departure(0.8, 0, 0.3),
    "fascicle_fan": Departure(0.7, 0, 0.3),
    "fascicle_radial_spread": Departure(0.6, 0, 1.5),
    "stray_fibres": Departure(0.6, 0, 0.13),
    # Beside fascicles, hindered water has D(1 + a P₂), averaged over two axes, as in cortex.
    "hindered_anisotropy": Departure(0.8, 0, 0.5),
}
WHITE_MATTER = ("calibre", "neurite_spread", "axial_spread", "radial_spread", "immobile")
GREY_MATTER = ("calibre", "neurite_spread", "isotropic_spread", "free_water")
LOBES = ("lobe_fraction", "lobe_neurite", "lobe_outside")
FASCICLES = ("fascicle_dispersion", "fascicle_fan", "fascicle_radial_spread", "stray_fibres", "hindered_anisotropy")
SOMAS = ("soma_spread", "soma_elongation", "soma_diffusivity")


def draw(names: Sequence[str], like: Tensor, generator: torch.Generator) -> Tissue:
    """The departures `names` for each row of `like`; and `any`, which is 1 where a voxel may have some."""
    chances, quantiles = torch.rand(2, len(names) + 1, len(like), generator=generator, device=like.device).to(like)
    departs = (chances[-1] >= IDEAL_SHARE).to(like)
    sizes = {KEY + "any": departs}
    for index, name in enumerate(names):
        kind = DEPARTURES[name]
        is_present = departs * (chances[index] < kind.chance)
        sizes[KEY + name] = is_present * (kind.low + (kind.high - kind.low) * quantiles[index] ** kind.power)
    return sizes


def varied_odfs(tissue: Tissue, generator: torch.Generator) -> Tissue:
    """In place of some random mixtures: parallel fibres, nearly parallel ones, and fans of three lobes in a plane."""
    like, axes = tissue["p2"], tissue["odf_axis"]
    kind, sharpness, opening = torch.rand(3, len(like), generator=generator, device=like.device).to(like)
    chosen = (tissue[KEY + "any"] > 0) & (kind < _PARALLEL_SHARE + _COHERENT_SHARE + _FAN_SHARE)
    is_parallel = kind < _PARALLEL_SHARE
    is_fan = kind >= _PARALLEL_SHARE + _COHERENT_SHARE
    shortfall = torch.where(is_parallel, _PARALLEL_SHORTFALL, torch.where(is_fan, _FAN_SHORTFALL, _COHERENT_SHORTFALL))
    lobe_p2 = (1 - sharpness * shortfall)[:, None].expand(-1, 3)
    angles = (is_fan * opening * _WIDEST_FAN)[:, None] * like.new_tensor([0, 1, -1])
    fans = odf.lobes(_turned(axes[:, 0], axes[:, 1], angles), lobe_p2, torch.full_like(angles, 1 / 3))
    fans["p2"] = fans["p2"].clamp_max(1)
    return {name: torch.where(chosen.view(-1, *[1] * (x.ndim - 1)), x, tissue[name]) for name, x in fans.items()}


def fanned(tissue: Tissue) -> Tissue:
    """A Watson lobe as two sharper ones at ±φ, with the same ⟨cos²⟩ about its axis: p₂ = p₂′ P₂(cos φ), for φ ≤ 45°."""
    axis = tissue["odf_axis"][:, 0]
    p2 = odf.watson_moments(tissue["odf_kappa"][:, 0], 2)[:, 1].clamp_min(1e-6)
    sharper = torch.minimum(p2 + tissue[KEY + "fanning"] * (odf.MAX_LOBE_P2 - p2).clamp_min(0), 4 * p2)
    angles = ((2 * p2 / sharper + 1) / 3).sqrt().clamp_max(1).acos()[:, None] * axis.new_tensor([1, -1])
    # Axes are random, so a fixed function of one gives a plane that is random too.
    axes = _turned(axis, (37 * axis.roll(1, 1)).sin(), angles)
    lobes = odf.lobes(axes, sharper[:, None].expand(-1, 2), torch.full_like(angles, 0.5))
    return tissue | {name: x for name, x in lobes.items() if name != "p2"}


def fanned_cosine(cosine: Tensor, in_plane: Tensor, dispersion: Tensor, fan: Tensor, sharpness: Tensor) -> Tensor:
    """The cos² at which parallel fibres have the signal of a fanning bundle: −ln⟨exp(−a x²)⟩/a, for `sharpness` a.

    A fibre is a normal vector of mean square 1, with the variance `dispersion`² across the axis and `fan`² more along
    one tangent. `cosine` c and `in_plane` t are the gradient's components along the axis and that tangent. So x is
    normal, with μ² = (1 − 2 dispersion² − fan²)c² and s² = dispersion²(1 − c²) + fan² t², and

        ⟨exp(−a x²)⟩ = (1 + 2as²)^(−1/2) exp(−aμ²/(1 + 2as²)).

    For a ≤ 0, as with planar encoding, the result is ⟨x²⟩.
    """
    along = cosine.square()
    a = sharpness.clamp_min(1e-3)
    widening = 2 * a * (dispersion**2 * (1 - along) + (fan * in_plane).square())
    return torch.log1p(widening) / (2 * a) + (1 - 2 * dispersion**2 - fan**2) * along / (1 + widening)


def by_bundle(tissue: Tissue, fraction: str, inside: str, outside: Iterable[str]) -> tuple[Tissue, Tensor, Tensor]:
    """Voxels whose lobes have kernels of their own, as two rows each: the first lobe, and the others.

    With w the first lobe's weight, a parameter θ becomes θ + (1 − w)δ there and θ − wδ elsewhere, so its mean stays.
    Returns the longer tissue, each row's voxel, and each row's weight.
    """
    like = tissue[fraction]
    voxels = torch.arange(len(like), device=like.device)
    n_lobes = tissue["odf_weight"].shape[1] if "odf_weight" in tissue else 1
    if n_lobes < 2:
        return tissue, voxels, torch.ones_like(like)
    first = tissue["odf_weight"][:, 0]
    split = (tissue[KEY + "lobe_fraction"] != 0) & (first < 0.99) & (first > 0.01)
    rows = torch.cat([voxels, voxels[split]])
    weights = torch.cat([torch.where(split, first, 1), 1 - first[split]])
    longer = {name: x[rows] for name, x in tissue.items()}

    is_added_row = torch.arange(len(rows), device=like.device) >= len(like)
    is_first_lobe = torch.arange(n_lobes, device=like.device) == 0
    kept_lobes = (is_first_lobe != is_added_row[:, None]) | ~split[rows, None]
    longer["odf_weight"] = longer["odf_weight"] * kept_lobes / weights[:, None]

    side = torch.where(is_added_row, weights - 1, 1 - weights)  # what multiplies δ
    room = torch.minimum(longer[fraction], 1 - longer[fraction])
    longer[fraction] = longer[fraction] + side * longer[KEY + "lobe_fraction"].clamp(-room, room)
    for name, departure in {inside: "lobe_neurite", **dict.fromkeys(outside, "lobe_outside")}.items():
        longer[name] = longer[name] * (1 + side * longer[KEY + departure])
    return longer, rows, weights


def spread(exponent: Tensor, variation: Tensor) -> Tensor:
    """−ln⟨exp(−x)⟩ = ln(1 + c²x̄)/c², for x from a Gamma distribution with mean x̄ and coefficient of variation c."""
    variance = variation.square().clamp_min(1e-6)
    return torch.log1p(variance * exponent) / variance


def neurite_exponent(p: Tissue, encoding: Encoding, diffusivity: Tensor, free_water: float) -> Tensor:
    """−ln S of cylinders with a spread of axial diffusivities."""
    across = (encoding.b - encoding.along) * p[KEY + "calibre"] * free_water
    return spread(encoding.along * diffusivity, p[KEY + "neurite_spread"]) + across


def hindered(p: Tissue, encoding: Encoding, parallel: Tensor, perpendicular: Tensor) -> Tensor:
    """A zeppelin with a spread in each diffusivity, and a little immobile water."""
    along = spread(encoding.along * parallel, p[KEY + "axial_spread"])
    across = spread((encoding.b - encoding.along) * perpendicular, p[KEY + "radial_spread"])
    return p[KEY + "immobile"] + (1 - p[KEY + "immobile"]) * decay(along + across)


def white_matter(p: Tissue, encoding: Encoding, free_water: float) -> Tensor:
    """f axons + (1 − f) hindered water, in the Standard Model's names."""
    axons = decay(neurite_exponent(p, encoding, p["D_a"], free_water))
    return p["f"] * axons + (1 - p["f"]) * hindered(p, encoding, p["D_e_par"], p["D_e_perp"])


def somas(p: Tissue, encoding: Encoding, radius: Tensor, diffusivity: Tensor) -> Tensor:
    """Spheroids along the neurites, of two sizes: ln r = ln `radius` ± the spread.

    One of elongation a and the volume of a sphere r has the semi-axes r a^(2/3) and r a^(−1/3). Along each, water is
    taken to be restricted as in a sphere of that radius.
    """
    pulses = encoding.timed_pulses()
    size = p[KEY + "soma_spread"]
    shape = p[KEY + "soma_elongation"] / 3
    radii = radius * torch.stack([sign * size + power * shape for sign in (1, -1) for power in (2, -1)]).exp()
    constants = {pulse: soma_constant(radii, diffusivity, *pulse) for pulse in set(pulses)}
    apparent = torch.cat([constants[pulse] for pulse in pulses], -2) / (4 * torch.pi**2 * encoding.diffusion_time)
    return decay(encoding.along * apparent[::2] + (encoding.b - encoding.along) * apparent[1::2]).mean(0)


def _turned(axis: Tensor, towards: Tensor, angles: Tensor) -> Tensor:
    """[n, lobes, 3]: `axis` turned by each of `angles` [n, lobes], in the plane that holds `towards`."""
    across = torch.nn.functional.normalize(towards - axis * (axis * towards).sum(1, keepdim=True), dim=1)
    return angles.cos()[..., None] * axis[:, None] + angles.sin()[..., None] * across[:, None]
