"""Linear maps from a signal to its behaviour at b → 0 and b → ∞, where nothing was measured.

Moments and RTOP coefficients are linear in the signal, but a few shells do not determine them, and a
truncated series is badly biased. Each is read off by the weighted sum of volumes that errs least on a
bank of decays, allowing for noise. Volumes enter at their own b and direction, so no shells are assumed.
"""

from collections.abc import Callable

import numpy as np
import scipy
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.simulators.odf import legendre_quadrature

# All of these are judgement, and stored posteriors depend on them.
BANK_SIZE = 1024
ORDER = 10  # degrees above 2 are modelled only so that they do not leak into the others
_GRID = 32  # b-values at which the bank is computed
_RANK = 14  # principal components of the bank, at each of l = 0 and 2
_NUISANCE_RANK = 5  # at each higher degree
_ODF_DECAY = 0.65  # the typical p_l over that of the even degree below
_REWEIGHTINGS = 30

BankKernel = Callable[[Tensor, Tensor], Tensor]  # from b [grid, 1] and ξ to K [bank, grid, ξ]


def unit_bank(dimensions: int) -> Tensor:
    """Evenly spread points inside the unit cube, the same on every machine, as [dimensions, bank]."""
    points = torch.quasirandom.SobolEngine(dimensions).draw(BANK_SIZE, dtype=torch.float64)
    return points.T + 0.5 / BANK_SIZE


class DecayBank:
    """A bank's signals at scaled b-values [volumes] and axes [volumes, 3], which are None if averaged.

    The signal is Σ_l K_l(b) Σ_m x_lm √(4π) Y_lm(g), where x_00 = 1 and x_lm has the mean square p_l².
    """

    def __init__(self, kernel: BankKernel, b: np.ndarray, axes: np.ndarray | None, snr: float) -> None:
        order = 0 if axes is None else ORDER
        # An average counts as one volume: trusting it more magnifies real tissue's departures from the bank.
        self._variance = snr**-2
        grid = np.expm1(np.linspace(0, np.log1p(b.max()), _GRID))
        xi, weights = legendre_quadrature(12 + int(3 * np.sqrt(b.max())), order)
        moments = (kernel(torch.tensor(grid)[:, None], xi) @ weights).numpy()
        angular = np.ones((len(b), 1)) if axes is None else np.sqrt(4 * np.pi) * harmonics.basis(axes, order)
        self._scores, self._designs = {}, {}
        for degree in range(0, order + 1, 2):
            left, sizes, right = np.linalg.svd(moments[..., degree // 2], full_matrices=False)
            rank = _RANK if degree <= 2 else _NUISANCE_RANK
            curves = right[:rank].T * sizes[:rank] * _typical_p(degree) / np.sqrt(BANK_SIZE)
            radial = scipy.interpolate.make_interp_spline(np.log1p(grid), curves, k=5)(np.log1p(b))
            of_degree = angular[:, harmonics.of_degree(degree)]
            self._scores[degree] = left[:, :rank] * np.sqrt(BANK_SIZE)  # [bank, rank], of unit mean square
            self._designs[degree] = (radial[:, :, None] * of_degree[:, None]).reshape(len(b), -1)

    def reader(self, degree: int, targets: Tensor) -> np.ndarray:
        """Weights [volumes, targets · (2l + 1)] that estimate target · x_lm, from targets [bank, targets]."""
        design = self._designs[degree]
        others = np.hstack([design[:, :0], *(x for key, x in self._designs.items() if key != degree)])
        gram = others.T @ others + self._variance * np.eye(others.shape[1])
        # The other degrees count as correlated noise, whose covariance is inverted by Woodbury's identity.
        filtered = (design - others @ np.linalg.solve(gram, others.T @ design)) / self._variance
        information = design.T @ filtered
        weights = [_regress(self._scores[degree], information, target) for target in targets.numpy().T]
        return filtered @ np.hstack(weights) * _typical_p(degree)


def _typical_p(degree: int) -> float:
    return _ODF_DECAY ** (degree / 2)


def _regress(scores: np.ndarray, information: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A Wiener filter by iteratively reweighted least squares, which favours the bulk of the bank over its outliers.

    RTOP coefficients grow without bound for decays too slow to see. Least squares would chase those in
    vain, at the cost of bias and noise in every other tissue. With the `scores` s [bank, rank], the `information`
    F and the `target` t, the weights are (I + ⟨ssᵀ⟩F)⁻¹⟨st⟩, where ⟨⟩ weighs each decay by its importance.
    """
    rank = scores.shape[1]
    phases = np.eye(len(information) // rank)
    importance = np.ones(len(target))
    for _ in range(_REWEIGHTINGS):
        weighted = scores.T * importance / importance.sum()
        system = np.eye(len(information)) + np.kron(weighted @ scores, phases) @ information
        weights = np.linalg.solve(system, np.kron((weighted @ target)[:, None], phases))
        response = information @ weights
        gain = np.einsum("rmm->r", response.reshape(rank, *phases.shape)) / len(phases)
        noise = abs(np.sum(weights * response)) / len(phases)
        squared_error = (scores @ gain - target) ** 2 + noise
        importance = (1 + squared_error / (4 * np.median(squared_error))) ** -1.5
    return weights
