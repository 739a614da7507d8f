"""Each voxel's posterior under the prior that was learned for it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.flows.mixture import WIDTHS, Mixture
from sbi_dmri.inference.description import describe_marginals
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions.classes import tissue_classes
from sbi_dmri.regions.learned_prior import LearnedPrior, Learner, Population
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import GROSS_MISFIT, Region, region_posteriors
from sbi_dmri.simulators.prior import Tissue

_AT_ONCE, _IN_CACHE = 8192, 1024  # voxels
_NEGLIGIBLE = 0.02  # a share of a posterior, for which the network is not run
_OUTER = 0.55  # standard deviations from the mean, beyond which components are merged into the outer two of three


@dataclass(frozen=True)
class Named:
    """A region's name, its places among the fitted voxels, and its posterior."""

    name: str
    rows: np.ndarray
    region: Region


class LearnedMeasurements(Measurements):
    """Voxels whose draws and densities are those under learned priors. They work on the processor.

    Attributes:
        populations: the regions and classes that the priors were learned from.
        passed_over: those that are misfits or fluid, from which nothing is learned.
        group: the index of each voxel's prior; −1 where it keeps the default.
    """

    def __init__(
        self, voxels: Measurements, observer: Observer, regions: Sequence[Named], scores: np.ndarray, seed: int
    ) -> None:
        """Voxels in none of `regions` get classes."""
        super().__init__(voxels.posterior, voxels.signal, voxels.sigma, voxels.rows)
        self._learner, self.group = Learner(observer, seed), np.full(len(voxels), -1, np.int32)
        sound, unlabelled = scores <= GROSS_MISFIT, np.ones(len(voxels), bool)
        groups = [[named] for named in regions if named.region.teaches]
        for named in regions:
            unlabelled[named.rows] = False
        for index, (named,) in enumerate(groups):
            self.group[named.rows] = index
        members = tissue_classes(observer, np.flatnonzero(unlabelled & sound), seed)
        posteriors = zip(members, region_posteriors(observer, members, scores, seed), strict=True)
        classes = [Named(f"class {number}", *each) for number, each in enumerate(posteriors, 1)]
        self.passed_over = [named for named in (*regions, *classes) if not named.region.teaches]
        if any(named.region.teaches for named in classes):
            self.group[unlabelled] = len(groups)
            groups.append(classes)
        self.group[~sound] = -1
        self._priors: list[LearnedPrior] = []
        self.populations: list[Population] = []
        for group in groups:
            members = [named.rows[sound[named.rows]] for named in group]
            prior, draws = self._learner.prior([named.region for named in group], members)
            self._priors.append(prior)
            each = zip(group, draws, strict=True)
            self.populations += [Population(x.name, x.region, values) for x, values in each if x.region.teaches]
        self._reported = slice(len(self.posterior.parameters))
        self._cube = slice(len(self.posterior.parameters), None)

    def update(self, statistics: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        """Replace the `statistics` of every voxel that has a learned prior."""
        order = np.argsort(self.group, kind="stable")[np.count_nonzero(self.group < 0) :]

        def work(part: slice) -> None:
            rows = order[part]
            merged = [self._merged(prior, *given) for _, prior, given in self._by_prior(rows)]
            learned = Mixture(*(torch.cat(x, -1) for x in zip(*(vars(x).values() for x, _ in merged), strict=True)))
            default = torch.cat([share for _, share in merged])
            for chosen, mixture in self._with_default(rows, learned, default):
                for parameter, described in describe_marginals(self.posterior, mixture).items():
                    for name, values in described.items():
                        statistics[parameter][name][chosen] = values.cpu().numpy()

        in_chunks(work, len(order), _AT_ONCE, self.posterior.device)

    def sample(self, part: np.ndarray, uniform: Tensor) -> Tissue:
        draws, model = super().sample(part, uniform), self.posterior.model
        for places, prior, (shares, pull, precision) in self._by_prior(part):
            numbers = uniform[places].cpu()
            # The network's last choice of a component would be biased by this one; its finer digits are not.
            chosen = (shares.cumsum(0).T[:, None] < (numbers[:, :, :1, -1] * 1021).frac()).sum(-1)
            learned, voxel = chosen < len(prior.gaussians), torch.arange(len(places))[:, None]
            chosen = chosen.clamp_max(len(prior.gaussians) - 1)
            mean, root = prior.gaussians.joint(chosen, pull[chosen, :, voxel], precision[chosen, :, voxel], self._cube)
            tissue = model.from_unit(_within_cube(mean, root, position=numbers[:, :, 1])[0].flatten(0, 1))
            for p in model.reported:
                values = tissue[p.name].clamp(p.low, p.high).view(chosen.shape)
                draws[p.name][places] = torch.where(learned, values, draws[p.name][places].cpu()).to(uniform)
        return draws

    def log_density(self, row: np.ndarray, unit: Tensor) -> Tensor:
        default = super().log_density(row, unit)
        for _, prior, (shares, pull, precision) in self._by_prior(row):
            every = torch.arange(len(prior.gaussians))
            mean, root = prior.gaussians.joint(every, pull[..., 0], precision[..., 0], self._cube)
            densities = _within_cube(mean[:, None], root[:, None], unit=unit.cpu()[None])[1]
            return (torch.cat([densities, default.cpu()[None]]) + shares.log()).logsumexp(0).to(unit)
        return default

    def _by_prior(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, LearnedPrior, tuple[Tensor, Tensor, Tensor]]]:
        """A few of `rows` at a time: their places in it, their prior, and what it says given their amplitudes."""
        groups = self.group[rows]
        for index in np.unique(groups[groups >= 0]):
            inside, prior = np.flatnonzero(groups == index), self._priors[index]
            for places in np.array_split(inside, math.ceil(len(inside) / _IN_CACHE)):
                amplitudes, variance, fluid = self._learner.measured(rows[places])
                shares, pull, precision = prior.given(amplitudes, variance)
                shares[:-1, fluid], shares[-1, fluid] = 1e-12, 1
                yield places, prior, (shares, pull, precision)

    def _merged(self, prior: LearnedPrior, shares: Tensor, pull: Tensor, precision: Tensor) -> tuple[Mixture, Tensor]:
        """Each marginal as three components, which keep its mean, variance and skew; and the default prior's share."""
        means, variances = prior.gaussians.marginals(pull, precision, self._reported)
        weights = (shares[:-1] / shares[:-1].sum(0))[:, None]
        mean = (weights * means).sum(0)
        offsets = means.sub_(mean)
        squares = variances.addcmul_(offsets, offsets)
        limit = _OUTER * (weights * squares).sum(0).sqrt()
        low, high = weights * (offsets < -limit), weights * (offsets > limit)
        sums = torch.stack(
            [
                torch.stack([w.sum(0), (w * offsets).sum(0), (w * squares).sum(0)])
                for w in (low, weights - low - high, high)
            ],
            1,
        )
        mass = sums[0].clamp_min(1e-9)
        shift = sums[1] / mass
        width = (sums[2] / mass - shift**2).clamp_min(0).sqrt().clamp(*WIDTHS)
        return Mixture(mass.log(), torch.clamp(mean + shift, -1.5 * width, 1 + 1.5 * width), width), shares[-1]

    def _with_default(self, rows: np.ndarray, learned: Mixture, share: Tensor) -> Iterator[tuple[np.ndarray, Mixture]]:
        """The voxels that need no network, and then the others, each with their marginals."""
        device, needed = self.posterior.device, (share > _NEGLIGIBLE).numpy()
        if not needed.all():
            yield rows[~needed], Mixture(*(x[..., ~needed].to(device) for x in vars(learned).values()))
        if needed.any():
            ours = [x[..., needed].to(device) for x in vars(learned).values()]
            theirs = list(vars(self.posterior.network.marginals(self.features(rows[needed]))).values())
            share = share[needed].to(device).clamp_max(1 - 1e-6)
            ours[0], theirs[0] = ours[0] + torch.log1p(-share), theirs[0] + share.log()
            yield rows[needed], Mixture(*(torch.cat(pair) for pair in zip(ours, theirs, strict=True)))


def _within_cube(
    mean: Tensor, root: Tensor, position: Tensor | None = None, unit: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """A Gaussian whose coordinates are each truncated to [0, 1], given those before: points, and their log density.

    The points are `unit` [..., coordinates], or else are drawn with the uniform numbers `position`.
    """
    columns, density, centres = [], torch.zeros(()), mean
    for d in range(mean.shape[-1]):
        width = root[..., d, d]
        centre = torch.clamp(centres[..., d], -3 * width, 1 + 3 * width)
        factor = Mixture(torch.zeros_like(centre)[None], centre[None], width[None].expand(1, *centre.shape))
        x = unit[..., d] if position is None else factor.sample(0 * centre, position[..., d])  # type: ignore[index]
        density = density + factor.log_prob(x)
        centres = centres + root[..., d] * ((x - centres[..., d]) / width).clamp(-6, 6)[..., None]
        columns.append(x)
    return torch.stack(columns, -1), density
