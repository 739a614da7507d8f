"""The posterior of each region's true mean: the mean over its voxels of what each voxel holds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from sbi_dmri._runtime.threads import in_chunks, one_thread
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions import sampler
from sbi_dmri.regions.observation import Observation, Observer
from sbi_dmri.scan.noise import measure_sharing, sampled_scatter
from sbi_dmri.scan.outliers import RaisedFloor
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import Signal

# All are judgement.
FEWEST_VOXELS = 10
GROSS_MISFIT = 1.5  # a voxel's misfit score; sound voxels never reach it, so leaving these out selects nothing
MOST_LEFT_OUT = 0.25  # the share of gross misfits beyond which a region is a misfit
_MISFIT_PROBABILITY = 0.75  # of the levels of discrepancy at which the model has failed, beyond which it is one too
_MOST_FLUID = 0.5  # the share of fluid voxels from which a region teaches nothing

_DENOISED = 0.7  # a scan with less of the scatter that σ implies has been denoised
_LEAST_SCATTER = 0.1  # of σ, that is assumed after denoising

_CHAINS_AT_ONCE = 768  # of all the regions that are sampled side by side
_MOST_CHAINS = 256  # of one region
_FEWEST_CHAINS = 64
_FEWEST_COSTLY_CHAINS = 40  # with more shells than:
_MANY_SHELLS = 6


@dataclass(frozen=True)
class Region:
    """`rows` are its places among the observer's voxels, of which the share `unexplained` are gross misfits."""

    rows: np.ndarray
    unexplained: float
    observation: Observation
    chains: sampler.Chains

    @property
    def misfit(self) -> bool:
        """Whether no tissue of the model gives its mean signal, or many of its voxels cannot be explained."""
        return self.chains.misfit > _MISFIT_PROBABILITY or self.unexplained > MOST_LEFT_OUT

    @property
    def teaches(self) -> bool:
        """Whether a prior can be learned from it. In fluid, a trace of signal would pass for dense tissue."""
        return not self.misfit and bool(self.observation.spread.fluid.float().mean() < _MOST_FLUID)


def observer_of(posterior: Posterior, scan: Scan) -> Observer:
    """Of the usable voxels, as they were before any denoising of ours: an average is the better denoiser."""
    signal = scan.signal if scan.before_denoising is None else scan.before_denoising
    # A raised floor goes with the widened σ that a network is given; here σ is the true one.
    corrections = tuple(each for each in signal.corrections if not isinstance(each, RaisedFloor))
    scan = scan.having(signal=Signal(signal.raw, corrections))
    noise = posterior.noise
    sigma = None
    denoised = False
    if scan.sigma is not None and noise.known:
        sigma = np.column_stack(np.broadcast_arrays(scan.sigma.values, scan.sigma.error))
        if seen := sampled_scatter(scan, noise.scatter):
            share = float(np.exp(np.median(seen.log_sigma - np.log(scan.sigma.values[seen.rows].clip(1e-30)))))
            denoised = share < _DENOISED
            if denoised:
                noise = replace(noise, scatter=max(noise.scatter * share, _LEAST_SCATTER))
    voxels = Measurements(posterior, scan.signal, sigma, np.flatnonzero(scan.usable))
    # Denoising leaves a mean as noisy as it was.
    sharing = max(measure_sharing(scan).factor, posterior.noise.scatter / noise.scatter, 1) ** 2
    return Observer(voxels, noise, sharing, denoised)


def region_posteriors(observer: Observer, members: Sequence[np.ndarray], scores: np.ndarray, seed: int) -> list[Region]:
    """`members` are places among the observer's voxels, of which `scores` are the misfit scores.

    Voxels of gross misfit are left out, unless they are most of the region. A few regions get more chains each.
    """
    fewest = _FEWEST_COSTLY_CHAINS if len(observer.model.protocol.shells) > _MANY_SHELLS else _FEWEST_CHAINS
    chains = int(np.clip(_CHAINS_AT_ONCE // max(len(members), 1), fewest, _MOST_CHAINS))

    @one_thread()
    def work(part: slice) -> list[Region]:
        observations, unexplained = [], []
        for rows in members[part]:
            is_sound = scores[rows] <= GROSS_MISFIT
            unexplained.append(float(1 - is_sound.mean()))
            observations.append(observer.observe(rows[is_sound] if is_sound.mean() > 0.5 else rows, seed))
        rng = torch.Generator().manual_seed(int(np.random.default_rng([seed, part.start]).integers(2**32)))
        sampled = sampler.sample(observer.forward, observations, rng, chains)
        return [Region(*each) for each in zip(members[part], unexplained, observations, sampled, strict=True)]

    parts = in_chunks(work, len(members), _CHAINS_AT_ONCE // chains, torch.device("cpu"))
    return [region for part in parts for region in part]
