"""A prior learned from a scan: what the posterior of a region, or of a class of tissue, predicts for one more voxel.

Its core is the region's spread about each draw of its centre, so it carries the uncertainty of that centre. Its
tails are the core with one parameter far off, or all of them, and the default prior. Only the weights of the tails
are fitted to the voxels: fitting the core too would let it slide along a ridge.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.regions.discrepancy import GAINS, LEVELS, covariances
from sbi_dmri.regions.gaussians import Gaussians
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import Region

DEFAULT_SHARE, TAIL_SHARE = 0.01, 0.04  # before they are fitted, and half of that at least
_CORE, _CORE_PARTS, _TAIL, _DEFAULT, _DEFAULT_PARTS = 4096, 14, 256, 8000, 24
_FAR, _WIDE, _BLUR = (0.3, 0.7), 0.6, 0.04  # in z: a tail's start and scale; the width of all; that of the core's edge
_SLACK = 0.001  # of S₀; how far one voxel may lie from the amplitudes of any tissue
_MOST_GAIN = 0.05
_KEPT_STATISTICS, _FITTED_VOXELS, _SHOWN = 14, 4096, 2000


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

    def given(self, amplitudes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `Gaussians.given`, but first come the probabilities of the components, and last that of the default."""
        log_joint, pull, precision = self.gaussians.given(amplitudes, variance)
        log_joint = torch.cat([log_joint, self.default.given(amplitudes, variance)[0].logsumexp(0, keepdim=True)])
        log_joint = (log_joint - log_joint.amax(0)).nan_to_num(-30).clamp_min_(-30)  # clear of subnormal numbers
        shares = log_joint.softmax(0)
        kept = shares[:-1] * self.trusted[:, None] + 1e-12
        return torch.cat([kept, (1 - kept.sum(0, keepdim=True)).clamp_min(shares[-1:])]), pull, precision

    def reweighted(self, block: Tensor, shares: Tensor, amplitudes: Tensor, variance: Tensor) -> "LearnedPrior":
        """With the `shares` of the blocks of components fitted by EM. None falls below half of what it was."""
        likelihood = torch.zeros(len(shares), len(variance)).index_add_(0, block, self.given(amplitudes, variance)[0])
        factors = torch.ones_like(shares)
        for _ in range(20):
            responsibility = factors[:, None] * likelihood
            factors = ((responsibility / responsibility.sum(0)).mean(1) / shares).clamp_min(0.5)
        changes = factors.log()[block].split([len(self.gaussians), 1])
        mixtures = zip((self.gaussians, self.default), changes, strict=True)
        learned, default = (replace(x, log_weight=x.log_weight + change) for x, change in mixtures)
        return LearnedPrior(learned, default, self.trusted)


class Learner:
    """Makes priors for one scan. Their θ is each reported parameter's position in its range, then the joint cube."""

    def __init__(self, observer: Observer, seed: int) -> None:
        self.observer, self.model, self.seed = observer, observer.model, seed
        rng = torch.Generator().manual_seed(seed)
        z = torch.randn(_DEFAULT, observer.forward.size, generator=rng)
        departures = self.model.draw_departures({"z": z[:, 0]}, rng) if self.model.has_departures else {}
        amplitudes = observer.forward(z[None], departures)[0]
        # With many shells, the combinations in which tissues differ.
        self.compression = torch.linalg.svd(amplitudes - amplitudes.mean(0), full_matrices=False)[2][
            :_KEPT_STATISTICS
        ].T
        amplitudes = amplitudes @ self.compression
        self._default = amplitudes, _clusters(amplitudes / amplitudes.std(0).sqrt(), _DEFAULT_PARTS, seed)

    def measured(self, rows: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Some voxels' compressed amplitudes, their squared noise levels, and which are mostly fluid."""
        signal, sigma = self.observer.inputs(rows)
        amplitudes = self.observer.amplitudes
        level = sigma[:, 0] / amplitudes.s0(signal)[:, 0]
        measured = amplitudes(signal, sigma[:, :1])
        return measured @ self.compression, level.square(), amplitudes.is_fluid(measured)

    def prior(self, regions: Sequence[Region], members: Sequence[np.ndarray]) -> tuple[LearnedPrior, list[np.ndarray]]:
        """One for the voxels of all these regions, and draws from the core of each.

        Voxels like those of a region that teaches nothing are left to the default prior.
        """
        rng, sizes = torch.Generator().manual_seed(self.seed), np.array([len(rows) for rows in members])
        each = zip(regions, members, (sizes / sizes.sum()).tolist(), strict=True)
        mixtures, starts, shares, draws = zip(*(self._learned(*one, rng) for one in each), strict=True)
        weights = torch.full((_DEFAULT,), DEFAULT_SHARE / _DEFAULT)
        default = Gaussians.of(torch.zeros(_DEFAULT, 0), *self._default, weights, *self._noise(regions[0]))
        # The core of each region is one block, each tail is one, and so is the default prior.
        block = torch.cat([*starts, torch.tensor([True])]).cumsum(0) - 1
        rows = np.random.default_rng(self.seed).permutation(np.concatenate(members))[:_FITTED_VOXELS]
        trusted = torch.cat([torch.full((len(x),), r.teaches) for x, r in zip(mixtures, regions, strict=True)])
        prior = LearnedPrior(Gaussians.joined(mixtures), default, torch.ones_like(trusted))
        prior = prior.reweighted(block, torch.cat([*shares, torch.tensor([DEFAULT_SHARE])]), *self.measured(rows)[:2])
        return replace(prior, trusted=trusted), list(draws)

    def _learned(
        self, region: Region, rows: np.ndarray, share: float, rng: torch.Generator
    ) -> tuple[Gaussians, Tensor, Tensor, np.ndarray]:
        """Its components, which of them start a block, the weight of each block, and draws."""
        forward, chains, spread = self.observer.forward, region.chains, region.observation.spread
        estimated = len(spread.colour)
        tails = 2 * estimated + 1
        n, size = _CORE + tails * _TAIL, forward.size
        chain = torch.randint(len(chains.centres), (n,), generator=rng)
        voxels = torch.randint(len(spread.scores), (n // 64, 64), generator=rng)
        z = (
            chains.centres[chain]
            + spread.of_voxels(voxels, rng).flatten(0, 1)
            + _BLUR * torch.randn(n, size, generator=rng)
        )
        far = _FAR[0] + _FAR[1] * torch.randn(tails - 1, _TAIL, 1, generator=rng).abs()
        axes = torch.eye(size)[:estimated, None]
        z[_CORE:-_TAIL] += (far * torch.cat([axes, -axes])).flatten(0, 1)
        z[-_TAIL:] += _WIDE * torch.randn(_TAIL, size, generator=rng)

        amplitudes = forward(z[None], {name: x[chain] for name, x in chains.departures.items()})[0]
        residuals = chains.residuals[chain]
        for degree in (2, 4):  # an error in the anisotropy is in proportion to it
            columns = forward.amplitudes.degree == degree
            anisotropy = amplitudes[:, columns].norm(dim=1, keepdim=True)
            residuals[:, columns] *= anisotropy / anisotropy[:_CORE].mean().clamp_min(1e-6)
        amplitudes = (amplitudes + residuals) @ self.compression
        noise, bias = self._noise(region)
        amplitudes += (
            torch.randn(amplitudes.shape, generator=rng) @ self._scatter(region, rows, amplitudes[:_CORE], noise).T
        )
        values = forward.reported(z)
        tissue = forward.tissue(z) | {p.name: x for p, x in zip(self.model.reported, values.T, strict=True)}
        positions = torch.stack([p.to_unit(tissue[p.name]) for p in self.model.reported], 1)
        theta = torch.cat([positions, self.model.to_unit(tissue)[0]], 1).nan_to_num(0.5).clamp(0, 1)

        visible = torch.cat([positions.nan_to_num(0.5), 4 * amplitudes], 1)[:_CORE]
        tail = _CORE_PARTS + torch.arange(tails).repeat_interleave(_TAIL)
        shares = share * torch.tensor([1 - TAIL_SHARE - DEFAULT_SHARE] + [TAIL_SHARE / tails] * tails)
        weights = torch.cat([shares[:1].expand(_CORE) / _CORE, shares[1:].repeat_interleave(_TAIL) / _TAIL])
        parts = torch.cat([_clusters(visible, _CORE_PARTS, self.seed), tail])
        gaussians = Gaussians.of(theta, amplitudes, parts, weights, noise, bias)
        index = torch.arange(len(gaussians))
        return gaussians, (index == 0) | (index >= len(gaussians) - tails), shares, values[:_SHOWN].numpy()

    def _noise(self, region: Region) -> tuple[Tensor, Tensor]:
        """The covariance and the bias of a voxel's amplitudes, at the noise level 1."""
        observation, compression = region.observation, self.compression.double()
        noise = compression.T @ observation.voxel_noise @ compression / observation.level
        return noise + 1e-8 * torch.eye(len(noise)), observation.bias @ compression / observation.level

    def _scatter(self, region: Region, rows: np.ndarray, predicted: Tensor, noise: Tensor) -> Tensor:
        """A root of the covariance by which real voxels stray from the model, beyond their noise.

        Each may stray as far as the region's mean does. Any more is measured across the directions in which the
        `predicted` voxels differ, and is taken to come from gains, which act along those directions too.
        """
        measured, variance, _ = self.measured(rows[:: len(rows) // _FITTED_VOXELS + 1])
        compression, slack = self.compression.double(), _SLACK**2 * torch.eye(len(noise))
        kinds = compression.T @ covariances(region.observation.mean[None], self.observer.amplitudes)[0] @ compression
        typical = LEVELS[int((region.chains.levels.cumsum(0) < 0.5).sum())]
        strays = typical.size**2 * kinds[typical.kind] + slack
        root = torch.linalg.cholesky(variance.mean() * noise + strays)
        expected, seen = (torch.atleast_2d(torch.linalg.solve(root, x.T.double()).cov()) for x in (predicted, measured))
        powers, axes = torch.linalg.eigh(expected)
        across = axes[:, : len(axes) - min(int((powers > 1).sum()), len(self.model.coordinates))]
        by_chance = 1 + 3 * (2 / (len(measured) * max(across.shape[1], 1))) ** 0.5
        excess = torch.trace(across.T @ (seen - by_chance * (expected + torch.eye(len(axes)))) @ across)
        across = torch.linalg.solve(root.T, across)
        gain = excess.clamp_min(0) / torch.trace(across.T @ kinds[GAINS] @ across).clamp_min(1e-9)
        return torch.linalg.cholesky(strays + gain.clamp_max(_MOST_GAIN**2) * kinds[GAINS]).float()


def _clusters(points: Tensor, count: int, seed: int) -> Tensor:
    from sklearn.cluster import KMeans

    clusters = KMeans(count, init="random", n_init=1, max_iter=8, random_state=seed % 2**32)
    return torch.from_numpy(clusters.fit_predict(points.nan_to_num().numpy())).long()
