"""The signal that a posterior expects in every volume, from the volumes that it was given.

A posterior over invariants says nothing of orientation, so that is found here from the same volumes: an ODF
by Bayesian deconvolution, and an axis or a frame by least squares.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import Posterior, b_scale
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.tensor_frame import TensorFrame

DRAWS = 16  # their scatter adds 1/16 of the posterior's variance, which is itself small beside the noise
ODF_ORDER = 10  # judgement
TYPICAL_NOISE = 0.02  # share of S₀, to regularise an ODF with where σ is unknown; judgement
_LEAST_NOISE = 2e-3  # share of S₀, likewise where σ is tiny; judgement
_ODF_DRAWS = 2048  # that the prior's variances are measured on; judgement
_TURN = 0.02  # radians, of the finite differences; judgement
_GAUSS_NEWTON_STEPS = 2  # judgement
_DAMPING = 3  # times the mean squared residual, per squared radian; judgement
_LEAST_DAMPING = 2e-6  # per squared radian, since a turn about a kernel's own axis changes nothing; judgement


class _Fit(NamedTuple):
    """A frame [n, 3, 3], and what the tissue in it leaves of the given volumes, [n, volumes]."""

    frame: Tensor
    residual: Tensor


class Predictor:
    """For one posterior, and the volumes `kept` for it."""

    def __init__(self, posterior: Posterior, kept: np.ndarray) -> None:
        check_predictable(posterior.model)
        self.posterior = posterior
        self.model = posterior.model
        self.kept = kept
        self._given = torch.tensor(np.flatnonzero(kept & ~self.model.protocol.is_b0), device=posterior.device)

    @torch.no_grad()
    def __call__(self, features: Tensor, signal: Tensor, level: Tensor | None, uniform: Tensor) -> Tensor:
        """The expected measurement [n, volumes], noise floor included.

        `signal` and the noise `level` are shares of S₀, and `uniform` is as for `Posterior.sample`.
        """
        model = self.model
        tissue = self.posterior.tissues(features, uniform)
        if model.has_fascicles:
            if model.has_departures:  # the diffusivities are those of the fibres within a fan
                tissue |= model.draw_departures(tissue, torch.Generator(signal.device).manual_seed(0))
            return self._measured(_mean(model.real_signal(tissue), len(signal)), level)
        oriented = model.orientation(tissue, torch.Generator(signal.device).manual_seed(0))
        if model.protocol.bvecs is None:
            return self._measured(_mean(model.signal(tissue | oriented), len(signal)), level)
        if model.has_any_odf:
            return self._deconvolved(tissue, signal, level)
        return self._turned(tissue | oriented, signal, level)

    def _measured(self, clean: Tensor, level: Tensor | None) -> Tensor:
        return clean if level is None else self.posterior.noise.expected(clean, level)

    def _deconvolved(self, tissue: Tissue, signal: Tensor, level: Tensor | None) -> Tensor:
        """With a Gaussian prior on the ODF's harmonics, whose variances are those of the training ODFs.

        S = K_0 + Ax + noise, where A_(g,lm) = 4π K_l Y_lm(g) sd(p_lm) is [n, volumes, coefficients] and x ~ N(0, I).
        So E[x] = (AᵀA/σ² + I)⁻¹ Aᵀ(S − K_0)/σ², over the given volumes.
        """
        moments = self.model.mean_moments(tissue, ODF_ORDER, DRAWS)
        isotropic = moments[..., 0]
        design = odf.per_coefficient(moments, ODF_ORDER)[..., 1:] * self._basis.to(signal)
        sigma = (signal.new_tensor(TYPICAL_NOISE) if level is None else level.clamp_min(_LEAST_NOISE)).expand_as(signal)
        weighted = design[:, self._given] / sigma[:, self._given, None]
        precision = weighted.mT @ weighted + torch.eye(design.shape[2]).to(signal)
        factor = torch.linalg.cholesky_ex(precision.cpu()).L  # not every device has the solvers
        clean = isotropic
        for _ in range(2):  # the second pass knows the noise floor of each volume
            floor = self._measured(clean, level) - clean
            wanted = ((signal - floor - isotropic) / sigma)[:, self._given, None]
            coefficients = torch.cholesky_solve((weighted.mT @ wanted).cpu(), factor).to(signal)
            clean = isotropic + (design @ coefficients)[..., 0]
        return self._measured(clean, level)

    @cached_property
    def _basis(self) -> Tensor:
        """4π Y_lm [volumes, coefficients above l = 0], times the prior's standard deviation of p_lm."""
        basis = harmonics.basis(np.asarray(self.model.protocol.bvecs), ODF_ORDER)
        return torch.tensor(4 * np.pi * basis * odf_spread(ODF_ORDER))[:, 1:]

    @cached_property
    def _frame(self) -> TensorFrame:
        return TensorFrame(self.model.protocol, self.kept, b_scale(self.model))

    def _turned(self, tissue: Tissue, signal: Tensor, level: Tensor | None) -> Tensor:
        """For a tissue with one axis or frame R [n, 3, 3]: the mean signal of its draws, [n, volumes].

        R minimises |S − S(mean tissue, R)|² over the given volumes, by damped Gauss–Newton steps from the tensor's.
        """
        n = len(signal)
        typical = {name: _mean(values, n) for name, values in tissue.items()}

        def fit_at(frame: Tensor) -> _Fit:
            return _Fit(frame, (signal - self._measured(self._signal(typical, frame), level))[:, self._given])

        eigenvectors = self._frame(signal)
        best = _better(fit_at(eigenvectors), fit_at(eigenvectors.flip(2)))  # an oblate kernel's axis is the last
        eye = torch.eye(3).to(signal)
        for _ in range(_GAUSS_NEWTON_STEPS):
            changes = [best.residual - fit_at(best.frame @ _rotation(_TURN * axis)).residual for axis in eye]
            jacobian = torch.stack(changes, 1) / _TURN
            damping = _DAMPING * best.residual.square().mean(1) + _LEAST_DAMPING
            system = jacobian @ jacobian.mT + damping[:, None, None] * eye
            step = _solve(system, jacobian @ best.residual[..., None])[..., 0]
            best = _better(best, fit_at(best.frame @ _rotation(step)))
        draws = len(next(iter(tissue.values()))) // n
        return self._measured(_mean(self._signal(tissue, best.frame.repeat_interleave(draws, 0)), n), level)

    def _signal(self, tissue: Tissue, frame: Tensor) -> Tensor:
        if "eigenvectors" in tissue:
            return self.model.signal(tissue | {"eigenvectors": frame})
        return self.model.signal(tissue | {"odf_axis": frame[:, None, :, 0]})


def check_predictable(model: Model) -> None:
    tissue = model.draw(1, torch.Generator())
    rigid = "eigenvectors" in tissue or ("odf_axis" in tissue and tissue["odf_axis"].shape[1] == 1)
    if not (model.has_fascicles or model.protocol.bvecs is None or rigid or model.has_any_odf):
        raise InputError(
            f"The signal of {model.name} cannot be predicted by direction, since it has a `signal` or an "
            "`orientation` of its own. Write it as a `kernel`."
        )


def odf_spread(order: int) -> np.ndarray:
    """The standard deviation of each p_lm over the training ODFs."""
    prior = odf.coefficients(odf.random_lobes(torch.zeros(_ODF_DRAWS), torch.Generator().manual_seed(0)), order)
    degree = harmonics.indices(order)[0] // 2
    power = prior.square().mean(0).numpy()
    return np.sqrt(np.bincount(degree, power) / np.bincount(degree))[degree]


def _mean(values: Tensor, n: int) -> Tensor:
    return values.unflatten(0, (n, -1)).mean(1)


def _better(first: _Fit, second: _Fit) -> _Fit:
    """In each voxel, the one with the smaller residual."""
    wins = second.residual.square().sum(1) < first.residual.square().sum(1)
    frame = torch.where(wins[:, None, None], second.frame, first.frame)
    return _Fit(frame, torch.where(wins[:, None], second.residual, first.residual))


def _rotation(vector: Tensor) -> Tensor:
    """Cayley's transform (I − K/2)⁻¹(I + K/2), where Kx = vector × x.

    For small angles, it is the rotation about `vector` [..., 3] by its length.
    """
    eye = torch.eye(3).to(vector)
    skew = torch.linalg.cross(*torch.broadcast_tensors(eye, vector[..., None, :]))
    return _solve(eye - skew / 2, eye + skew / 2)


def _solve(matrix: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve(matrix.cpu(), right.cpu()).to(matrix)  # not every device has the solvers
