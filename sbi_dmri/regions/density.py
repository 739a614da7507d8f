"""The posterior density of a region's tissue, given its mean amplitudes y:

    y = mean_k F(z + δ_k; ν) + e,   e ~ N(0, C + λ²B),   p(z, ν) ∝ N(z; 0, I) p(ν) J(z, ν).

F is `Forward`, the δ_k are a few points that stand for the voxels' `Spread`, and ν are the departures from the model
that all voxels share. C is the observation's error. λ²B is the `discrepancy`.

J = |GᵀG + I/h²|^¼ is the root of Jeffreys' factor, from the whitened slopes G of F. Without it, a posterior favours
the tissues whose signal says least about them, since more of those fit, and on a ridge that draws f down. The whole
factor would leave such tissues too seldom covered.

Thousands of voxels confine z to a thin, curved ridge, along which a random walk would crawl. So the prior is split, as
z ~ N(m, h²I) with m ~ N(0, (1 − h²)I). Within h of m, F is nearly linear, and z is integrated out by Laplace's method.
That leaves a density of m, ν, δ and λ, whose ridge is h thick (compare Lee, Shen and Tian 2021).

Every tensor of the records here is [regions, chains, ...].
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_dmri.regions import discrepancy
from sbi_dmri.regions.discrepancy import LEVELS
from sbi_dmri.regions.forward import Forward
from sbi_dmri.regions.observation import Observation
from sbi_dmri.simulators.prior import Tissue

# All are judgement. Lengths are in z.
H = 0.45
OFFSET_SETS = 48  # of the δ_k, for each region
FEWEST_OFFSETS = 10  # in a set
_DIFFERENCE = 0.02  # the step of the finite differences
_LONGEST_STEP = 1.0  # of Gauss–Newton
_LINEAR_REACH = 0.4  # how far from where it was made a linearisation is trusted
_PENALTY_BEYOND_REACH = 10  # in the log density, at twice that distance


class Position(NamedTuple):
    """What the density is of: m, ν, and the indices of a set of δ and of a level of discrepancy."""

    m: Tensor
    departures: Tissue
    offset_set: Tensor
    level: Tensor


class Linearisation(NamedTuple):
    """Of F about the point `at`.

    Attributes:
        curvature: what the spread adds to F, [statistics].
        residual, slopes: e at that point, and the derivatives of F there, [statistics, z].
        white: the residual and then the slopes, whitened for each kind of B: [1 + z, kinds, statistics].
        log_jeffreys: ln J².
    """

    at: Tensor
    curvature: Tensor
    residual: Tensor
    slopes: Tensor
    white: Tensor
    log_jeffreys: Tensor


class Laplace(NamedTuple):
    """Given a position, z is normal about this `z`, and its precision has the Cholesky factor `root`."""

    z: Tensor
    root: Tensor
    log_density: Tensor


class Density:
    """Of several regions side by side, each at the positions of several chains.

    Amplitudes are whitened by a matrix for each kind of B, which makes that diagonal and C the identity. A level of
    discrepancy then only weights them, so a change of level needs no new linearisation.
    """

    def __init__(self, forward: Forward, observations: Sequence[Observation], rng: torch.Generator) -> None:
        self.forward = forward
        self._regions = torch.arange(len(observations))[:, None]
        self._y = torch.stack([each.mean for each in observations])[:, None]
        points = max(FEWEST_OFFSETS, forward.size + 2)
        self._offsets = torch.stack([each.spread.offsets(OFFSET_SETS, points, rng) for each in observations])
        self._identity = torch.eye(forward.size, dtype=torch.float64)
        self._steps = _DIFFERENCE * torch.cat([torch.zeros_like(self._identity[:1]), self._identity])

        errors = torch.stack([each.noise + each.systematic for each in observations])
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(errors))[:, None]
        discrepancies = discrepancy.covariances(self._y[:, 0], forward.amplitudes)
        variances, axes = torch.linalg.eigh(inverse_root @ discrepancies @ inverse_root.mT)
        # [regions, statistics, kinds · statistics]
        self._whitening = (inverse_root.mT @ axes).transpose(1, 2).flatten(2)

        self._kinds = torch.tensor([level.kind for level in LEVELS])
        sizes = torch.tensor([level.size for level in LEVELS])
        # [regions, levels, statistics]
        self._weights = (1 + sizes[:, None] ** 2 * variances[:, self._kinds].clamp_min(0)).rsqrt()
        prior = torch.tensor([level.prior if forward.model.has_departures else level.ideal_prior for level in LEVELS])
        self._level_terms = prior.log() + self._weights.log().sum(-1)

    def linearised(self, position: Position, at: Tensor, curvature: Tensor | None = None) -> Linearisation:
        """The slopes are those at the region's centre. A `curvature` from a point nearby saves most of the work."""
        shape, steps = at.shape[:2], len(self._steps)
        points = at.flatten(0, 1) + self._steps[:, None]
        if curvature is None:
            offsets = self._offsets_at(position).flatten(0, 1).transpose(0, 1)
            points = torch.cat([points, points[0] + offsets])
        values = self.forward(points.float(), _flat(position.departures)).unflatten(1, shape).nan_to_num()
        at_centre, at_steps, at_offsets = values[0], values[1:steps], values[steps:]
        if curvature is None:
            curvature = (at_offsets.mean(0) - at_centre).double()
        slopes = ((at_steps - at_centre) / _DIFFERENCE).permute(1, 2, 0, 3).double()
        residual = self._y - at_centre - curvature

        white = torch.cat([residual[:, :, None], slopes], 2).flatten(1, 2) @ self._whitening
        white = white.view(*shape, steps, len(discrepancy.KINDS), -1)
        usual_slopes = white[:, :, 1:, LEVELS[discrepancy.USUAL].kind] * self._weights[:, None, None, discrepancy.USUAL]
        log_jeffreys = log_determinant(self._precision_root(usual_slopes))
        return Linearisation(at, curvature, residual, slopes.mT, white, log_jeffreys)

    def laplace(self, position: Position, linear: Linearisation) -> Laplace:
        """One Gauss–Newton step. With the whitened slopes G and the residual r at m:

        A = GᵀG + I/h²,   z = m + A⁻¹Gᵀr,
        ln p = −(|r|² − rᵀG A⁻¹Gᵀr + ln|A| + |m|²/(1 − h²))/2 + ln J + the terms of λ.
        """
        m, level = position.m, position.level
        chains = torch.arange(m.shape[1])
        white = linear.white[self._regions, chains, :, self._kinds[level]]
        white = white * self._weights[self._regions, level][:, :, None]
        slopes = white[:, :, 1:]
        residual = white[:, :, 0] + times(slopes.mT, linear.at - m)
        root = self._precision_root(slopes)
        gradient = times(slopes, residual)
        shift = torch.cholesky_solve(gradient[..., None], root)[..., 0]
        squares = residual.square().sum(-1) - (gradient * shift).sum(-1) + m.square().sum(-1) / (1 - H**2)
        log_density = self._level_terms[self._regions, level] - squares / 2 - log_determinant(root)
        log_density += linear.log_jeffreys / 2

        # Far from where F was linearised, it may predict a good fit that the true F does not give.
        step = m + shift - linear.at
        length = step.abs().amax(-1, keepdim=True)
        log_density -= _PENALTY_BEYOND_REACH * (length[..., 0] / _LINEAR_REACH - 1).clamp_min(0) ** 2
        z = linear.at + step / (length / _LONGEST_STEP).clamp_min(1)
        return Laplace(z, root, log_density)

    def means(self, position: Position, z: Tensor) -> Tensor:
        """The reported parameters' means over the voxels, for the centre z; [regions, chains, parameters]."""
        return self.forward.reported(z.float()[..., None, :] + self._offsets_at(position)).mean(2)

    def derivatives(self, position: Position, z: Tensor) -> tuple[Tensor, Tensor]:
        """Of the region's mean amplitudes, and of its `means`: [regions, chains, statistics or parameters, z + 1].

        The last is by the logarithm of the δ_k's size.
        """
        offsets = self._offsets_at(position).movedim(2, 0)
        points = (z + self._steps[:, None, None, None]).float() + offsets  # [steps, offsets, regions, chains, z]
        points = torch.cat([points, points[:1] + _DIFFERENCE * offsets])
        amplitudes = self.forward(points.flatten(0, 1).flatten(1, 2), _flat(position.departures))

        def of_mean(values: Tensor) -> Tensor:
            means = values.double().mean(1)
            return ((means[1:] - means[0]) / _DIFFERENCE).movedim(0, -1).float()

        return of_mean(amplitudes.view(*points.shape[:-1], -1)), of_mean(self.forward.reported(points))

    def _offsets_at(self, position: Position) -> Tensor:
        """The δ_k, [regions, chains, k, z]."""
        return self._offsets[self._regions, position.offset_set]

    def _precision_root(self, slopes: Tensor) -> Tensor:
        """The Cholesky factor of GᵀG + I/h², from Gᵀ."""
        return torch.linalg.cholesky(slopes @ slopes.mT + self._identity / H**2)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def log_determinant(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def _flat(departures: Tissue) -> Tissue:
    return {name: sizes.flatten() for name, sizes in departures.items()}
