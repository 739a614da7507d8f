"""From the evidence on an effect to its intervals, and to the probability of each explanation.

The two questions need different priors. *What changed?* is answered by Bayesian model averaging under a continuous
spike-and-slab prior, which favours few changes. That prior would give intervals that fail wherever several parameters
do change. So *by how much?* is answered with all parameters free, and with a least size that is stated: what is visible
of a change says nothing about its part along a ridge.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_dmri.studies.coordinates import Coordinates
from sbi_dmri.studies.evidence import Evidence
from sbi_dmri.studies.linear_model import LinearModel, NormalMixture
from sbi_dmri.studies.significance import SHARE_OF_MISFITS, signal_p_value

NONE = "none"
SEVERAL = "several"
ARTEFACT = "artefact"

# The priors, all judgement. Sizes are standard deviations in the `Coordinates`, over the term's span.
RIDGE_WIDTH = 0.4
_FREE_SIZES = {RIDGE_WIDTH: 0.9, 3 * RIDGE_WIDTH: 0.1}  # for the intervals, each with its probability
_SLABS = {0.15: 1 / 3, 0.4: 1 / 3, 1: 1 / 3}  # for the explanations
_PRIOR = {NONE: 0.5, "one": 0.35, "two": 0.1, "all": 0.05}  # by how many parameters change
_LOCAL_PRIOR = 0.01  # beside those, that a given shell has another gain in this region alone
_LOCAL_SIZES = {1.0: 0.6, 3.0: 0.4}  # of that gain, in its usual size
_HIDDEN_SLAB = 0.3  # of the hidden coordinates, which may change under every hypothesis
_SPIKE = 0.06  # how far the other parameters change, as a share of the slab
_SAME_DIRECTION = 0.995  # the cosine above which the changes of two parameters are one hypothesis
_LEAST_MOVED = 0.1  # the cosine between a change and a parameter's gradient, from which that parameter takes part

_ARTEFACT_DRAWS = 32  # that the posteriors are averaged over; judgement
_LEVELS = np.array([0.05, 0.95])


@dataclass(frozen=True)
class Intervals:
    """Each is [parameters]."""

    mean: np.ndarray
    q05: np.ndarray
    q95: np.ndarray
    p_positive: np.ndarray

    @classmethod
    def of(cls, posterior: NormalMixture) -> "Intervals":
        q05, q95 = posterior.quantiles(_LEVELS)
        return cls(posterior.mean(), q05, q95, posterior.mass_above_zero())


class _Probabilities(NamedTuple):
    """Of each change, of each local artefact, and of neither. The last axis is the draws of the scans' artefacts."""

    changes: np.ndarray
    local: np.ndarray
    unchanged: np.ndarray


class Effect:
    """One term's effect on one region. The posteriors are worked out when they are first asked for.

    Args:
        span: the term's usual range.
        p_misfits: of the hypothesis that the share of voxels which the model cannot explain has not changed.

    Attributes:
        p_value: of the hypothesis that nothing changed but the scans' artefacts.
    """

    def __init__(self, evidence: Evidence, span: float, p_misfits: float = 1) -> None:
        self._coordinates = evidence.coordinates
        self._gradients = self._coordinates.gradients[:, : self._coordinates.visible]
        self._span = span
        self._dof = evidence.dof
        self._not_misfits = min(p_misfits / SHARE_OF_MISFITS, 1)

        # b is whitened, and the term is counted in spans. What the hidden coordinates add to b counts as error.
        visible, hidden = np.split(evidence.slopes / span, [self._coordinates.visible], axis=2)
        root = np.linalg.cholesky(evidence.covariance + _HIDDEN_SLAB**2 * (hidden @ hidden.mT).mean(0))
        whitening = np.linalg.inv(root)
        artefacts = evidence.artefacts @ whitening.T
        estimates = whitening @ evidence.estimate - artefacts
        self.p_value = min(signal_p_value(evidence.p_values, estimates, evidence.dof), self._not_misfits)

        step = max(len(estimates) // _ARTEFACT_DRAWS, 1)
        self._slopes = whitening @ visible
        self._local = [(artefact, whitening @ signature) for artefact, signature in evidence.local]
        self._estimates = estimates[step // 2 :: step].copy()
        self._artefact_shows = np.linalg.norm(artefacts[step // 2 :: step], axis=1) > 1

    @cached_property
    def intervals(self) -> Intervals:
        """However many parameters changed."""
        free = self._model(np.eye(self._coordinates.visible), _FREE_SIZES)
        return Intervals.of(free.posterior(self._gradients / self._span))

    @cached_property
    def alone(self) -> Intervals:
        """For each parameter, if no other changed but those that must."""
        posteriors = [
            self._model(_covariance(direction[None]), _SLABS).posterior(gradient[None] / self._span)
            for direction, gradient in zip(_unit_directions(self._coordinates), self._gradients, strict=True)
        ]
        means = np.column_stack([posterior.means for posterior in posteriors])
        return Intervals.of(NormalMixture(means, np.column_stack([posterior.deviations for posterior in posteriors])))

    @property
    def ridge_widths(self) -> np.ndarray:
        """The least prior deviation of each parameter's change over the term's span, in its own unit."""
        return RIDGE_WIDTH * np.linalg.norm(self._gradients, axis=1)

    @cached_property
    def explanations(self) -> dict[int | str, float]:
        """The probability of each parameter alone, by its index, and then of `SEVERAL`, `ARTEFACT` and `NONE`.

        `ARTEFACT` is that no parameter changed, while the region has an artefact of its own, or those of the scans
        amount to a standard error or more. Evidence of voxels that the model cannot explain counts for `SEVERAL`.
        """
        singles = self._hypotheses.singles
        of_changes, of_local, unchanged = self._probabilities
        changes = of_changes.mean(1)
        explanations: dict[int | str, float] = dict(zip(singles, changes, strict=False))
        explanations[SEVERAL] = changes[len(singles) :].sum()
        explanations[ARTEFACT] = np.mean(unchanged * self._artefact_shows + of_local.sum(0))
        explanations[NONE] = np.mean(unchanged * ~self._artefact_shows)
        explanations = {key: float(self._not_misfits * share) for key, share in explanations.items()}
        explanations[SEVERAL] += 1 - self._not_misfits
        return explanations

    @property
    def ranked_parameters(self) -> list[int]:
        """Those that could have changed alone, from the least probable to the most."""
        return sorted(self._hypotheses.singles, key=self.explanations.__getitem__)

    def local_artefact(self) -> tuple[float, str]:
        """The probability that the region has an artefact of its own, and the likeliest, at its best-fitting size."""
        probabilities = self._probabilities.local.mean(1)
        if not len(probabilities):
            return 0, ""
        artefact, signature = self._local[probabilities.argmax()]
        size = self._estimates.mean(0) @ signature / max(signature @ signature, 1e-30)
        return float(probabilities.sum()), artefact.described(artefact.usual * size)

    def false_rates(self) -> np.ndarray:
        """For each parameter, the chance that it would be reported falsely. It is 1 where the interval holds 0.

        It sums the chance of a local artefact, that the parameter takes no part in the change, and the two-sided tail p
        of its posterior beyond 0. A spike can hide a small but certain change beside a large one. So the odds of taking
        no part are capped at −e p ln p, which is how Sellke, Bayarri and Berger (2001) calibrate a p value.
        """
        changes, local = self._probabilities.changes.mean(1), self._probabilities.local.mean(1).sum()
        total = max(changes.sum() + local, 1e-300)
        intervals = self.intervals
        tail = 2 * np.minimum(intervals.p_positive, 1 - intervals.p_positive)
        odds = np.e * special.entr(tail)
        takes_no_part = np.minimum(changes @ ~self._hypotheses.moved / total, odds / (1 + odds))
        is_clear = (intervals.q05 > 0) | (intervals.q95 < 0)
        return np.where(is_clear, (local / total + takes_no_part + tail).clip(0, 1), 1)

    @cached_property
    def _hypotheses(self) -> "_Hypotheses":
        return _Hypotheses.of(self._coordinates)

    @cached_property
    def _probabilities(self) -> _Probabilities:
        hypotheses = self._hypotheses
        models = [self._model(slab, _SLABS) for slab in hypotheses.covariances]
        for _, signature in self._local:
            models.append(LinearModel(self._estimates, signature[None, :, None], self._dof, np.eye(1), _LOCAL_SIZES))
        models.append(self._model(0 * hypotheses.covariances[0], {0: 1}))
        prior = [*hypotheses.prior, *[_LOCAL_PRIOR] * len(self._local), _PRIOR[NONE]]
        shares = special.softmax([model.log_evidence for model in models] + np.log(prior)[:, None], 0)
        return _Probabilities(shares[: len(hypotheses.prior)], shares[len(hypotheses.prior) : -1], shares[-1])

    def _model(self, covariance: np.ndarray, sizes: dict[float, float]) -> LinearModel:
        return LinearModel(self._estimates, self._slopes, self._dof, covariance, sizes)


@dataclass(frozen=True)
class _Hypotheses:
    """That one parameter changed, or two, or all.

    Attributes:
        singles: the parameters that can change alone. Their hypotheses come first.
        covariances, prior: of each hypothesis.
        moved: which parameters take part in each, [hypotheses, parameters].
    """

    singles: list[int]
    covariances: list[np.ndarray]
    prior: list[float]
    moved: np.ndarray

    @classmethod
    def of(cls, coordinates: Coordinates) -> "_Hypotheses":
        """Of two parameters that determine each other, the first stands for both."""
        size = coordinates.visible
        directions: dict[int, np.ndarray] = {}
        for parameter, direction in enumerate(_unit_directions(coordinates)):
            if direction.any() and all(abs(direction @ other) < _SAME_DIRECTION for other in directions.values()):
                directions[parameter] = direction
        by_kind = {
            "one": [direction[None] for direction in directions.values()],
            "two": [np.array(pair) for pair in combinations(directions.values(), 2)],
            "all": [np.eye(size)] if size > 2 else [],
        }
        changes = [change for of_kind in by_kind.values() for change in of_kind]
        prior = [_PRIOR[kind] / len(of_kind) for kind, of_kind in by_kind.items() for _ in of_kind]
        gradients = _unit_rows(coordinates.gradients[:, :size])
        moved = np.array([np.abs(change @ gradients.T).max(0) > _LEAST_MOVED for change in changes])
        return cls(list(directions), list(map(_covariance, changes)), prior, moved)


def _covariance(directions: np.ndarray) -> np.ndarray:
    """P, with the slab along each of the `directions` and the spike elsewhere."""
    return directions.T @ directions + _SPIKE**2 * np.eye(directions.shape[1])


def _unit_directions(coordinates: Coordinates) -> np.ndarray:
    return _unit_rows(coordinates.directions[:, : coordinates.visible])


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)
