"""The maps that each kind of posterior gives."""

from functools import singledispatch

import torch
from torch import Tensor

from sbi_dmri.defaults import STATISTICS
from sbi_dmri.flows.fascicles import FasciclePosterior, Reading
from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.marginals import QUANTILES, describe
from sbi_dmri.simulators.fascicles import MOST
from sbi_dmri.simulators.prior import Parameter

_SPIKE = 0.003  # the reach of the narrow components that stand for exactly 0 and 1; judgement
_LOCATIONS = ("mean", "map", *QUANTILES)

Description = tuple[dict[str, dict[str, Tensor]], dict[str, Tensor]]


@singledispatch
def describe_all(posterior: Posterior, features: Tensor, context: Tensor | None = None) -> Description:
    """Each parameter's statistics, and the maps that are not those of a parameter."""
    return describe_marginals(posterior, posterior.network.marginals(features, context)), {}


def describe_marginals(posterior: Posterior, mixture: Mixture) -> dict[str, dict[str, Tensor]]:
    priors = posterior.network.log_prior
    spiked = posterior.model.attained_maxima
    statistics = {
        p.name: describe(mixture.select(i), p, priors[i], p.name in spiked)
        for i, p in enumerate(posterior.model.reported)
    }
    for name in spiked:
        for statistic in QUANTILES:
            statistics[name][statistic].masked_fill_(statistics[name][statistic] > 1 - _SPIKE, 1)
        statistics[name]["uncertainty"] = 100 * (statistics[name]["q75"] - statistics[name]["q25"])
    return statistics


@describe_all.register
def describe_fascicles(posterior: FasciclePosterior, features: Tensor, context: Tensor | None = None) -> Description:
    """An absent fascicle has the mean fraction 0, a direction and tensor of zeros, and NaN for all else."""
    reading = posterior.read(features, context)
    statistics = {}
    for i, p in enumerate(posterior.marginal_parameters):
        mixture = posterior.marginal(reading, i)
        log_prior = posterior.network.log_prior[i]
        if i < len(posterior.model.voxel_wide):
            statistics[p.name] = describe(mixture, p, log_prior)
            continue
        name, _, number = p.name.rpartition("_")
        present = reading.count >= int(number)
        statistics[p.name] = _describe_where(present, mixture, p, log_prior)
        if name == "f":
            statistics[p.name]["mean"][~present] = 0
    for statistic in _LOCATIONS:
        statistics["f_w"][statistic].masked_fill_(statistics["f_w"][statistic] > 1 - _SPIKE, 1)
        for j in range(1, MOST + 1):
            statistics[f"f_{j}"][statistic].masked_fill_(statistics[f"f_{j}"][statistic] < _SPIKE, 0)

    extras = {"n_fascicles": reading.count.to(features), "n_fascicles_probability": reading.probabilities}
    for j, axis in enumerate(reading.axes.unbind(1), 1):
        present = (reading.count >= j)[:, None]
        # An axis has no sign; its largest component is made positive.
        extras[f"direction_{j}"] = axis * axis.gather(1, axis.abs().argmax(1, keepdim=True)).sign() * present
        for name, value in posterior.model.implied.items():
            if name not in posterior.model.prior.parameters:
                extras[f"{name}_{j}"] = torch.where(present[:, 0], value, torch.nan)
        extras[f"cone_{j}"] = statistics.pop(f"angle_{j}")["q95"]
        extras[f"tensor_{j}"] = _log_euclidean_mean(posterior, reading, j) * present[..., None]
    return statistics, extras


def _describe_where(present: Tensor, mixture: Mixture, parameter: Parameter, log_prior: Tensor) -> dict[str, Tensor]:
    """As `describe`, with NaN in the voxels that are not `present`."""
    rows = torch.nonzero(present)[:, 0]
    table = mixture.centre.new_full((len(STATISTICS), len(present)), torch.nan)
    if len(rows):
        described = describe(mixture.apply(lambda x: x.index_select(1, rows)), parameter, log_prior)
        table.index_copy_(1, rows, torch.stack([described[statistic] for statistic in STATISTICS]))
    return dict(zip(STATISTICS, table, strict=True))


def _log_euclidean_mean(posterior: FasciclePosterior, reading: Reading, j: int) -> Tensor:
    """exp E[ln D] of fascicle j, [n, 3, 3], taking its direction as independent of its diffusivities.

    With a = E[cos² angle], its eigenvalues are exp(E ln cRD + (E ln cAD − E ln cRD) s), where s is a along the axis
    and (1 − a)/2 across it.
    """
    parameters = {p.name: (i, p) for i, p in enumerate(posterior.marginal_parameters)}

    def quadrature(name: str) -> tuple[Tensor, Tensor]:
        if f"{name}_{j}" not in parameters:
            ones = torch.ones_like(reading.probabilities[None, :, 0])
            return ones * posterior.model.prior.parameters[name].low, ones
        index, parameter = parameters[f"{name}_{j}"]
        points, weights = reading.mixture.select(index).quadrature()
        return parameter.from_unit(points), weights

    def mean_log(name: str) -> Tensor:
        values, weights = quadrature(name)
        return (weights * values.clamp_min(1e-4).log()).sum(0)

    log_radial = mean_log("cRD")
    log_ratio = mean_log("cAD") - log_radial
    angles, weights = quadrature("angle")
    aligned = (weights * torch.deg2rad(angles).cos() ** 2).sum(0)
    along = torch.exp(log_radial + log_ratio * aligned)[:, None, None]
    across = torch.exp(log_radial + log_ratio * (1 - aligned) / 2)[:, None, None]
    axis = reading.axes[:, j - 1]
    return across * torch.eye(3, device=axis.device) + (along - across) * axis[:, :, None] * axis[:, None]
