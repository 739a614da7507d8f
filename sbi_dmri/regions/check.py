"""Do region posteriors serve this scan? A check of their coverage on simulated regions, with its protocol and noise."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from sbi_dmri.flows.checkpoint import digest
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import region_posteriors
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.training.simulation import Stream, generator

REGIONS = 30  # judgement: they take seconds, and show only a gross failure
VOXELS = 150  # in each; judgement
# The null hypothesis is that the 90% intervals cover 90%, so that the regions covered are Binomial(30, 0.9).
LEAST_COVERAGE = 0.66  # of each parameter: 19 regions or fewer, which has the probability 0.0001
LEAST_MEAN_COVERAGE = 0.73  # over the parameters: 21 or fewer, which has 0.002 if they all miss together

# The simulated regions; all judgement.
_NOISE_VARIATION = 0.25  # the deviation of ln σ between voxels
_CORRELATION = 0.3  # the deviation of the terms that mix the differences of one coordinate into another
_LEAST_SPREAD = 0.05  # between voxels, in deviations of the prior
_SPREAD_RANGE = 0.25  # above that
_SHARPNESS_SPREAD = 0.08  # between voxels, of a lobe's sharpness from 0 to 1
_AXIS_SPREAD = 0.2  # between voxels, in radians

_SAMPLED_FOR_NOISE = 2000  # voxels at most
_SIGMA_ERROR_STEPS = 50  # σ's relative error is rounded to 1/50
_MOST_RECENT = 16
_recent: dict[str, dict[str, Any]] = {}


def shared_check(observer: Observer) -> dict[str, Any]:
    """`check`, which the scans of a cohort share if their protocols and noise are alike."""
    posterior = observer.posterior
    facts = [digest(posterior), posterior.model.prior.parameters, posterior.protocol.rounded().describe()]
    key = repr([*facts, observer.noise, _noise_levels(observer)])
    if key not in _recent:
        if len(_recent) >= _MOST_RECENT:
            _recent.clear()
        _recent[key] = check(observer, REGIONS)
    return copy.deepcopy(_recent[key])


@torch.no_grad()
def check(observer: Observer, regions: int) -> dict[str, Any]:
    """The coverage and error of each parameter, and the `failures` among them."""
    model = observer.forward.simulator
    rng = generator(0, Stream.REGIONS, 0, torch.device("cpu"))
    tissues = [_simulated_region(model, VOXELS, rng) for _ in range(regions)]
    rows = np.arange(regions * VOXELS)
    posteriors = region_posteriors(_scanned(tissues, observer, rng), np.split(rows, regions), np.zeros(len(rows)), 0)

    draws = torch.stack([region.chains.means for region in posteriors])
    truth = torch.tensor([[tissue[p.name].mean() for p in model.reported] for tissue in tissues])
    ranks = (draws < truth[:, None]).float().mean(1)
    coverages = ((ranks - 0.5).abs() <= 0.9 / 2).float().mean(0).tolist()
    errors = (draws.mean(1) - truth).square().mean(0).sqrt().tolist()
    names = [p.name for p in model.reported]
    failures = _failures(names, coverages)
    parameters = {
        name: {"coverage_90": round(coverage, 3), "rmse": round(error, 4)}
        for name, coverage, error in zip(names, coverages, errors, strict=True)
    }
    return {"passed": not failures, "failures": failures, "regions": regions, "parameters": parameters}


def _failures(names: Sequence[str], coverages: Sequence[float]) -> list[str]:
    """The worst comes first."""
    failures = [
        f"the 90% intervals of {name} cover {coverage:.0%}"
        for coverage, name in sorted(zip(coverages, names, strict=True))
        if coverage < LEAST_COVERAGE
    ]
    if np.mean(coverages) < LEAST_MEAN_COVERAGE:
        failures.append(f"the 90% intervals cover {np.mean(coverages):.0%} in all")
    return failures


def _scanned(tissues: Sequence[Tissue], like: Observer, rng: torch.Generator) -> Observer:
    """An observer of the voxels of all `tissues`, with the protocol and the noise of `like`."""
    clean = torch.cat([like.forward.simulator.real_signal(tissue) for tissue in tissues])
    levels, sigma_error = _noise_levels(like)
    varied = torch.tensor(levels) * (_NOISE_VARIATION * torch.randn(len(clean), 1, generator=rng)).exp()
    noisy = like.noisy_pair(clean, varied, torch.tensor([sigma_error]), rng)
    sigma = None if like.voxels.sigma is None else noisy.sigma.numpy()
    return Observer(Measurements(like.posterior, noisy.first.numpy(), sigma, np.arange(len(clean))), like.noise)


def _noise_levels(observer: Observer) -> tuple[list[float], float]:
    """The median σ/S₀ of each echo time, and σ's relative error; rounded, so that similar scans get one check."""
    voxels = len(observer.voxels)
    signal, sigma = observer.inputs(np.arange(0, voxels, voxels // _SAMPLED_FOR_NOISE + 1))
    levels = (sigma[:, :1] / observer.amplitudes.s0(signal)).median(0).values
    powers_of_two = levels.log2().round().exp2().tolist()
    return powers_of_two, round(_SIGMA_ERROR_STEPS * float(sigma[:, 1].median())) / _SIGMA_ERROR_STEPS


def _simulated_region(model: Model, n: int, rng: torch.Generator) -> Tissue:
    """A centre from the prior, correlated differences about it, and one kind of ODF and set of departures."""
    size = len(model.prior.coordinates)
    mixing = torch.eye(size) + _CORRELATION * torch.randn(size, size, generator=rng)
    offsets = torch.randn(n, size, generator=rng) @ mixing
    offsets *= _LEAST_SPREAD + _SPREAD_RANGE * torch.rand(size, generator=rng)
    centre = torch.randn(size, generator=rng)
    tissue = model.prior.from_unit(torch.special.ndtr(centre + offsets))
    tissue |= model.derived(tissue)
    if model.has_any_odf:
        count, weight, sharpness = torch.rand(3, 1, 3, generator=rng).expand(-1, n, -1)
        sharpness = (sharpness + _SHARPNESS_SPREAD * torch.randn(n, 3, generator=rng)).clamp(0, 1)
        axes = odf.random_axes((1, 3), offsets, rng) + _AXIS_SPREAD * torch.randn(n, 3, 3, generator=rng)
        tissue |= odf.lobes_from_uniform(count, weight, sharpness, torch.nn.functional.normalize(axes, dim=-1))
    else:
        tissue |= model.orientation(tissue, rng)
    if model.has_departures:
        sizes = model.draw_departures({name: x[:1] for name, x in tissue.items()}, rng)
        tissue |= {name: x.repeat(n) for name, x in sizes.items()}
    return tissue
