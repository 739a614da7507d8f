"""A prior learned from a scan: what the posterior of a region, or of a class of tissue, predicts for one more voxel.

Its core is the region's spread about each draw of its centre, so it carries the uncertainty of that centre. Its
tails are the core with one parameter far off, or all of them, and the default prior. Only the weights of the tails
are fitted to the voxels: fitting the core too would let it slide along a ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.regions.discrepancy import GAINS, LEVELS, covariances
from sbi_dmri.regions.gaussians import Gaussians, Residuals
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import Region

# All are judgement. The weights, before they are fitted:
_DEFAULT_SHARE = 0.01
_TAIL_SHARE = 0.04  # of all the tails together
_LEAST_FACTOR = 0.5  # by which fitting may change a weight
_EM_ITERATIONS = 20
# The draws, and the Gaussians that are fitted to them. A tail is one Gaussian.
_CORE_DRAWS = 4096
_CORE_COMPONENTS = 14
_TAIL_DRAWS = 256
_DEFAULT_DRAWS = 8000
_DEFAULT_COMPONENTS = 24
_DRAWS_PER_SPREAD = 64  # that share one size of the spread
_SHOWN_DRAWS = 2000
_AMPLITUDE_WEIGHT = 4  # beside positions in the parameters' ranges, when the core is clustered
# Lengths in z:
_TAIL_START = 0.3
_TAIL_SCALE = 0.7  # of the half-normal that follows that start
_WIDE_TAIL = 0.6  # the deviation in the tail in which all parameters are off
_CORE_BLUR = 0.04  # softens the core's edge
# The voxels:
_MOST_STATISTICS = 14  # principal components of their amplitudes
_MOST_VOXELS = 4096  # that anything is fitted to
_SLACK = 0.001  # of S₀; how far one voxel may lie from the amplitudes of any tissue
_MOST_GAIN_ERROR = 0.05  # between voxels
_STANDARD_ERRORS = 3  # by which their scatter must exceed what is expected, before gains are blamed


class Measured(NamedTuple):
    """Some voxels' compressed amplitudes, their squared noise levels, and which are mostly fluid."""

    amplitudes: Tensor
    variance: Tensor
    is_fluid: Tensor


@dataclass(frozen=True)
class Population:
    """A region or a class. `draws` [draws, reported parameters] are from the core of its prior."""

    name: str
    region: Region
    draws: np.ndarray


@dataclass(frozen=True)
class LearnedPrior:
    """`default` only tells how well the default prior explains a voxel; the network has its posterior.

    It also serves in place of the components that are not `trusted`.
    """

    gaussians: Gaussians
    default: Gaussians
    trusted: Tensor

    def given(self, voxels: Measured) -> tuple[Tensor, Residuals]:
        """The probability of each component and last of the default, [components + 1, voxels]; and the residuals."""
        log_joint, residuals = self.gaussians.given(voxels.amplitudes, voxels.variance)
        of_default, _ = self.default.given(voxels.amplitudes, voxels.variance)
        log_joint = torch.cat([log_joint, of_default.logsumexp(0, keepdim=True)])
        log_joint = (log_joint - log_joint.amax(0)).nan_to_num(-30).clamp_min_(-30)  # clear of subnormal numbers
        shares = log_joint.softmax(0)
        kept = shares[:-1] * self.trusted[:, None] + 1e-12
        return torch.cat([kept, (1 - kept.sum(0, keepdim=True)).clamp_min(shares[-1:])]), residuals

    def reweighted(self, block: Tensor, shares: Tensor, voxels: Measured) -> "LearnedPrior":
        """With the `shares` of some blocks of components fitted to the voxels, by expectation–maximisation.

        `block` is that of each component, and last that of the default.
        """
        probabilities, _ = self.given(voxels)
        of_blocks = torch.zeros(len(shares), len(voxels.variance)).index_add_(0, block, probabilities)
        factors = torch.ones_like(shares)
        for _ in range(_EM_ITERATIONS):
            responsibility = factors[:, None] * of_blocks
            factors = ((responsibility / responsibility.sum(0)).mean(1) / shares).clamp_min(_LEAST_FACTOR)
        changes = factors.log()[block]
        gaussians = replace(self.gaussians, log_weight=self.gaussians.log_weight + changes[:-1])
        default = replace(self.default, log_weight=self.default.log_weight + changes[-1])
        return LearnedPrior(gaussians, default, self.trusted)


@dataclass(frozen=True)
class _RegionPrior:
    """What one region adds to a prior. Its core is one block of components, and each tail is another.

    Attributes:
        starts_block: whether each of the `gaussians` is the first of a block.
        shares: the weight of each block.
        draws: from the core, [draws, reported parameters].
    """

    gaussians: Gaussians
    starts_block: Tensor
    shares: Tensor
    draws: np.ndarray


class Learner:
    """Makes priors for one scan. Their θ is each reported parameter's position in its range, then the joint cube."""

    def __init__(self, observer: Observer, seed: int) -> None:
        self._observer = observer
        self._model = observer.model
        self._seed = seed
        rng = torch.Generator().manual_seed(seed)
        z = torch.randn(_DEFAULT_DRAWS, observer.forward.size, generator=rng)
        departures = self._model.draw_departures({"z": z[:, 0]}, rng) if self._model.has_departures else {}
        amplitudes = observer.forward(z[None], departures)[0]
        principal_axes = torch.linalg.svd(amplitudes - amplitudes.mean(0), full_matrices=False).Vh
        self._compression = principal_axes[:_MOST_STATISTICS].T
        self._default_amplitudes = amplitudes @ self._compression
        half_whitened = self._default_amplitudes / self._default_amplitudes.std(0).sqrt()
        self._default_parts = _clusters(half_whitened, _DEFAULT_COMPONENTS, seed)

    def measured(self, rows: np.ndarray) -> Measured:
        signal, sigma = self._observer.inputs(rows)
        amplitudes = self._observer.amplitudes
        level = sigma[:, 0] / amplitudes.s0(signal)[:, 0]
        values = amplitudes(signal, sigma[:, :1])
        return Measured(values @ self._compression, level.square(), amplitudes.is_fluid(values))

    def prior(self, regions: Sequence[Region], members: Sequence[np.ndarray]) -> tuple[LearnedPrior, list[np.ndarray]]:
        """One for the voxels of all these regions, and draws from the core of each.

        Voxels like those of a region that teaches nothing are left to the default prior.
        """
        rng = torch.Generator().manual_seed(self._seed)
        rows = np.concatenate(members)
        parts = [
            self._of_region(region, own, len(own) / len(rows), rng)
            for region, own in zip(regions, members, strict=True)
        ]
        gaussians = Gaussians.joined([part.gaussians for part in parts])
        prior = LearnedPrior(gaussians, self._default(regions[0]), trusted=torch.ones(len(gaussians), dtype=torch.bool))

        # The default prior is the last block.
        block = torch.cat([*(part.starts_block for part in parts), torch.tensor([True])]).cumsum(0) - 1
        shares = torch.cat([*(part.shares for part in parts), torch.tensor([_DEFAULT_SHARE])])
        voxels = self.measured(np.random.default_rng(self._seed).permutation(rows)[:_MOST_VOXELS])
        prior = prior.reweighted(block, shares, voxels)

        components = torch.tensor([len(part.gaussians) for part in parts])
        trusted = torch.tensor([region.teaches for region in regions]).repeat_interleave(components)
        return replace(prior, trusted=trusted), [part.draws for part in parts]

    def _default(self, region: Region) -> Gaussians:
        """The default prior's amplitudes, without any θ, under the noise of a `region`."""
        no_tissue = torch.zeros(_DEFAULT_DRAWS, 0)
        weights = torch.full((_DEFAULT_DRAWS,), _DEFAULT_SHARE / _DEFAULT_DRAWS)
        return Gaussians.of(no_tissue, self._default_amplitudes, self._default_parts, weights, *self._noise(region))

    def _of_region(self, region: Region, rows: np.ndarray, share: float, rng: torch.Generator) -> _RegionPrior:
        """`share` is the region's of the whole prior."""
        z, chain = _draws(region, rng)
        tails = (len(z) - _CORE_DRAWS) // _TAIL_DRAWS
        noise, bias = self._noise(region)
        amplitudes = self._predicted(region, z, chain)
        scatter = self._scatter(region, rows, amplitudes[:_CORE_DRAWS], noise)
        amplitudes += torch.randn(amplitudes.shape, generator=rng) @ scatter.T

        forward, reported = self._observer.forward, self._model.reported
        values = forward.reported(z)
        tissue = forward.tissue(z) | {p.name: column for p, column in zip(reported, values.T, strict=True)}
        positions = torch.stack([p.to_unit(tissue[p.name]) for p in reported], 1)
        theta = torch.cat([positions, self._model.to_unit(tissue)[0]], 1).nan_to_num(0.5).clamp(0, 1)

        core = torch.cat([positions.nan_to_num(0.5), _AMPLITUDE_WEIGHT * amplitudes], 1)[:_CORE_DRAWS]
        core_parts = _clusters(core, _CORE_COMPONENTS, self._seed)
        tail_parts = _CORE_COMPONENTS + torch.arange(tails).repeat_interleave(_TAIL_DRAWS)
        shares = share * torch.tensor([1 - _TAIL_SHARE - _DEFAULT_SHARE] + [_TAIL_SHARE / tails] * tails)
        draws_per_block = torch.tensor([_CORE_DRAWS] + [_TAIL_DRAWS] * tails)
        weights = (shares / draws_per_block).repeat_interleave(draws_per_block)
        gaussians = Gaussians.of(theta, amplitudes, torch.cat([core_parts, tail_parts]), weights, noise, bias)
        index = torch.arange(len(gaussians))
        starts_block = (index == 0) | (index >= len(gaussians) - tails)
        return _RegionPrior(gaussians, starts_block, shares, values[:_SHOWN_DRAWS].numpy())

    def _predicted(self, region: Region, z: Tensor, chain: Tensor) -> Tensor:
        """The compressed amplitudes at z, each with the departures and the residual of its `chain`."""
        forward, chains = self._observer.forward, region.chains
        amplitudes = forward(z[None], {name: sizes[chain] for name, sizes in chains.departures.items()})[0]
        residuals = chains.residuals[chain]
        for degree in (2, 4):  # an error in the anisotropy is in proportion to it
            columns = forward.amplitudes.degree == degree
            anisotropy = amplitudes[:, columns].norm(dim=1, keepdim=True)
            residuals[:, columns] *= anisotropy / anisotropy[:_CORE_DRAWS].mean().clamp_min(1e-6)
        return (amplitudes + residuals) @ self._compression

    def _noise(self, region: Region) -> tuple[Tensor, Tensor]:
        """The covariance and the bias of a voxel's amplitudes, at the noise level 1."""
        observation, compression = region.observation, self._compression.double()
        noise = compression.T @ observation.voxel_noise @ compression / observation.level
        return noise + 1e-8 * torch.eye(len(noise)), observation.bias @ compression / observation.level

    def _scatter(self, region: Region, rows: np.ndarray, predicted: Tensor, noise: Tensor) -> Tensor:
        """A root of the covariance by which real voxels stray from the model, beyond their noise.

        Each may stray as far as the region's mean does. Any more is measured across the directions in which the
        `predicted` voxels differ, and is taken to come from gains, which act along those directions too.
        """
        voxels = self.measured(rows[:: len(rows) // _MOST_VOXELS + 1])
        compression = self._compression.double()
        discrepancies = covariances(region.observation.mean[None], self._observer.amplitudes)[0]
        discrepancies = compression.T @ discrepancies @ compression
        median_level = LEVELS[int((region.chains.levels.cumsum(0) < 0.5).sum())]
        like_the_mean = median_level.size**2 * discrepancies[median_level.kind] + _SLACK**2 * torch.eye(len(noise))
        root = torch.linalg.cholesky(voxels.variance.mean() * noise + like_the_mean)

        def whitened_covariance(amplitudes: Tensor) -> Tensor:
            return torch.atleast_2d(torch.linalg.solve(root, amplitudes.T.double()).cov())

        of_tissue = whitened_covariance(predicted)
        variances, axes = torch.linalg.eigh(of_tissue)
        tissue_axes = min(int((variances > 1).sum()), len(self._model.coordinates))
        across = axes[:, : len(axes) - tissue_axes]
        # A variance from n values has the relative standard error √(2/n).
        by_chance = 1 + _STANDARD_ERRORS * (2 / (len(voxels.amplitudes) * max(across.shape[1], 1))) ** 0.5
        unexplained = whitened_covariance(voxels.amplitudes) - by_chance * (of_tissue + torch.eye(len(axes)))
        excess = torch.trace(across.T @ unexplained @ across).clamp_min(0)
        unwhitened = torch.linalg.solve(root.T, across)
        from_unit_gains = torch.trace(unwhitened.T @ discrepancies[GAINS] @ unwhitened).clamp_min(1e-9)
        gain_variance = (excess / from_unit_gains).clamp_max(_MOST_GAIN_ERROR**2)
        return torch.linalg.cholesky(like_the_mean + gain_variance * discrepancies[GAINS]).float()


def _draws(region: Region, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points z, and the chain that each is from.

    First comes the core, then a tail upwards for each estimated coordinate, one downwards for each, and the wide tail.
    """
    centres, spread = region.chains.centres, region.observation.spread
    size = centres.shape[1]
    upwards = torch.eye(size)[: spread.estimated, None]
    directions = torch.cat([upwards, -upwards])
    n = _CORE_DRAWS + (len(directions) + 1) * _TAIL_DRAWS
    chain = torch.randint(len(centres), (n,), generator=rng)
    voxels = torch.randint(len(spread.scores), (n // _DRAWS_PER_SPREAD, _DRAWS_PER_SPREAD), generator=rng)
    z = centres[chain] + spread.of_voxels(voxels, rng).flatten(0, 1)
    z += _CORE_BLUR * torch.randn(n, size, generator=rng)
    distances = _TAIL_START + _TAIL_SCALE * torch.randn(len(directions), _TAIL_DRAWS, 1, generator=rng).abs()
    z[_CORE_DRAWS:-_TAIL_DRAWS] += (distances * directions).flatten(0, 1)
    z[-_TAIL_DRAWS:] += _WIDE_TAIL * torch.randn(_TAIL_DRAWS, size, generator=rng)
    return z, chain


def _clusters(points: Tensor, count: int, seed: int) -> Tensor:
    from sklearn.cluster import KMeans

    clusters = KMeans(count, init="random", n_init=1, max_iter=8, random_state=seed % 2**32)
    return torch.from_numpy(clusters.fit_predict(points.nan_to_num().numpy())).long()
