"""Posteriors from the true likelihood, by tempered sequential Monte Carlo. The tests use this too.

It shares the prior and the signal with the flows, and nothing else: no features, and no network.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from scipy.stats import ks_2samp

from sbi_dmri.simulators import odf

CONVERGED = 0.07  # two sets of 1500 independent draws are typically 0.04 apart
_EFFORTS = ((1500, 12), (3000, 24), (6000, 48))  # particles, and moves at each temperature
_SURVIVING = 0.5  # the effective share of the particles that each rise in temperature keeps
_S0_SPREAD = 5  # S₀'s flat prior reaches this many standard errors to either side of the mean b = 0


@dataclass(frozen=True)
class Exact:
    """`u` is [draws, coordinates] in the prior's cube. `gap` is the largest distance between the marginal
    distribution functions of two independent runs, which is the check on convergence."""

    u: np.ndarray
    gap: float


def exact_posterior(model, signal, sigma, kind="rician", seed=0):
    """For one voxel of direction averages, or of a Watson model, whose axis is then sampled too."""
    likelihood = _Likelihood(model, signal, sigma, kind)
    for particles, moves in _EFFORTS:
        runs = [_run(likelihood, particles, moves, 2 * seed + i) for i in range(2)]
        gap = float(ks_2samp(*runs, method="asymp").statistic.max())
        if gap < CONVERGED:
            break
    return Exact(np.random.default_rng(seed).permutation(np.concatenate(runs)), gap)


def is_degenerate(u):
    """The rule of the `degenerate` map, on a smoothed histogram of one parameter's draws in [0, 1]."""
    counts, _ = np.histogram(u, 200, (u.min(), u.max()))
    density, mass = gaussian_filter1d(counts.astype(float), 6), np.cumsum(counts) / len(u)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    return bool(((density < 0.5 * peaks) & (np.abs(mass - 0.5) <= 0.4)).any())


class _Likelihood:
    """Over a cube: the prior's coordinates, S₀, and for directional data the axis's height and azimuth."""

    def __init__(self, model, signal, sigma, kind):
        self.model, self.signal, self.sigma, self.kind = model, torch.as_tensor(signal), sigma, kind
        self.tissue_size = len(model.prior.coordinates)
        self.size = self.tissue_size + (1 if model.protocol.bvecs is None else 3)
        b0 = self.signal[model.protocol.is_b0.tolist()]
        self.s0, self.reach = b0.mean(), _S0_SPREAD * sigma / len(b0) ** 0.5
        if model.protocol.bvecs is not None:
            # A half sphere, turned so that its rim is far from where either a prolate or an oblate axis lies.
            design = model.protocol.btensors.reshape(-1, 9)
            tensor = np.linalg.lstsq(design, -np.log(np.maximum(signal, 0.01)))[0].reshape(3, 3)
            pole = np.linalg.eigh(tensor).eigenvectors.sum(1) / np.sqrt(3)
            self.frame = torch.tensor(np.roll(np.linalg.svd(pole[None])[2], -1, 0), dtype=torch.float32)

    def __call__(self, u):
        tissue = self.model.prior.from_unit(u[:, : self.tissue_size])
        tissue |= self.model.derived(tissue)
        if self.model.protocol.bvecs is not None:
            height, azimuth = u[:, -2], 2 * torch.pi * u[:, -1]
            ring = (1 - height**2).sqrt()
            axis = torch.stack([ring * azimuth.cos(), ring * azimuth.sin(), height], 1) @ self.frame
            tissue |= odf.watson(odf.kappa_from_odi(tissue["odi"]), torch.Generator()) | {"odf_axis": axis[:, None]}
        s0 = self.s0 + self.reach * (2 * u[:, self.tissue_size, None] - 1)
        clean = s0 * self.model.signal(tissue).clamp_min(0)
        terms = -0.5 * ((self.signal - clean) / self.sigma) ** 2
        if self.kind == "rician":
            terms += torch.special.i0e(self.signal * clean / self.sigma**2).log()
        return terms.sum(1).double()


@torch.no_grad()
def _run(likelihood, particles, moves, seed):
    rng = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(shape, generator=rng)

    u = uniform(particles, likelihood.size)
    log_l, heat, scale = likelihood(u), 0.0, 0.5
    while heat < 1:
        rises = (1 - heat) * 0.7 ** torch.arange(60, dtype=torch.float64)
        weights = torch.softmax(rises[:, None] * log_l, 1)
        chosen = int((1 / weights.square().sum(1) >= _SURVIVING * particles).float().argmax())
        heat = 1 if chosen == 0 else heat + float(rises[chosen])
        kept = torch.searchsorted(weights[chosen].cumsum(0), (torch.arange(particles) + uniform(1)) / particles)
        u, log_l = u[kept.clamp_max(particles - 1)], log_l[kept.clamp_max(particles - 1)]
        for _ in range(moves * (3 if heat == 1 else 1)):
            # Differential evolution (ter Braak 2006), with strides from short ones to jumps between modes.
            first, second = (torch.randperm(particles, generator=rng) for _ in range(2))
            stride = torch.where(uniform(particles, 1) < 0.1, 1, scale * torch.exp(-2.5 * uniform(particles, 1)))
            trial = u + stride * (u[first] - u[second]) + 1e-5 * (uniform(*u.shape) - 0.5)
            if likelihood.size > likelihood.tissue_size + 1:
                trial[:, -1] %= 1
            inside = ((trial > 0) & (trial < 1)).all(1)
            trial_l = torch.full_like(log_l, -torch.inf)
            trial_l[inside] = likelihood(trial[inside])
            accepted = uniform(particles).log() < heat * (trial_l - log_l)
            u, log_l = torch.where(accepted[:, None], trial, u), torch.where(accepted, trial_l, log_l)
            scale = min(1.5, scale * float(torch.exp(accepted.float().mean() - 0.25)))
    return u[:, : likelihood.tissue_size].numpy()
