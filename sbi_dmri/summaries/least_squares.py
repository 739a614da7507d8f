"""Levenberg–Marquardt fits of a few fascicles, many voxels at once. Diffusivities are in thirds of free water's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from sbi_dmri.simulators.compartments import decay


class _Unknown(NamedTuple):
    """Its bounds; a weak Gaussian prior, which keeps the fit well posed; and its typical mean (∂S/∂x)²."""

    low: float
    high: float
    centre: float
    width: float
    sensitivity: float
    is_fraction: bool = False


# All of these are judgement, and stored posteriors depend on them.
_WATERS = (
    _Unknown(0, 1.5, 0, 0.5, 0.05, is_fraction=True),  # free water
    _Unknown(0, 1, 0, 0.05, 1, is_fraction=True),  # a constant, for the noise floor and cells
    _Unknown(0, 1.5, 0, 0.2, 0.1, is_fraction=True),  # hindered water
)
_FASCICLE = (
    _Unknown(0, 1.5, 0.3, 0.5, 0.2, is_fraction=True),
    _Unknown(0.6, 3, 1.7, 0.5, 0.005),  # axial diffusivity
    _Unknown(0, 0.9, 0.35, 0.22, 0.05),  # radial diffusivity
    _Unknown(0.02, 1.3, 0.35, 0.35, 0.003),  # 1/κ
)
# In radians, towards each of two tangents. Both are treated alike, so that their arbitrary choice leaves no trace.
_TURN = _Unknown(-1e3, 1e3, 0, 1e3, 0.02)
_TYPICAL_FASCICLE = (1.7, 0.35, 0.3)  # the diffusivities and 1/κ from which a fit starts
_FIRST_DAMPING = 0.03  # in units of each unknown's sensitivity
_EASING = 2.5  # divides the damping after a step that helps
_STIFFENING = 10  # multiplies it after one that does not
_HOLDING = 1e6  # the damping of an unknown that presses on its bound
_FEWEST_DOF = 5  # with which the residual's variance is estimated


@dataclass(frozen=True)
class Fit:
    """`isotropic` is [n, waters]; `values` [n, fascicles, 3 or 4]; `axes` [n, fascicles, 3]; `residual` as S."""

    isotropic: Tensor
    values: Tensor
    axes: Tensor
    residual: Tensor


class _Point(NamedTuple):
    """Where each voxel's fit stands.

    Attributes:
        x: [n, unknowns]: the waters' fractions, then each fascicle's values and two turns, which are 0.
        frames: each fascicle's axis and tangents, [n, fascicles, 3, 3].
        error: the sum of squared residuals, with those at b = 0, [n, 1].
        system: JᵀJ, bordered by Jᵀr; None if no step is to follow.
    """

    x: Tensor
    frames: Tensor
    residual: Tensor
    error: Tensor
    system: Tensor | None


class LeastSquares:
    """On weighted volumes, with b in ms/µm². `anchor` is the weight of the b = 0 volumes, which say Σf = 1.

    Attributes:
        size: how many values a fascicle has.
        waters: how many isotropic compartments there are.
    """

    def __init__(
        self, b: np.ndarray, shape: np.ndarray, axes: np.ndarray, anchor: float, heterogeneous: bool, hindered: bool
    ) -> None:
        self._table = torch.tensor(np.stack([b, b * shape, b * (1 - shape) / 3]))
        self._directions = torch.tensor(axes.T)
        self._anchor = anchor
        self._heterogeneous = heterogeneous
        self.size = 4 if heterogeneous else 3
        self.waters = 3 if hindered else 2
        waters = [np.exp(-np.minimum(3 * b, 40)), np.ones_like(b), (1 + 0.2 * b) ** -4.5]  # D = 0.9 and K = 2/3
        self._waters = torch.tensor(np.stack(waters[: self.waters]))

    def start(self, fractions: Tensor) -> Tensor:
        """Typical fascicles with these `fractions` [n, fascicles]."""
        rest = fractions.new_tensor(_TYPICAL_FASCICLE[: self.size - 1]).expand(*fractions.shape, -1)
        return torch.cat([fractions[..., None], rest], 2)

    def __call__(self, signal: Tensor, isotropic: Tensor, values: Tensor, axes: Tensor, iterations: int) -> Fit:
        """Fit S = isotropic water + Σ_j f_j (1 + B:D_j/κ_j)^(−κ_j) to `signal` [n, volumes], from a start as in `Fit`.

        Each step solves (JᵀJ + s²P + damping) Δx = Jᵀr − s²P(x − x₀), where s² is the residual's variance, and x₀ and
        P are the centre and precision of the weak Gaussian. It is kept only where it lowers the penalised error.
        """
        n, n_fascicles, _ = values.shape
        unknowns = _WATERS[: self.waters] + (*_FASCICLE[: self.size], _TURN, _TURN) * n_fascicles
        low, high, centre, width, sensitivity, is_fraction = signal.new_tensor(unknowns).T.contiguous()
        precision = width**-2
        damping_scale = signal.shape[1] * sensitivity
        dof = max(signal.shape[1] - len(unknowns), _FEWEST_DOF)
        # The Jacobian, then the residual, so that one product gives JᵀJ and Jᵀr. The last column is b = 0's.
        rows = signal.new_empty(n, len(unknowns) + 1, signal.shape[1] + 1)
        rows[:, : self.waters, :-1] = self._waters.to(signal)
        rows[:, :-1, -1] = is_fraction * self._anchor**0.5

        def evaluate(x: Tensor, frames: Tensor, is_last: bool) -> _Point:
            residual = signal - self._signal(x, frames, None if is_last else rows[:, self.waters : -1, :-1])
            rows[:, -1, :-1] = residual
            rows[:, -1, -1] = (1 - x @ is_fraction) * self._anchor**0.5
            error = rows[:, -1].square().sum(1, keepdim=True)
            return _Point(x, frames, residual, error, None if is_last else rows @ rows.mT)

        start = torch.cat([isotropic, torch.nn.functional.pad(values, (0, 2)).flatten(1)], 1)
        point = evaluate(start, _frames(axes), is_last=False)
        damping = signal.new_full((n, 1), _FIRST_DAMPING)
        for iteration in range(1, iterations + 1):
            x, system = point.x, point.system
            assert system is not None
            variance = point.error / dof + 1e-7
            gradient = system[:, :-1, -1] - variance * precision * (x - centre)
            held = ((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0))
            damped = system[:, :-1, :-1].clone()
            damped.diagonal(0, 1, 2).add_(variance * precision + damping * damping_scale + _HOLDING * held)
            step = torch.cholesky_solve(gradient[..., None], torch.linalg.cholesky_ex(damped).L)[..., 0]
            moved = torch.clamp(x + step.nan_to_num(0, 0, 0), low, high)

            turns = self._by_fascicle(moved)[..., -2:]
            turned = point.frames[:, :, 0] + (turns[..., None] * point.frames[:, :, 1:]).sum(2)
            turns.zero_()
            trial = evaluate(moved, _frames(normalize(turned, dim=2)), is_last=iteration == iterations)

            penalty = variance * (((moved - centre) ** 2 - (x - centre) ** 2) @ precision)[:, None]
            better = trial.error + penalty < point.error
            damping = torch.where(better, damping / _EASING, damping * _STIFFENING)
            # Few steps fail, so it is quicker to put those rows back than to choose for all.
            failed = torch.nonzero(~better[:, 0])[:, 0]
            for new, old in zip(trial, point, strict=True):
                if new is not None and old is not None:
                    new[failed] = old[failed]
            point = trial

        values = self._by_fascicle(point.x)[..., : self.size]
        order = values[..., :1].argsort(1, descending=True)
        axes = point.frames[:, :, 0].take_along_dim(order, 1)
        return Fit(point.x[:, : self.waters], values.take_along_dim(order, 1), axes, point.residual)

    def _by_fascicle(self, x: Tensor) -> Tensor:
        """A view of the fascicles' part of x [n, unknowns], as [n, fascicles, values and turns]."""
        each = self.size + 2
        return x[:, self.waters :].view(len(x), (x.shape[1] - self.waters) // each, each)

    def _signal(self, x: Tensor, frames: Tensor, jacobian: Tensor | None) -> Tensor:
        """[n, volumes]. The fascicles' derivatives are written into `jacobian` [n, their unknowns, volumes].

        A fascicle gives f exp(−κ ln(1 + e/κ)), where e = B:D. This is the inner loop, so arrays are reused in place.
        """
        b, anisotropic, isotropic = self._table.to(x)
        directions = self._directions.to(x)
        values = self._by_fascicle(x)[..., None]
        fraction, axial, radial = values[:, :, :3].unbind(2)
        excess = axial - radial
        cosine = frames[:, :, 0].contiguous() @ directions
        tilted = cosine * anisotropic
        along = torch.addcmul(isotropic, tilted, cosine)
        effective = exponent = (b * radial).addcmul_(along, excess)
        if self._heterogeneous:
            kappa = 1 / values[:, :, 3]
            base = (exponent * values[:, :, 3]).add_(1)
            effective = base.log().mul_(kappa)
        attenuation = decay(effective)
        weighted = attenuation * fraction
        total = weighted.sum(1).add_(x[:, : self.waters] @ self._waters.to(x))
        if jacobian is None:
            return total

        out = jacobian.unflatten(1, values.shape[1:3])
        slope = weighted.neg_()  # ∂S/∂e
        if self._heterogeneous:
            slope.div_(base)
            torch.mul(slope * kappa, exponent.addcmul_(effective, base, value=-1), out=out[:, :, 3])
        out[:, :, 0] = attenuation
        torch.mul(slope, along, out=out[:, :, 1])
        torch.mul(slope, b - along, out=out[:, :, 2])
        tangents = (frames[:, :, 1:] * (2 * excess[..., None])) @ directions
        torch.mul(tilted.mul_(slope)[:, :, None], tangents, out=out[:, :, -2:])
        return total


def _frames(axes: Tensor) -> Tensor:
    """[..., 3, 3]: each axis, then two tangents (Duff et al. 2017)."""
    x, y, z = axes.unbind(-1)
    sign = torch.copysign(torch.ones_like(z), z)
    a = -1 / (sign + z)
    rows = [x, y, z, 1 + sign * x * x * a, sign * x * y * a, -sign * x, x * y * a, sign + y * y * a, -y]
    return torch.stack(rows, -1).unflatten(-1, (3, 3))
