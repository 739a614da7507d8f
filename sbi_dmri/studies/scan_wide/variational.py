"""The posterior of what all regions share, by mean-field variational Bayes over each region's *state*."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_dmri.studies.scan_wide.difference import Difference


@dataclass(frozen=True)
class _State:
    """δ_r has the size `change`. u_r is scaled by `uneven` and e_r by `error`, and `stray` artefacts come on top."""

    prior_count: float
    change: float = 0
    uneven: float = 1
    error: float = 1
    stray: float = 0


# All are judgement.
_STATES = (
    _State(1.5),
    _State(1.5, uneven=0.25, error=0.8),
    _State(0.3, uneven=2.5, error=1.5),  # the heavy tail
    _State(0.6, change=0.15, uneven=0.5, error=0.9),
    _State(0.3, change=0.5, uneven=0.5),
    _State(0.1, change=1.5, error=3, stray=3),  # nothing that the model knows
)
_EVEN_ITERATIONS = 2  # without unevenness, for a first estimate that sets it
_ITERATIONS = 6  # in all


class Posterior(NamedTuple):
    """For each hypothesis: the bound on its log evidence, and the mean and covariance of x.

    `uneven` is the mean square of `_State.uneven` in a region that has not changed.
    """

    bound: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    uneven: np.ndarray


class _Errors(NamedTuple):
    """C_r⁻¹, flattened, and ln|C_r|. Both are [hypotheses, regions, states, ...]."""

    precisions: np.ndarray
    log_determinants: np.ndarray


class Model:
    """d_r ~ N([A_r J_r] R x, C_r), where x ~ N(0, I) is α and γ over their sizes, and then g over its own.

    C_r depends on the region's state, and through u_r on α and γ, for which their current estimates stand in.
    """

    def __init__(self, differences: Sequence[Difference], sizes: np.ndarray, artefacts: int) -> None:
        self._sizes = sizes
        self._estimates = np.array([each.estimate for each in differences])
        self._loadings = np.array([each.loadings for each in differences])
        self._unevenness = np.array([each.unevenness for each in differences])
        own = np.array([each.own for each in differences])
        of_artefacts = self._loadings[..., :artefacts]
        strays = of_artefacts @ of_artefacts.mT + self._unevenness[:, :artefacts].sum(1)
        identity = np.eye(own.shape[-1])
        self._of_states = np.stack(
            [x.change**2 * own + x.stray**2 * strays + x.error**2 * identity for x in _STATES], 1
        )
        self._prior_counts = np.array([state.prior_count for state in _STATES])
        hypotheses, causes = sizes.shape
        chance = np.broadcast_to(_root_of_chance(differences), (hypotheses, causes, causes))
        self._roots = np.concatenate([sizes[:, None] * np.eye(causes), chance], 2)

    def posterior(self) -> Posterior:
        """There may be two modes. So it starts once as if no region had changed, and once as if nothing were shared."""
        hypotheses, _, size = self._roots.shape
        even = self._errors(np.zeros((1, size)))
        unchanged = np.broadcast_to(np.eye(len(_STATES))[0], even.log_determinants.shape)
        at_zero = self._log_likelihoods(even, np.zeros((hypotheses, size)), np.zeros((hypotheses, size, size)))
        unshared = special.softmax(at_zero + np.log(self._prior_counts), -1)
        first, second = self._converged(unchanged, even), self._converged(unshared, even)
        is_first = first.bound >= second.bound
        return Posterior(*(np.where(is_first, x.T, y.T).T for x, y in zip(first, second, strict=True)))

    def _converged(self, states: np.ndarray, errors: _Errors) -> Posterior:
        """From the probability q_rk of each of the `states`, whose frequencies have a Dirichlet prior of counts n.

        The bound is Σ_rk q_rk (E ln p(d_r | x, k) − ln q_rk) + ln B(n + Σ_r q_r) − KL(q(x) ‖ N(0, I)) + a constant.
        """
        for iteration in range(1, _ITERATIONS + 1):
            mean, covariance = self._given(states, errors)
            if iteration == _EVEN_ITERATIONS:
                errors = self._errors(mean)
            log_likelihoods = self._log_likelihoods(errors, mean, covariance)
            counts = self._prior_counts + states.sum(1, keepdims=True) - states
            states = special.softmax(log_likelihoods + np.log(counts), -1)
        of_states = (states * log_likelihoods + special.entr(states)).sum((1, 2))
        counts = self._prior_counts + states.sum(1)
        of_frequencies = special.gammaln(counts).sum(1)
        divergence = np.linalg.trace(covariance) + np.square(mean).sum(1) - np.linalg.slogdet(covariance)[1]
        unchanged = counts * [state.change == 0 for state in _STATES]
        uneven = unchanged @ [state.uneven**2 for state in _STATES] / unchanged.sum(1)
        return Posterior(of_states + of_frequencies - divergence / 2, mean, covariance, uneven)

    def _errors(self, mean: np.ndarray) -> _Errors:
        squares = np.square(self._sizes[: len(mean)] * mean[:, : self._sizes.shape[1]])
        uneven = np.tensordot(squares, self._unevenness, (1, 1))[:, :, None]
        covariances = uneven * np.array([state.uneven**2 for state in _STATES])[:, None, None] + self._of_states
        precisions = np.linalg.inv(covariances).reshape(*covariances.shape[:3], -1)
        return _Errors(precisions, np.linalg.slogdet(covariances)[1])

    def _given(self, states: np.ndarray, errors: _Errors) -> tuple[np.ndarray, np.ndarray]:
        """With L_r = [A_r J_r]R and P_r = E C_r⁻¹, x has the covariance V = (I + Σ LᵀPL)⁻¹ and the mean V Σ LᵀPd."""
        regions, size, causes = self._loadings.shape
        precisions = (states[:, :, None] @ errors.precisions).reshape(-1, regions, size, size)
        weighted = (precisions @ self._loadings).reshape(-1, regions * size, causes)
        information = weighted.mT @ self._loadings.reshape(-1, causes)
        covariance = np.linalg.inv(np.eye(2 * causes) + self._roots.mT @ information @ self._roots)
        scores = self._estimates.ravel() @ weighted
        return (covariance @ self._roots.mT @ scores[..., None])[..., 0], covariance

    def _log_likelihoods(self, errors: _Errors, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """E ln p(d_r | x, state) without its constant, [hypotheses, regions, states]."""
        shared = (self._roots @ mean[..., None])[..., 0]
        residuals = self._estimates - np.tensordot(shared, self._loadings, (1, 2))
        doubt = self._loadings @ (self._roots @ covariance @ self._roots.mT)[:, None] @ self._loadings.mT
        squares = residuals[..., None] * residuals[..., None, :] + doubt
        traces = errors.precisions @ squares.reshape(*squares.shape[:2], -1, 1)
        return -(traces[..., 0] + errors.log_determinants) / 2


def _root_of_chance(differences: Sequence[Difference]) -> np.ndarray:
    """A root of g's covariance, [causes, causes], from what the errors of different regions have in common.

    The ridge estimate of the causes is V Σ_r B_rᵀ d_r, with the loadings B_r and V = (I + Σ_r B_rᵀB_r)⁻¹. Its sandwich
    covariance is a sum over pairs of regions, and those of a region with itself are left out.
    """
    loadings = np.concatenate([each.loadings for each in differences])
    root = np.linalg.cholesky(np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ loadings))
    parts = np.array([each.errors @ each.loadings @ root for each in differences])
    shared = parts.sum(0).T @ parts.sum(0) - (parts.mT @ parts).sum(0)
    variances, axes = np.linalg.eigh(shared * len(parts) / max(len(parts) - 1, 1))
    return root @ axes * np.sqrt(variances.clip(0))
