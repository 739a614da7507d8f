"""Reading a marginal posterior: estimates, intervals, and whether the data can decide.

Peaks are read on the parameter's own scale, the one on which its default prior is flat. On a linear axis,
a log-uniform prior alone would put a sharp peak at its lower bound and pass for a confident answer.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor

from sbi_dmri._runtime import kernels
from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.inference.density import Density
from sbi_dmri.simulators.prior import Parameter

QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}

# A posterior is degenerate if it has a valley with a peak and enough mass on each side.
VALLEY_DEPTH = 0.5  # share of the lower peak that the density must fall below; judgement
MODE_MASS = 0.1  # share of the posterior on each side; judgement
_SPIKE_FOOT = 0.01  # share of the range that a prior's spike at its upper bound takes up; judgement
_FINE_BINS = 4096  # of the prior's table, so that the nearest entry will do; judgement
_NEWTON_STEPS = 2  # for each quantile; judgement


def describe(mixture: Mixture, parameter: Parameter, log_prior: Tensor, spike: bool = False) -> dict[str, Tensor]:
    """Each of `STATISTICS` [voxels], from one parameter's mixture [components, voxels].

    With q the posterior's density, and `log_prior` [bins] the prior's:

        uncertainty = 100 (q75 − q25)/range                  as in µGUIDE
        ambiguity   = 100 length{q > max q/2}/range          as in µGUIDE
        information = ∫ q log₂(q/prior)
        stable      = mean > 2 std                           Jallais 2022, §5.4.2

    If the prior has a `spike` at its upper bound, that is no peak of the posterior unless it holds most of the mass.
    """
    density = Density(mixture)
    mean, std = density.moments(parameter)

    grid = density.grid()
    pdf, cdf = density.at(grid)
    log_pdf = kernels.log(pdf)
    lengths = grid.diff(dim=0)
    information = _divergence(grid, lengths, log_pdf, cdf, log_prior) / math.log(2)
    if spike:
        pdf = _without_spike(density, grid, pdf)
        log_pdf = kernels.log(pdf)
    left, right = _running_maxima(pdf)
    peak, height = _highest_peak(density, grid, left)
    degenerate = _has_valley(pdf, cdf, left, right)

    places = parameter.from_unit(torch.cat([_quantiles(density, grid, cdf), peak[None]]))
    locations = dict(zip((*QUANTILES, "map"), places.clamp_(parameter.low, parameter.high), strict=True))
    locations["mean"] = mean.clamp(parameter.low, parameter.high)
    extent = parameter.high - parameter.low
    if parameter.scale != "linear":
        lengths = parameter.from_unit(grid).diff(dim=0).div_(extent)
    above_half = _length_above_half(lengths, torch.sub(height.log(), log_pdf, out=log_pdf))
    return locations | {
        "std": std,
        "uncertainty": 100 / extent * (locations["q75"] - locations["q25"]),
        "ambiguity": (100 * above_half).clamp_max(100),
        "information": information,
        "degenerate": degenerate.to(mean),
        "stable": (locations["mean"] > 2 * std).to(mean),
    }


def _without_spike(density: Density, grid: Tensor, pdf: Tensor) -> Tensor:
    """`pdf` cut off at the height of the spike's foot, in voxels that have most of their mass below that."""
    at_foot, below_foot = density.at(torch.full_like(grid[:1], 1 - _SPIKE_FOOT))
    no_limit = 1e30
    ceiling = torch.where(below_foot > 0.5, at_foot, no_limit)
    return torch.minimum(pdf, _is_below(grid, 1 - _SPIKE_FOOT).mul_(no_limit).add_(ceiling))


def _highest_peak(density: Density, grid: Tensor, running_maximum: Tensor) -> tuple[Tensor, Tensor]:
    """Its place and height [voxels], climbed to from the grid's highest point, unless the climb ends lower."""
    grid_height = running_maximum[-1]
    row = _is_below(running_maximum, grid_height).sum(0).long()
    start = grid.gather(0, row[None])[0]
    climbed, height = density.climb(start)
    return torch.where(height >= grid_height, climbed, start), torch.maximum(height, grid_height)


def _has_valley(pdf: Tensor, cdf: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """[voxels], given the running maxima `left` and `right`, which are overwritten."""
    depth = torch.minimum(left, right, out=left).sub_(pdf, alpha=1 / VALLEY_DEPTH)
    has_mass_on_both_sides = _is_below(torch.sub(cdf, 0.5, out=right).abs_(), 0.5 - MODE_MASS)
    return depth.mul_(has_mass_on_both_sides).amax(0) > 0


def _running_maxima(values: Tensor) -> tuple[Tensor, Tensor]:
    """From the first row down, and from the last row up; `cummax` is slow."""
    left, right = values.clone(), values.clone()
    for rows in (left.unbind(), right.unbind()[::-1]):
        for before, row in pairwise(rows):
            torch.maximum(before, row, out=row)
    return left, right


def _is_below(values: Tensor, limit: Tensor | float) -> Tensor:
    """As 1 or 0 in floats, since sums and products of booleans are slow."""
    return torch.lt(values, limit, out=torch.empty_like(values))


def _divergence(grid: Tensor, lengths: Tensor, log_pdf: Tensor, cdf: Tensor, log_prior: Tensor) -> Tensor:
    """KL from the prior in nats: that of the grid's histogram, plus that of the slope within each bin.

    For bins of mass m and length ℓ, across which ln q rises by Δ, it is Σ m [ln(m/ℓ) + ½ ln(1 + Δ²/12) − ln prior].
    """
    mass = cdf.diff(dim=0).clamp_min_(1e-12)
    rise = log_pdf.diff(dim=0)
    # Twice the bracket, which needs only one logarithm.
    squared = torch.div(mass, lengths.clamp_min(1e-9)).square_()
    log_ratio = kernels.log(squared.addcmul_(rise.square_(), squared, value=1 / 12))
    if log_prior.any():
        fine = torch.nn.functional.interpolate(log_prior[None, None], _FINE_BINS + 1, mode="linear")[0, 0]
        centres = torch.add(grid[1:], grid[:-1], out=rise).mul_(_FINE_BINS / 2).nan_to_num_().int()
        log_ratio.sub_(fine.index_select(0, centres.flatten()).view_as(mass), alpha=2)
    return log_ratio.mul_(mass).sum(0).clamp_min_(0) / (2 * (cdf[-1] - cdf[0]))


def _quantiles(density: Density, grid: Tensor, cdf: Tensor) -> Tensor:
    """[quantiles, voxels]: bracketed by the grid, then polished by Newton's method."""
    levels = grid.new_tensor(list(QUANTILES.values()))[:, None]
    voxels = grid.shape[1]
    rows = torch.stack([_is_below(cdf[1:-1], level).sum(0) for level in QUANTILES.values()]).int()
    places = rows.mul_(voxels).add_(torch.arange(voxels, dtype=torch.int32, device=grid.device)).flatten()

    def at_rows(table: Tensor) -> Tensor:
        return table.flatten().index_select(0, places).view_as(rows)

    low, high = at_rows(grid), at_rows(grid[1:])
    start, end = at_rows(cdf), at_rows(cdf[1:])
    x = torch.lerp(low, high, (levels - start).div_(end.sub_(start).clamp_min_(1e-12)).clamp_(0, 1))
    for _ in range(_NEWTON_STEPS):
        slope, reached = density.at(x, exact=True)
        x.addcdiv_(reached.sub_(levels), slope, value=-1).clamp_(low, high)
    return x


def _length_above_half(lengths: Tensor, below_peak: Tensor) -> Tensor:
    """The total length where q > peak/2, from the bins' `lengths` and ln(peak/q) at their edges."""
    # √(−ln q/peak) is linear in x on each flank of a normal, so the crossings interpolate well.
    depth = below_peak.clamp_min_(0).sqrt_().sub_(math.sqrt(math.log(2)))
    shallow = torch.minimum(depth[1:], depth[:-1])
    gap = depth.diff(dim=0).abs_().clamp_min_(1e-9)
    return shallow.div_(gap).clamp_(-1, 0).mul_(lengths).sum(0).abs_()
