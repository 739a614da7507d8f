"""Each voxel's posterior under the prior that was learned for it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.flows.mixture import WIDTHS, Mixture
from sbi_dmri.inference.description import describe_marginals
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions.classes import tissue_classes
from sbi_dmri.regions.gaussians import Residuals
from sbi_dmri.regions.learned_prior import LearnedPrior, Learner, Population
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import GROSS_MISFIT, Region, region_posteriors
from sbi_dmri.simulators.prior import Tissue

# All are judgement.
_AT_ONCE = 8192  # voxels, for one thread
_IN_CACHE = 1024  # voxels whose components fit into the processor's cache
_NEGLIGIBLE = 0.02  # the default prior's share of a posterior, up to which the network is not run
_OUTER = 0.55  # standard deviations from the mean, beyond which components are merged into the outer two of three
_FINER_DIGITS = 1021  # the fraction of this times a uniform number is uniform too, and nearly independent of it
# In a component's widths:
_MERGED_OVERHANG = 1.5  # how far beyond a bound its centre may lie, as in the network's marginals
_JOINT_OVERHANG = 3  # the same, for a coordinate given those before
_LARGEST_SHIFT = 6  # of a coordinate from its centre, that those after it follow

_DEFAULT = -1  # in place of a learned prior's index


@dataclass(frozen=True)
class Named:
    """A region's name, its places among the fitted voxels, and its posterior."""

    name: str
    rows: np.ndarray
    region: Region


@dataclass(frozen=True)
class _Batch:
    """A few voxels with one `prior`, and what `LearnedPrior.given` says of them. `places` are among those asked for."""

    places: np.ndarray
    prior: LearnedPrior
    probabilities: Tensor
    residuals: Residuals


class LearnedMeasurements(Measurements):
    """Voxels whose draws and densities are those under learned priors, which are worked out on the CPU.

    Each region that teaches gives its voxels a prior. The voxels in no region share one, which is from all their
    classes. Gross misfits and fluid keep the default.

    Attributes:
        populations: the regions and classes that the priors were learned from.
        passed_over: those that are misfits or fluid, from which nothing is learned.
    """

    def __init__(
        self, voxels: Measurements, observer: Observer, regions: Sequence[Named], scores: np.ndarray, seed: int
    ) -> None:
        super().__init__(voxels.posterior, voxels.signal, voxels.sigma, voxels.rows)
        self._learner = Learner(observer, seed)
        self._priors: list[LearnedPrior] = []
        self._prior_index = np.full(len(voxels), _DEFAULT, np.int32)
        self.populations: list[Population] = []
        # The two parts of θ.
        self._reported = slice(len(self.posterior.parameters))
        self._cube = slice(len(self.posterior.parameters), None)

        is_sound = scores <= GROSS_MISFIT
        is_unlabelled = np.ones(len(voxels), bool)
        for named in regions:
            is_unlabelled[named.rows] = False
        unlabelled = np.flatnonzero(is_unlabelled)
        members = tissue_classes(observer, unlabelled[is_sound[unlabelled]], seed)
        posteriors = region_posteriors(observer, members, scores, seed)
        classes = [Named(f"class {index + 1}", rows, posteriors[index]) for index, rows in enumerate(members)]

        for named in regions:
            self._learn([named], named.rows, is_sound)
        self._learn(classes, unlabelled, is_sound)
        self.passed_over = [named for named in (*regions, *classes) if not named.region.teaches]

    def update(self, statistics: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        """Replace the `statistics` of every voxel that has a learned prior."""
        by_prior = np.argsort(self._prior_index, kind="stable")
        by_prior = by_prior[self._prior_index[by_prior] != _DEFAULT]

        def work(part: slice) -> None:
            rows = by_prior[part]
            marginals, default_shares = [], []
            for batch in self._batches(rows):
                marginals.append(self._marginals(batch))
                default_shares.append(batch.probabilities[-1])
            for chosen, mixture in self._with_default(rows, _joined(marginals, -1), torch.cat(default_shares)):
                for parameter, described in describe_marginals(self.posterior, mixture).items():
                    for name, values in described.items():
                        statistics[parameter][name][chosen] = values.cpu().numpy()

        in_chunks(work, len(by_prior), _AT_ONCE, self.posterior.device)

    def sample(self, part: np.ndarray, uniform: Tensor) -> Tissue:
        """Each draw chooses a learned component, or keeps the network's draw under the default prior."""
        draws = super().sample(part, uniform)
        model = self.posterior.model
        for batch in self._batches(part):
            gaussians, places = batch.prior.gaussians, batch.places
            numbers = uniform[places].cpu()
            # The network has used this number too, and its draws that are kept must not depend on the choice.
            choice = (numbers[:, :, :1, -1] * _FINER_DIGITS).frac()
            component = (batch.probabilities.cumsum(0).T[:, None] < choice).sum(-1)  # [voxels, draws]
            is_learned = component < len(gaussians)
            voxels = torch.arange(len(places))[:, None]
            mean, root = gaussians.joint(batch.residuals, component.clamp_max(len(gaussians) - 1), voxels, self._cube)
            tissue = model.from_unit(_draw_within_cube(mean, root, numbers[:, :, 1]).flatten(0, 1))
            for p in model.reported:
                values = tissue[p.name].clamp(p.low, p.high).view(component.shape)
                draws[p.name][places] = torch.where(is_learned, values, draws[p.name][places].cpu()).to(uniform)
        return draws

    def log_density(self, row: np.ndarray, unit: Tensor) -> Tensor:
        default = super().log_density(row, unit)
        batch = next(self._batches(row), None)
        if batch is None:
            return default
        gaussians = batch.prior.gaussians
        mean, root = gaussians.joint(batch.residuals, torch.arange(len(gaussians)), torch.tensor([0]), self._cube)
        learned = _log_density_within_cube(mean[:, None], root[:, None], unit.cpu()[None])
        return (torch.cat([learned, default.cpu()[None]]) + batch.probabilities.log()).logsumexp(0).to(unit)

    def _learn(self, teachers: Sequence[Named], rows: np.ndarray, is_sound: np.ndarray) -> None:
        """Give the sound ones of `rows` a prior from some regions or classes, if any of those teaches."""
        if not any(named.region.teaches for named in teachers):
            return
        members = [named.rows[is_sound[named.rows]] for named in teachers]
        prior, draws = self._learner.prior([named.region for named in teachers], members)
        self._prior_index[rows[is_sound[rows]]] = len(self._priors)
        self._priors.append(prior)
        for named, values in zip(teachers, draws, strict=True):
            if named.region.teaches:
                self.populations.append(Population(named.name, named.region, values))

    def _batches(self, rows: np.ndarray) -> Iterator[_Batch]:
        """Those of `rows` that have a learned prior, in the order of the priors."""
        indices = self._prior_index[rows]
        for index in np.unique(indices[indices != _DEFAULT]):
            prior = self._priors[index]
            inside = np.flatnonzero(indices == index)
            for places in np.array_split(inside, math.ceil(len(inside) / _IN_CACHE)):
                voxels = self._learner.measured(rows[places])
                probabilities, residuals = prior.given(voxels)
                probabilities[:-1, voxels.is_fluid] = 1e-12
                probabilities[-1, voxels.is_fluid] = 1
                yield _Batch(places, prior, probabilities, residuals)

    def _marginals(self, batch: _Batch) -> Mixture:
        """Under the learned components alone, merged into three by moment matching: a low, a middle and a high one.

        That keeps the mean and the variance, and much of the skew.
        """
        means, variances = batch.prior.gaussians.marginals(batch.residuals, self._reported)
        learned = batch.probabilities[:-1]
        weights = (learned / learned.sum(0))[:, None]
        mean = (weights * means).sum(0)
        offsets = means.sub_(mean)
        squares = variances.addcmul_(offsets, offsets)
        limit = _OUTER * (weights * squares).sum(0).sqrt()
        low = weights * (offsets < -limit)
        high = weights * (offsets > limit)
        groups = (low, weights - low - high, high)

        mass = torch.stack([group.sum(0) for group in groups]).clamp_min(1e-9)
        shift = torch.stack([(group * offsets).sum(0) for group in groups]) / mass
        mean_square = torch.stack([(group * squares).sum(0) for group in groups]) / mass
        width = (mean_square - shift**2).clamp_min(0).sqrt().clamp(*WIDTHS)
        centre = torch.clamp(mean + shift, -_MERGED_OVERHANG * width, 1 + _MERGED_OVERHANG * width)
        return Mixture(mass.log(), centre, width)

    def _with_default(self, rows: np.ndarray, learned: Mixture, share: Tensor) -> Iterator[tuple[np.ndarray, Mixture]]:
        """The voxels that need no network, and then the others, each with their marginals on the network's device."""
        device = self.posterior.device
        needs_network = (share > _NEGLIGIBLE).numpy()

        def of_voxels(chosen: np.ndarray) -> Mixture:
            return Mixture(**{name: x[..., chosen].to(device) for name, x in vars(learned).items()})

        if not needs_network.all():
            yield rows[~needs_network], of_voxels(~needs_network)
        if needs_network.any():
            default = self.posterior.network.marginals(self.features(rows[needs_network]))
            share = share[needs_network].to(device).clamp_max(1 - 1e-6)
            parts = [_weighted(of_voxels(needs_network), torch.log1p(-share)), _weighted(default, share.log())]
            yield rows[needs_network], _joined(parts, 0)


def _weighted(mixture: Mixture, log_weight: Tensor) -> Mixture:
    return replace(mixture, log_weight=mixture.log_weight + log_weight)


def _joined(mixtures: Sequence[Mixture], dim: int) -> Mixture:
    return Mixture(**{name: torch.cat([getattr(each, name) for each in mixtures], dim) for name in vars(mixtures[0])})


def _draw_within_cube(mean: Tensor, root: Tensor, uniform: Tensor) -> Tensor:
    """Points [..., coordinates] of `_conditionals`, from as many uniform numbers."""
    steps = _conditionals(mean, root, lambda d, normal: normal.sample(torch.zeros_like(mean[..., d]), uniform[..., d]))
    return torch.stack([value for _, value in steps], -1)


def _log_density_within_cube(mean: Tensor, root: Tensor, unit: Tensor) -> Tensor:
    """That of `_conditionals` at the points `unit` [..., coordinates]."""
    steps = _conditionals(mean, root, lambda d, _: unit[..., d])
    return sum((normal.log_prob(value) for normal, value in steps), torch.zeros(()))


def _conditionals(
    mean: Tensor, root: Tensor, value_of: Callable[[int, Mixture], Tensor]
) -> Iterator[tuple[Mixture, Tensor]]:
    """A Gaussian whose coordinates are each truncated to [0, 1], given those before: each one's normal, and its value.

    `root` is the Gaussian's Cholesky factor, and `value_of` chooses a coordinate's value from its index and its normal.
    """
    centres = mean
    for d in range(mean.shape[-1]):
        width = root[..., d, d]
        centre = torch.clamp(centres[..., d], -_JOINT_OVERHANG * width, 1 + _JOINT_OVERHANG * width)
        normal = Mixture(torch.zeros_like(centre)[None], centre[None], width[None].expand(1, *centre.shape))
        value = value_of(d, normal)
        yield normal, value
        shift = ((value - centres[..., d]) / width).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)
        centres = centres + root[..., d] * shift[..., None]
