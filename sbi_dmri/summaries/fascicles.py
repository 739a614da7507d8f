"""Least-squares fits of 0, 1, 2 and 3 fascicles, as the summary of a voxel.

The fits turn with the tissue, and all else about them is invariant. A posterior built on them therefore
turns with the tissue too, and need only learn how far each fit is to be trusted.
"""

import math

import numpy as np
import torch
from scipy.linalg import orth
from torch import Tensor

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.acquisition.harmonics import supported_order
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.compartments import decay
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.least_squares import Fit, LeastSquares
from sbi_dmri.summaries.tensor_frame import TensorFrame
from sbi_dmri.summaries.thinning import thinned

N_AXIS_FEATURES = 18  # the first features are the six axes of the three fits; the rest are invariant
_VALUES_AT_ONCE = 2**17  # voxels times volumes, in one chunk; judgement

# All of these are judgement, and stored posteriors depend on them. Diffusivities are in thirds of free water's.
_IN_PLANE = 12  # axes tried for the start of two fascicles, of which any two but neighbours are a pair
_PAIRS = torch.tensor([(i, j) for j in range(_IN_PLANE) for i in range(j) if 1 < j - i < _IN_PLANE - 1])
_PAIR_SHARES = (0.15, 0.85)  # the range within which each of the two starts
_CANDIDATES = 128  # the most axes tried for the start of a third
_TYPICAL_RADIAL = 0.3  # of the fascicle with which axes are tried
_TYPICAL_EXCESS = 1.4  # of its axial diffusivity over that
_ISOTROPIC = (0, 0.4, 1, 3)  # diffusivities, whose decays span what depends on b alone
_MOST_VOLUMES = 80  # to which a longer protocol is thinned
_THINNED_ITERATIONS = (1, 2, 5, 3)  # a long protocol has less noise, so its fits are worth taking further
_EMPHASES = (4, 1.5, 0.4, -0.3)  # means over the volumes, weighted by exp(−b·this), trace the isotropic decay
_LARGEST_SIGNAL = 5  # of S₀; a wild sample is held there


class FascicleFits(Summary):
    """Fits DIAMOND's fascicles to the `kept` volumes, or to all.

    Attributes:
        iterations: by count of fascicles.
        quick: whether long protocols are thinned, each fit goes on from the last, and hindered water is fitted too.
    """

    name = "fascicles"
    has_fascicles = True
    across_shells = True
    heterogeneous = True
    iterations = (2, 4, 6, 6)
    quick = False

    def __init__(self, protocol: Protocol, free_water: float = FREE_WATER, kept: np.ndarray | None = None) -> None:
        super().__init__(protocol, free_water)
        kept = np.ones(len(protocol), bool) if kept is None else kept
        used = np.flatnonzero(kept & ~protocol.is_b0)
        if protocol.bvecs is None or supported_order(protocol.bvecs[used][protocol.bshape[used] != 0], 2) < 2:
            raise InputError("Fascicles cannot be found with fewer than 6 well-spread gradient directions. Give more.")
        b = protocol.b[used] * free_water / FREE_WATER
        shape, axes = protocol.bshape[used], protocol.bvecs[used]
        self._used = torch.tensor(used)
        self._frame = TensorFrame(protocol, kept, free_water / FREE_WATER)
        emphasis = np.exp(-np.outer(b - b.min(), _EMPHASES if self.quick else ()).clip(-30, 30))
        self._means = torch.tensor(emphasis / emphasis.sum(0))
        self._smoother = None
        if self.quick and len(used) > _MOST_VOLUMES:
            chosen, smoother = thinned(b, shape, axes, _MOST_VOLUMES)
            b, shape, axes = b[chosen], shape[chosen], axes[chosen]
            self._smoother = torch.tensor(smoother)
            self.iterations = _THINNED_ITERATIONS
        anchor = protocol.is_b0.sum() * len(b) / len(used)
        self._solve = LeastSquares(b, shape, axes, float(anchor), self.heterogeneous, self.quick)
        self._directions = torch.tensor(axes.T)
        at_right_angles = b * (_TYPICAL_RADIAL + _TYPICAL_EXCESS * (1 - shape) / 3)
        self._exponent = torch.tensor(np.stack([at_right_angles, _TYPICAL_EXCESS * b * shape]))
        self._isotropic = torch.tensor(orth(np.exp(-b[:, None] * _ISOTROPIC), 1e-3))
        # A third fascicle is sought among the gradient directions, which turn with the table.
        directed = axes[shape != 0]
        self._candidates = torch.tensor(directed[:: math.ceil(len(directed) / _CANDIDATES)])
        atoms = self._typical(self._candidates)
        self._atoms = torch.nn.functional.normalize(atoms - atoms.mean(0), dim=1).T
        self.names = self._names()

    def _names(self) -> list[str]:
        of_voxel = ("log_error", "gain", *("water", "constant", "hindered")[: self._solve.waters])
        of_fascicle = (*("f", "axial", "radial", "spread")[: self._solve.size], "to_next", "to_simpler")
        names = [f"fit{k}_axis{j + 1}_{component}" for k in range(4) for j in range(k) for component in "xyz"]
        for k in range(4):
            names += [f"fit{k}_{name}" for name in of_voxel]
            names += [f"fit{k}_{name}{j + 1}" for j in range(k) for name in of_fascicle]
        return names + [f"mean{i + 1}" for i in range(self._means.shape[1])]

    def __call__(self, signal: Tensor) -> Tensor:
        def features(part: slice) -> Tensor:
            whole = signal[part].clamp(-_LARGEST_SIGNAL, _LARGEST_SIGNAL)
            y = whole.index_select(1, self._used.to(signal.device))
            fits = self._fits(y if self._smoother is None else y @ self._smoother.to(y), self._frame(whole))
            return torch.cat([self._describe(fits), y @ self._means.to(y)], 1)

        size = max(64, _VALUES_AT_ONCE // self._directions.shape[1])
        return torch.cat(in_chunks(features, len(signal), size, signal.device))

    def _fits(self, y: Tensor, eigenvectors: Tensor) -> list[Fit]:
        """Of 0 to 3 fascicles, to y [n, volumes]. Each starts from the one before, or from the tensor."""
        solve, steps = self._solve, self.iterations
        first, second, _ = eigenvectors.unbind(2)
        all_water = y.new_zeros(len(y), solve.waters)
        all_water[:, 0] = 1

        none = solve(y, all_water, solve.start(y.new_zeros(len(y), 0)), y.new_zeros(len(y), 0, 3), steps[0])
        one = solve(y, 0.2 * all_water, solve.start(y.new_full((len(y), 1), 0.8)), first[:, None], steps[1])

        shares, pair = self._best_pair(y, first, second)
        two = solve(y, one.isotropic, solve.start(one.values[..., 0] * shares), pair, steps[2])

        # Matching pursuit: the third starts where a typical fascicle is most like what two leave.
        third = self._candidates.to(y)[(two.residual @ self._atoms.to(y)).argmax(1)]
        fractions = two.values[..., 0]
        start = solve.start(torch.cat([0.8 * fractions, 0.2 * fractions.sum(1, keepdim=True)], 1))
        if self.quick:
            start[:, :2, 1:] = two.values[..., 1:]
        three = solve(y, two.isotropic, start, torch.cat([two.axes, third[:, None]], 1), steps[3])
        return [none, one, two, three]

    def _best_pair(self, y: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The shares and axes of the two typical fascicles, in the plane of two eigenvectors, that fit best.

        For each pair of signals A [2, volumes], w = (AAᵀ)⁻¹Ay lowers the squared error by w·Ay. The pair that lowers
        it most with w > 0 is taken. Shares are [n, 2], and axes [n, 2, 3].
        """
        angles = torch.arange(_IN_PLANE).to(y)[:, None] * (math.pi / _IN_PLANE)
        axes = angles.cos() * first[:, None] + angles.sin() * second[:, None]
        atoms = self._typical(axes)
        # Whatever depends on b alone is left to the full fit.
        isotropic = self._isotropic.to(y)
        atoms = atoms - atoms @ isotropic @ isotropic.T
        gram = atoms @ atoms.mT
        match = (atoms @ y[..., None])[..., 0]
        pairs = _PAIRS.to(y.device)
        i, j = pairs.T
        # Cramer's rule, for all pairs at once.
        diagonal_terms = torch.stack([gram[:, j, j] * match[:, i], gram[:, i, i] * match[:, j]], 2)
        matches = torch.stack([match[:, i], match[:, j]], 2)
        determinant = (gram[:, i, i] * gram[:, j, j] - gram[:, i, j] ** 2).clamp_min(1e-9)
        weights = (diagonal_terms - gram[:, i, j, None] * matches.flip(2)) / determinant[..., None]
        best = ((weights * matches).sum(2) * (weights > 0).all(2)).argmax(1)
        weights = weights.take_along_dim(best[:, None, None], 1)[:, 0].clamp_min(1e-6)
        shares = (weights / weights.sum(1, keepdim=True)).clamp(*_PAIR_SHARES)
        return shares, axes.take_along_dim(pairs[best][..., None], 1)

    def _typical(self, axes: Tensor) -> Tensor:
        """The signal [..., volumes] of a typical fascicle along each of `axes`."""
        constant, slope = self._exponent.to(axes)
        return decay(torch.addcmul(constant, slope, (axes @ self._directions.to(axes)).square()))

    def _describe(self, fits: list[Fit]) -> Tensor:
        """The features in the order of `names`, without the means. Angles between axes are given as sines."""
        features = [fit.axes.flatten(1) for fit in fits]
        errors = [0.5 * torch.log(fit.residual.square().mean(1, keepdim=True) + 1e-6) for fit in fits]
        for k, fit in enumerate(fits):
            simpler = max(k - 1, 0)
            gain = torch.asinh(len(self._used) * (errors[simpler] - errors[k]) / 2)  # half the log-likelihood ratio
            to_next = to_simpler = torch.zeros_like(fit.axes[..., 0])
            if k > 1:
                to_next = _sine((fit.axes * fit.axes.roll(-1, 1)).sum(2))
                to_simpler = _sine((fit.axes @ fits[simpler].axes.mT).abs().amax(2))
            per_fascicle = torch.cat([fit.values, to_next[..., None], to_simpler[..., None]], 2)
            features += [errors[k], gain, fit.isotropic, per_fascicle.flatten(1)]
        return torch.cat(features, 1)


class TensorFits(FascicleFits):
    """The same with Gaussian fascicles."""

    name = "tensors"
    heterogeneous = False


class QuickFascicleFits(FascicleFits):
    name = "quick_fascicles"
    iterations = (1, 2, 2, 2)
    quick = True


class QuickTensorFits(QuickFascicleFits):
    name = "quick_tensors"
    heterogeneous = False


def _sine(cosine: Tensor) -> Tensor:
    return torch.sqrt((1 - cosine**2).clamp_min(0) + 1e-4)
