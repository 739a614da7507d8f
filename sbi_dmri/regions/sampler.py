"""Draws from the `density` of some regions, by Metropolis–Hastings with many short chains side by side."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_dmri.regions.density import OFFSET_SETS, Density, H, Laplace, Linearisation, Position, log_determinant, times
from sbi_dmri.regions.discrepancy import GAINS, LEVELS, level_index
from sbi_dmri.regions.forward import Forward
from sbi_dmri.regions.observation import Observation
from sbi_dmri.simulators.departures import KEY
from sbi_dmri.simulators.prior import Tissue

# All are judgement.
_ANNEALING = (0.12, 0.03, 0.015, 0.008)  # the errors of gain under which a chain first approaches the ridge
_LEADING_QUANTILE = 0.9  # of a region's log densities
_STRAY = 12.0  # how far below that a chain's log density may be, in the warm-up
_SETTLING_STEPS = 2  # the last of the warm-up, in which copies of a chain move apart
_WITH_DERIVATIVES = 16  # chains of each region
_SATURATED = 1e-2  # the relative singular value of those below which a direction moves no parameter
# The chance that a step proposes:
_NEW_OFFSETS = 0.5
_ALL_NEW_DEPARTURES = 0.5
_EACH_NEW_DEPARTURE = 0.4
_ANY_LEVEL = 0.3  # and not one of the nearest two on either side


@dataclass(frozen=True)
class Chains:
    """One region's posterior.

    Attributes:
        means: draws of the mean over its voxels, [draws, reported parameters].
        centres, departures, residuals: z, ν and e at the end of each chain.
        slopes, gradients: for some, the derivatives by z of the mean amplitudes and of `means`, [some, ..., z].
        by_spread: that of the mean amplitudes by the logarithm of the voxels' spread, at the same `means`.
        levels: the probability of each level of discrepancy.
        misfit: that of the levels at which the model has failed.
    """

    means: Tensor
    centres: Tensor
    departures: dict[str, Tensor]
    residuals: Tensor
    slopes: Tensor
    gradients: Tensor
    by_spread: Tensor
    levels: Tensor
    misfit: float


def sample(forward: Forward, observations: Sequence[Observation], rng: torch.Generator, chains: int) -> list[Chains]:
    """Each step of a chain after the warm-up gives one draw. How many steps there are is judgement."""
    density = Density(forward, observations, rng)
    sampler = _Sampler(density, rng, (len(observations), chains))
    warm_up_steps = 2 * forward.size + 4
    kept_steps = 3 * forward.size + 3

    state = sampler.start(observations)
    for step in range(warm_up_steps):
        state = sampler.step(state)
        if step < warm_up_steps - _SETTLING_STEPS:
            state = sampler.without_strays(state)
    means, levels = [], []
    for _ in range(kept_steps):
        state = sampler.step(state)
        means.append(density.means(state.position, sampler.draw_centre(state)))
        levels.append(state.position.level)

    draws = torch.cat(means, 1)
    level_shares = torch.nn.functional.one_hot(torch.cat(levels, 1), len(LEVELS)).float().mean(1)
    is_misfit = torch.tensor([level.misfit for level in LEVELS])
    z = sampler.draw_centre(state)
    first_few = _for_each_tensor(lambda x: x[:, :_WITH_DERIVATIVES], state.position)
    slopes, gradients = density.derivatives(first_few, z[:, :_WITH_DERIVATIVES])
    to_same_means = torch.linalg.pinv(gradients[..., :-1], rtol=_SATURATED) @ gradients[..., -1:]
    by_spread = (slopes[..., -1:] - slopes[..., :-1] @ to_same_means)[..., 0].mean(1)
    residuals = state.linear.residual - times(state.linear.slopes, z - state.linear.at)
    return [
        Chains(
            means=draws[region],
            centres=z[region].float(),
            departures={name: sizes[region] for name, sizes in state.position.departures.items()},
            residuals=residuals[region].float(),
            slopes=slopes[region, ..., :-1],
            gradients=gradients[region, ..., :-1],
            by_spread=by_spread[region],
            levels=level_shares[region],
            misfit=float(level_shares[region, is_misfit].sum()),
        )
        for region in range(len(observations))
    ]


class _Proposal(NamedTuple):
    """The next m is drawn as a Gibbs step would if F were linear: z given m, and then m given z.

    It is normal about (1 − h²)z. With z's `covariance` V, `root` is the Cholesky factor of h²(1 − h²)I + (1 − h²)²V.
    """

    covariance: Tensor
    root: Tensor

    @classmethod
    def of(cls, laplace: Laplace) -> "_Proposal":
        covariance = torch.cholesky_inverse(laplace.root)
        identity = torch.eye(covariance.shape[-1], dtype=torch.float64)
        return cls(covariance, torch.linalg.cholesky((1 - H**2) * (H**2 * identity + (1 - H**2) * covariance)))


class _State(NamedTuple):
    """Where the chains are, and what has been worked out there. Every tensor is [regions, chains, ...]."""

    position: Position
    linear: Linearisation
    laplace: Laplace
    proposal: _Proposal


class _Sampler:
    """`shape` is [regions, chains]."""

    def __init__(self, density: Density, rng: torch.Generator, shape: tuple[int, int]) -> None:
        self._density = density
        self._rng = rng
        self._shape = shape

    def start(self, observations: Sequence[Observation]) -> _State:
        """From points all along the voxels' own ridge, by Gauss–Newton steps under less and less discrepancy."""
        z = torch.stack([each.spread.starts(self._shape[1], self._rng) for each in observations]).double()
        m = z
        offset_set = self._integers(OFFSET_SETS)
        departures = self._departures_from_prior()
        annealed = []
        for size in _ANNEALING:
            level = torch.full(self._shape, level_index(GAINS, size))
            annealed.append(self._state_at(Position(m, departures, offset_set, level), z))
            z = annealed[-1].laplace.z
            m = (m + (1 - H**2) * z) / 2
        state = self._state_at(Position(m, departures, offset_set, self._integers(len(LEVELS))), z)
        return state._replace(proposal=annealed[0].proposal)  # a wide one, until a move is accepted

    def step(self, state: _State) -> _State:
        return self._move_level(self._move_tissue(state))

    def without_strays(self, state: _State) -> _State:
        """Chains in a poor local optimum become copies of others."""
        regions, chains = self._shape
        log_density = state.laplace.log_density
        is_good = log_density >= log_density.quantile(_LEADING_QUANTILE, 1, keepdim=True) - _STRAY
        donors = torch.multinomial(is_good.double(), chains, replacement=True, generator=self._rng)
        source = torch.where(is_good, torch.arange(chains), donors)
        return _for_each_tensor(lambda x: x[torch.arange(regions)[:, None], source], state)

    def draw_centre(self, state: _State) -> Tensor:
        """z, given the position."""
        z, root, _ = state.laplace
        normal = torch.randn(*z.shape, 1, generator=self._rng, dtype=torch.float64)
        return z + torch.linalg.solve_triangular(root.mT, normal, upper=True)[..., 0]

    def _move_tissue(self, state: _State) -> _State:
        """A new m, and some of ν and δ from their priors, which therefore cancel in the ratio."""
        old = state.position
        normal = torch.randn(old.m.shape, generator=self._rng, dtype=torch.float64)
        m = (1 - H**2) * state.laplace.z + times(state.proposal.root, normal)
        offset_set = torch.where(self._chance(_NEW_OFFSETS), self._integers(OFFSET_SETS), old.offset_set)
        position = Position(m, self._proposed_departures(old.departures), offset_set, old.level)

        # Two Gauss–Newton steps from where z would be if F were linear. The first can do with the old curvature.
        guess = state.laplace.z + times(state.proposal.covariance, m - old.m) / H**2
        rough = self._density.laplace(position, self._density.linearised(position, guess, state.linear.curvature))
        proposed = self._state_at(position, rough.z)

        way_back = old.m - (1 - H**2) * proposed.laplace.z
        normal_back = torch.linalg.solve_triangular(proposed.proposal.root, way_back[..., None], upper=False)[..., 0]
        log_ratio = proposed.laplace.log_density - state.laplace.log_density
        log_ratio += (normal.square() - normal_back.square()).sum(-1) / 2
        log_ratio += log_determinant(state.proposal.root) - log_determinant(proposed.proposal.root)
        return self._accepted(state, proposed, log_ratio)

    def _move_level(self, state: _State) -> _State:
        """The proposal is symmetric."""
        distance = torch.where(self._chance(_ANY_LEVEL), self._integers(len(LEVELS)), 1 + self._integers(2))
        sign = 2 * self._integers(2) - 1
        position = state.position._replace(level=(state.position.level + distance * sign) % len(LEVELS))
        laplace = self._density.laplace(position, state.linear)
        proposed = _State(position, state.linear, laplace, _Proposal.of(laplace))
        return self._accepted(state, proposed, laplace.log_density - state.laplace.log_density)

    def _state_at(self, position: Position, z: Tensor) -> _State:
        linear = self._density.linearised(position, z)
        laplace = self._density.laplace(position, linear)
        return _State(position, linear, laplace, _Proposal.of(laplace))

    def _accepted(self, state: _State, proposed: _State, log_ratio: Tensor) -> _State:
        is_accepted = torch.rand(self._shape, generator=self._rng).log() < log_ratio

        def chosen(old: Tensor, new: Tensor) -> Tensor:
            if new is old:
                return old
            return torch.where(is_accepted.view(*self._shape, *[1] * (old.ndim - 2)), new, old)

        return _for_each_tensor(chosen, state, proposed)

    def _proposed_departures(self, old: Tissue) -> Tissue:
        """The prior also has tissue without any departure. A move to or from that must change all of them at once."""
        fresh = self._departures_from_prior()
        if not fresh:
            return old
        both_depart = (fresh[KEY + "any"] > 0) & (old[KEY + "any"] > 0)
        all_are_new = self._chance(_ALL_NEW_DEPARTURES)
        proposed = {}
        for name, sizes in fresh.items():
            is_new = torch.where(both_depart, self._chance(_EACH_NEW_DEPARTURE), all_are_new)
            proposed[name] = torch.where(is_new, sizes, old[name])
        return proposed

    def _departures_from_prior(self) -> Tissue:
        model = self._density.forward.model
        if not (model.has_departures and model.departure_names):
            return {}
        drawn = model.draw_departures({"like": torch.zeros(math.prod(self._shape))}, self._rng)
        return {name: sizes.view(self._shape) for name, sizes in drawn.items()}

    def _integers(self, end: int) -> Tensor:
        return torch.randint(end, self._shape, generator=self._rng)

    def _chance(self, chance: float) -> Tensor:
        return torch.rand(self._shape, generator=self._rng) < chance


def _for_each_tensor(function: Callable[..., Tensor], *records: Any) -> Any:
    """A record like `records`, of `function` applied to their matching tensors, within named tuples and dicts."""
    first = records[0]
    if isinstance(first, Tensor):
        return function(*records)
    if isinstance(first, dict):
        return {name: function(*(record[name] for record in records)) for name in first}
    return type(first)(*(_for_each_tensor(function, *fields) for fields in zip(*records, strict=True)))
