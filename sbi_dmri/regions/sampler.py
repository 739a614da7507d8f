"""The posterior of a region's tissue, given its mean amplitudes y:

    y = mean_k F(z + δ_k; ν) + e,   e ~ N(0, C + λ²B),   p(z, ν) ∝ N(z; 0, I) p(ν) J(z, ν).

F is `Forward`, the δ_k are a few points that stand for the voxels' `Spread`, and ν are the departures from the model
that all voxels share. C is the observation's error. λ²B is the `discrepancy`.

J = |GᵀG + I/h²|^¼ is the root of Jeffreys' factor, from the whitened slopes G of F. Without it, a posterior favours
the tissues whose signal says least about them, since more of those fit, and on a ridge that draws f down. The whole
factor would leave such tissues too seldom covered.

Thousands of voxels confine z to a thin, curved ridge, along which a random walk would crawl. So the prior is split, as
z ~ N(m, h²I) with m ~ N(0, (1 − h²)I). Within h of m, F is nearly linear, and z is integrated out by Laplace's method.
Metropolis–Hastings then moves m, ν, δ and λ over a ridge that is h thick (compare Lee, Shen and Tian 2021).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_dmri.regions import discrepancy
from sbi_dmri.regions.discrepancy import LEVELS
from sbi_dmri.regions.forward import Forward
from sbi_dmri.regions.observation import Observation
from sbi_dmri.simulators.departures import KEY

POINTS, _SLOPES = 10, 16
_H, _SETS, _DIFFERENCE = 0.45, 48, 0.02
_LONGEST_STEP, _CONVERGED = 1.0, 0.4  # in z, of Gauss–Newton
_STRAY = 12.0  # how far below its region's best tenth a chain's log density may be, in the warm-up

State = dict[str, Tensor]  # each [regions, chains, ...]


@dataclass(frozen=True)
class Chains:
    """One region's posterior.

    Attributes:
        means: draws of the mean over its voxels, [draws, reported parameters].
        centres, departures, residuals: z, ν and e at the end of each chain.
        slopes, gradients: for some, the derivatives by z of the mean amplitudes and of `means`, [some, ..., z].
        levels: the probability of each level of discrepancy.
        misfit: that of the levels at which the model has failed.
    """

    means: Tensor
    centres: Tensor
    departures: dict[str, Tensor]
    residuals: Tensor
    slopes: Tensor
    gradients: Tensor
    levels: Tensor
    misfit: float


def sample(forward: Forward, observations: Sequence[Observation], rng: torch.Generator, chains: int) -> list[Chains]:
    """Several regions side by side."""
    sampler = _Sampler(forward, observations, rng, chains)
    warm_up, kept = 2 * forward.size + 4, 3 * forward.size + 3
    state, means, levels = sampler.start(observations), [], []
    for step in range(warm_up + kept):
        state = sampler.move_level(sampler.move(state))
        if step >= warm_up:
            means.append(sampler.means(state, sampler.centre(state)))
            levels.append(state["level"])
        elif step < warm_up - 2:
            state = sampler.without_strays(state)
    draws, z = torch.cat(means, 1), sampler.centre(state)
    shares = torch.nn.functional.one_hot(torch.cat(levels, 1), len(LEVELS)).float().mean(1)
    slopes, gradients = sampler.derivatives({name: x[:, :_SLOPES] for name, x in (state | {"z": z}).items()})
    residuals = state["residual"] - _times(state["slopes"], z - state["at"])
    return [
        Chains(
            draws[r],
            z[r].float(),
            {name: x[r] for name, x in state.items() if name.startswith(KEY)},
            residuals[r].float(),
            slopes[r],
            gradients[r],
            shares[r],
            float(shares[r, sampler.misfits].sum()),
        )
        for r in range(len(observations))
    ]


class _Sampler:
    """A state holds m, ν, its `set` of δ, its `level` of discrepancy, and F linearised about the point `at`.

    Amplitudes are whitened by a matrix for each kind of B, which makes that diagonal and C the identity.
    """

    def __init__(self, forward: Forward, observed: Sequence[Observation], rng: torch.Generator, chains: int) -> None:
        self.forward, self.rng, self.shape = forward, rng, (len(observed), chains)
        self.regions = torch.arange(len(observed))[:, None]
        self.y = torch.stack([each.mean for each in observed])[:, None]
        points = max(POINTS, forward.size + 2)
        self.offsets = torch.stack([each.spread.offsets(_SETS, points, rng) for each in observed])
        inverse = torch.linalg.inv(torch.linalg.cholesky(torch.stack([x.noise + x.systematic for x in observed])))
        inverse, discrepancies = inverse[:, None], discrepancy.covariances(self.y[:, 0], forward.amplitudes)
        loadings, axes = torch.linalg.eigh(inverse @ discrepancies @ inverse.mT)
        self.whitening = (inverse.mT @ axes).transpose(1, 2).flatten(2)  # [regions, statistics, kinds · statistics]
        self.kinds, sizes, usual, ideal, self.misfits = map(torch.tensor, zip(*LEVELS, strict=True))
        self.weights = (1 + sizes[:, None] ** 2 * loadings[:, self.kinds].clamp_min(0)).rsqrt()
        self.level_prior = (usual if forward.model.has_departures else ideal).log() + self.weights.log().sum(-1)
        self.identity = torch.eye(forward.size, dtype=torch.float64)
        self.steps = _DIFFERENCE * torch.cat([0 * self.identity[:1], self.identity])

    def start(self, observed: Sequence[Observation]) -> State:
        m = torch.stack([each.spread.starts(self.shape[1], self.rng) for each in observed]).double()
        state = {"m": m, "z": m, "set": self._integers(_SETS)} | self._departures()
        for level in len(LEVELS) - torch.tensor([1, 3, 4, 5]):
            state = self._linearised(state | {"level": level.expand(self.shape)}, state["z"], True)
            state["m"] = (state["m"] + (1 - _H**2) * state["z"]) / 2
        return self._linearised(state | {"level": self._integers(len(LEVELS))}, state["z"], True)

    def move(self, state: State) -> State:
        """m is proposed as Gibbs would if F were linear, and some of ν and δ from their priors."""
        normal = torch.randn(*self.shape, self.forward.size, generator=self.rng, dtype=torch.float64)
        m = (1 - _H**2) * state["z"] + _times(state["proposal"], normal)
        proposed = state | {"m": m, "set": torch.where(self._chance(0.5), self._integers(_SETS), state["set"])}
        if fresh := self._departures():
            both, whole = (fresh[KEY + "any"] > 0) & (state[KEY + "any"] > 0), self._chance(0.5)
            for name, values in fresh.items():
                proposed[name] = torch.where(torch.where(both, self._chance(0.4), whole), values, state[name])
        proposed = self._linearised(proposed, state["z"] + _times(state["covariance"], m - state["m"]) / _H**2, False)
        proposed = self._with_proposal(self._linearised(proposed, proposed["z"], True))
        back = (state["m"] - (1 - _H**2) * proposed["z"])[..., None]
        back = torch.linalg.solve_triangular(proposed["proposal"], back, upper=False)[..., 0]
        ratio = proposed["log_density"] - state["log_density"] + (normal.square() - back.square()).sum(-1) / 2
        ratio += _log_determinant(state["proposal"]) - _log_determinant(proposed["proposal"])
        return self._accepted(state, proposed, ratio)

    def move_level(self, state: State) -> State:
        """To a level nearby, or to any; it needs no new linearisation."""
        jump = torch.where(self._chance(0.3), self._integers(len(LEVELS)), 1 + self._integers(2))
        level = (state["level"] + jump * (2 * self._integers(2) - 1)) % len(LEVELS)
        proposed = self._with_proposal(self._solved(state | {"level": level}))
        return self._accepted(state, proposed, proposed["log_density"] - state["log_density"])

    def without_strays(self, state: State) -> State:
        """Chains in a poor local optimum become copies of others."""
        density = state["log_density"]
        good = density >= density.quantile(0.9, 1, keepdim=True) - _STRAY
        donors = torch.multinomial(good.double(), self.shape[1], True, generator=self.rng)
        source = torch.where(good, torch.arange(self.shape[1]), donors)
        return {name: x[self.regions, source] for name, x in state.items()}

    def centre(self, state: State) -> Tensor:
        """A draw of z, given the rest."""
        normal = torch.randn(*state["z"].shape, 1, generator=self.rng, dtype=torch.float64)
        return state["z"] + torch.linalg.solve_triangular(state["root"].mT, normal, upper=True)[..., 0]

    def means(self, state: State, z: Tensor) -> Tensor:
        return self.forward.reported(z.float()[..., None, :] + self.offsets[self.regions, state["set"]]).mean(2)

    def derivatives(self, state: State) -> tuple[Tensor, Tensor]:
        """Of the whole region's amplitudes and parameters, by z."""
        offsets = self.offsets[self.regions, state["set"]].movedim(2, 0)
        points = (state["z"] + self.steps[:, None, None, None]).float() + offsets
        departures = {name: x.flatten() for name, x in state.items() if name.startswith(KEY)}
        amplitudes = self.forward(points.flatten(0, 1).flatten(1, 2), departures).view(*points.shape[:-1], -1)
        means = (x.double().mean(1) for x in (amplitudes, self.forward.reported(points)))
        slopes, gradients = (((x[1:] - x[0]) / _DIFFERENCE).movedim(0, -1).float() for x in means)
        return slopes, gradients

    def _linearised(self, state: State, at: Tensor, with_spread: bool) -> State:
        """The slopes are those at the centre. Unless `with_spread`, what the spread adds to F is left as it was."""
        points, corners = at.flatten(0, 1) + self.steps[:, None], len(self.steps)
        if with_spread:
            offsets = self.offsets[self.regions, state["set"]].flatten(0, 1).transpose(0, 1)
            points = torch.cat([points, points[0] + offsets])
        departures = {name: x.flatten() for name, x in state.items() if name.startswith(KEY)}
        values = self.forward(points.float(), departures).unflatten(1, self.shape).nan_to_num()
        curvature = (values[corners:].mean(0) - values[0]).double() if with_spread else state["curvature"]
        slopes = ((values[1:corners] - values[0]) / _DIFFERENCE).permute(1, 2, 0, 3).double()
        residual = self.y - values[0] - curvature
        white = torch.cat([residual[:, :, None], slopes], 2).flatten(1, 2) @ self.whitening
        white = white.view(*self.shape, corners, len(discrepancy.KINDS), -1)
        linear = {"at": at, "curvature": curvature, "residual": residual, "slopes": slopes.mT, "white": white}
        usual = white[:, :, 1:, LEVELS[discrepancy.USUAL].kind] * self.weights[:, None, None, discrepancy.USUAL]
        linear["jeffreys"] = _log_determinant(torch.linalg.cholesky(usual @ usual.mT + self.identity / _H**2))
        state = self._solved(state | linear)
        return state if "proposal" in state else self._with_proposal(state)

    def _solved(self, state: State) -> State:
        """With the whitened slopes G and the residual r at m: H = GᵀG + I/h², z = m + H⁻¹Gᵀr, and

        ln p = −(|r|² − rᵀG H⁻¹Gᵀr + ln|H| + |m|²/(1 − h²))/2 + ln J + the terms of λ.
        """
        white = state["white"][self.regions, torch.arange(self.shape[1]), :, self.kinds[state["level"]]]
        white = white * self.weights[self.regions, state["level"]][:, :, None]
        slopes, m = white[:, :, 1:], state["m"]
        residual = white[:, :, 0] + _times(slopes.mT, state["at"] - m)
        root = torch.linalg.cholesky(slopes @ slopes.mT + self.identity / _H**2)
        pull = _times(slopes, residual)
        shift = torch.cholesky_solve(pull[..., None], root)[..., 0]
        misfit = residual.square().sum(-1) - (pull * shift).sum(-1) + m.square().sum(-1) / (1 - _H**2)
        density = self.level_prior[self.regions, state["level"]] - misfit / 2 - _log_determinant(root)
        density += state["jeffreys"] / 2
        # Far from where F was linearised, a good fit is an illusion.
        step = m + shift - state["at"]
        length = step.abs().amax(-1, keepdim=True)
        density -= 10 * ((length[..., 0] / _CONVERGED - 1).clamp_min(0)) ** 2
        z = state["at"] + step / (length / _LONGEST_STEP).clamp_min(1)
        return state | {"z": z, "root": root, "log_density": density}

    def _with_proposal(self, state: State) -> State:
        """The next m has the covariance h²(1 − h²)I + (1 − h²)²H⁻¹."""
        covariance = torch.cholesky_inverse(state["root"])
        spread = (1 - _H**2) * (_H**2 * self.identity + (1 - _H**2) * covariance)
        return state | {"covariance": covariance, "proposal": torch.linalg.cholesky(spread)}

    def _accepted(self, state: State, proposed: State, log_ratio: Tensor) -> State:
        taken = torch.rand(self.shape, generator=self.rng).log() < log_ratio
        return {
            name: x
            if x is proposed[name]
            else torch.where(taken.view(*self.shape, *[1] * (x.ndim - 2)), proposed[name], x)
            for name, x in state.items()
        }

    def _departures(self) -> State:
        model = self.forward.model
        if not (model.has_departures and model.departure_names):
            return {}
        sizes = model.draw_departures({"like": torch.zeros(math.prod(self.shape))}, self.rng)
        return {name: x.view(self.shape) for name, x in sizes.items()}

    def _integers(self, end: int) -> Tensor:
        return torch.randint(end, self.shape, generator=self.rng)

    def _chance(self, chance: float) -> Tensor:
        return torch.rand(self.shape, generator=self.rng) < chance


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _log_determinant(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
