"""Do region posteriors serve this scan? A check on simulated regions, with its protocol and noise."""

import copy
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

REGIONS, VOXELS = 30, 150
# So few regions show only a gross failure. With intervals that cover 90%, each limit is passed 999 times in 1000.
LEAST_COVERAGE, LEAST_MEAN_COVERAGE = 0.66, 0.73


_KEPT = 16
_recent: dict[str, dict[str, Any]] = {}


def shared_check(observer: Observer) -> dict[str, Any]:
    """`check`, which the scans of a cohort share if their protocols and noise are alike."""
    posterior = observer.posterior
    facts = [digest(posterior), posterior.model.prior.parameters, posterior.protocol.rounded().describe()]
    key = repr([*facts, observer.noise, _noise_levels(observer)])
    if key not in _recent:
        if len(_recent) >= _KEPT:
            _recent.clear()
        _recent[key] = check(observer, REGIONS)
    return copy.deepcopy(_recent[key])


@torch.no_grad()
def check(observer: Observer, regions: int) -> dict[str, Any]:
    """The coverage and error of each parameter, and the `failures` among them."""
    model, rng = observer.forward.simulator, generator(0, Stream.REGIONS, 0, torch.device("cpu"))
    tissues = [simulated_region(model, VOXELS, rng) for _ in range(regions)]
    clean = torch.cat([model.real_signal(tissue) for tissue in tissues])
    levels, error = _noise_levels(observer)
    varied = torch.tensor(levels) * (0.25 * torch.randn(len(clean), 1, generator=rng)).exp()
    pair, estimate = observer.noisy_pair(clean, varied, torch.tensor([error]), rng)
    rows = np.arange(len(clean))
    given = None if observer.voxels.sigma is None else estimate.numpy()
    simulated = Observer(Measurements(observer.posterior, pair[0].numpy(), given, rows), observer.noise)
    posteriors = region_posteriors(simulated, np.split(rows, regions), np.zeros(len(rows)), seed=0)
    draws = torch.stack([region.chains.means for region in posteriors])
    truth = torch.tensor([[tissue[p.name].mean() for p in model.reported] for tissue in tissues])
    ranks = (draws < truth[:, None]).float().mean(1)
    covered = ((ranks - 0.5).abs() <= 0.45).float().mean(0).tolist()
    errors = (draws.mean(1) - truth).square().mean(0).sqrt().tolist()
    names = [p.name for p in model.reported]
    failures = [
        f"the 90% intervals of {name} cover {share:.0%}"
        for share, name in sorted(zip(covered, names, strict=True))
        if share < LEAST_COVERAGE
    ]
    if np.mean(covered) < LEAST_MEAN_COVERAGE:
        failures.append(f"the 90% intervals cover {np.mean(covered):.0%} in all")
    figures = zip(names, covered, errors, strict=True)
    parameters = {name: {"coverage_90": round(share, 3), "rmse": round(error, 4)} for name, share, error in figures}
    return {"passed": not failures, "failures": failures, "regions": regions, "parameters": parameters}


def _noise_levels(observer: Observer) -> tuple[list[float], float]:
    """The median σ/S₀ of each echo time, and σ's relative error; rounded, so that similar scans get one check."""
    signal, sigma = observer.inputs(np.arange(0, len(observer.voxels), len(observer.voxels) // 2000 + 1))
    levels = (sigma[:, :1] / observer.amplitudes.s0(signal)).median(0).values
    return levels.log2().round().exp2().tolist(), round(50 * float(sigma[:, 1].median())) / 50


def simulated_region(model: Model, n: int, rng: torch.Generator) -> Tissue:
    """A centre from the prior, correlated differences about it, and one kind of ODF and set of departures."""
    size = len(model.prior.coordinates)
    mixing = torch.eye(size) + 0.3 * torch.randn(size, size, generator=rng)
    offsets = torch.randn(n, size, generator=rng) @ mixing * (0.05 + 0.25 * torch.rand(size, generator=rng))
    tissue = model.prior.from_unit(torch.special.ndtr(torch.randn(size, generator=rng) + offsets))
    tissue |= model.derived(tissue)
    if model.has_any_odf:
        count, weight, sharpness = torch.rand(3, 1, 3, generator=rng).expand(-1, n, -1)
        sharpness = (sharpness + 0.08 * torch.randn(n, 3, generator=rng)).clamp(0, 1)
        axes = odf.random_axes((1, 3), offsets, rng) + 0.2 * torch.randn(n, 3, 3, generator=rng)
        tissue |= odf.lobes_from_uniform(count, weight, sharpness, torch.nn.functional.normalize(axes, dim=-1))
    else:
        tissue |= model.orientation(tissue, rng)
    if model.has_departures:
        sizes = model.draw_departures({name: x[:1] for name, x in tissue.items()}, rng)
        tissue |= {name: x.repeat(n) for name, x in sizes.items()}
    return tissue
