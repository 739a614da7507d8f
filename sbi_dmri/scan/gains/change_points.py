"""Change-point detection by penalised generalised least squares. The level of volume t is

    y_t = Σ_j s_j [t ≥ t_j] + Σ_k o_k [t = t_k] + d₁ τ_t + d₂ (τ_t² − ⟨τ²⟩) + e_t,    e ~ N(0, C):

steps, lone outliers, and a drift in the time τ, which runs from −½ to ½. Stepwise selection looks for the terms with
the least χ² + Σ penalties. So a term enters if it lies √penalty standard errors from 0, its null hypothesis.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

# Penalties, in χ². All judgement. Steps are tried at every volume, so they pay most where no series is likely to start.
_STEP_PENALTY = 36.0  # 6 standard errors
_STEP_PENALTY_AT_B0 = 18.0
_STEP_PENALTY_AT_FILE = 9.0
_OUTLIER_PENALTY = 20.0
_LINEAR_PENALTY = 20.0
_QUADRATIC_PENALTY = 9.0  # on top of the linear term's

_RIVAL_WITHIN = 4  # in χ², or 2 standard errors: another place for a step that fits about as well; judgement
_WITNESS_SHARE = 0.9  # of a step's χ²; if one outlier explains more, the step rests on that volume; judgement
_MOST_TERMS = 80  # judgement
_MOST_SWEEPS = 5  # judgement


@dataclass(frozen=True, eq=False)
class Step:
    """ln gain changes by `size` ± `error` at `volume`.

    Attributes:
        rivals: other volumes at which it would fit about as well.
        witness: the one volume that it rests on, if it does.
        weights: [volumes]; their product with the levels is the size.
    """

    volume: int
    size: float
    error: float
    rivals: tuple[int, ...]
    witness: int | None
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Course:
    """`drift` is in ln gain, [volumes], with a mean of 0; `drift_error` is that of its change from end to end."""

    steps: tuple[Step, ...]
    drift: np.ndarray
    drift_error: float

    @property
    def log_gains(self) -> np.ndarray:
        volumes = np.arange(len(self.drift))
        return self.drift + sum(step.size * (volumes >= step.volume) for step in self.steps)


def likely_starts(is_b0: np.ndarray) -> np.ndarray:
    """A series starts with its b = 0 volumes, unless the scan ends with them and does not start so."""
    references_trail = is_b0[-1] and not is_b0[0]
    changes = np.diff(is_b0.astype(int))
    return 1 + np.flatnonzero(changes == (-1 if references_trail else 1))


def term_penalties(is_b0: np.ndarray, files: Collection[int], known: Collection[int]) -> np.ndarray:
    """[terms]. `files` are the volumes at which files start, and `known` those at which a series surely does."""
    n = len(is_b0)
    steps = np.full(n, _STEP_PENALTY)
    steps[likely_starts(is_b0)] = _STEP_PENALTY_AT_B0
    steps[[1, n - 1]] = np.inf  # one volume is no series
    steps[list(files)] = _STEP_PENALTY_AT_FILE
    steps[list(known)] = -1  # always enters
    steps[0] = np.inf
    return np.concatenate([steps, np.full(n, _OUTLIER_PENALTY), [_LINEAR_PENALTY, _QUADRATIC_PENALTY]])


class StepwiseRegression:
    """Of `levels` [n] with the `covariance` C. A step or drift enters only with a standard error below `largest_error`.

    The terms, which are the columns of the design X, are numbered: t for a step at volume t, n + t for an outlier
    there, and 2n and 2n + 1 for the drift.
    """

    def __init__(self, levels: np.ndarray, covariance: np.ndarray, largest_error: float) -> None:
        n = self._n = len(levels)
        self._outliers = slice(n, 2 * n)
        self._linear = 2 * n
        self._quadratic = 2 * n + 1
        time = np.linspace(-0.5, 0.5, n)
        self._drifts = np.column_stack([time, time**2 - np.mean(time**2)])
        precision = np.linalg.inv(covariance)
        self._weighted = self._project(precision)  # XᵀC⁻¹, [terms, volumes]
        self._scores = self._weighted @ levels  # XᵀC⁻¹y
        of_steps = np.triu(self._weighted[:n]).sum(1)
        of_drifts = (self._weighted[self._linear :] * self._drifts.T).sum(1)
        self._information = np.concatenate([of_steps, np.diag(precision), of_drifts])  # the diagonal of XᵀC⁻¹X
        self._least_information = np.full(len(self._scores), largest_error**-2.0)
        self._least_information[self._outliers] = 1

    def select(self, penalties: np.ndarray) -> list[int]:
        """The better of two searches: from no terms, and from a drift, which a staircase of steps could mimic."""
        candidates = [self._search(start, penalties) for start in ([], [self._linear])]
        return min(candidates, key=lambda terms: self._objective(terms, penalties))

    def course(self, terms: list[int], boundaries: Collection[int]) -> Course:
        """The steps and drift among `terms`. A step at one of the known `boundaries` of series has no rivals."""
        sizes, covariance, _ = self._solve(terms)
        errors = np.sqrt(np.diag(covariance).clip(0))
        estimators = covariance @ self._weighted[terms]
        steps = []
        drift = np.zeros(self._n)
        drift_error = 0.0
        for term, size, error, weights in zip(terms, sizes.tolist(), errors.tolist(), estimators, strict=True):
            if term >= self._linear:
                drift += size * self._drifts[:, term - self._linear]
                drift_error = drift_error or error
            elif term < self._n:
                rivals, witness = self._alternatives(term, terms)
                steps.append(Step(term, size, error, () if term in boundaries else rivals, witness, weights))
        return Course(tuple(steps), drift, drift_error)

    def _alternatives(self, step: int, terms: list[int]) -> tuple[tuple[int, ...], int | None]:
        """What could take the place of one `step`: steps at other volumes, and an outlier."""
        reductions = self._reductions([term for term in terms if term != step])
        places = np.flatnonzero(reductions[: self._n] > reductions[step] - _RIVAL_WITHIN)
        rivals = tuple(places[places != step].tolist())
        of_outliers = reductions[self._outliers]
        rests_on_one = of_outliers.max() > _WITNESS_SHARE * reductions[step]
        return rivals, int(of_outliers.argmax()) if rests_on_one else None

    def _search(self, start: list[int], penalties: np.ndarray) -> list[int]:
        """Add terms while that pays, then let each give way to a better one or to none; until nothing changes."""
        terms = list(start)
        for _ in range(_MOST_SWEEPS):
            before = set(terms)
            while len(terms) < _MOST_TERMS and (addition := self._best_addition(terms, penalties)) is not None:
                terms.append(addition)
            for term in list(terms):
                terms.remove(term)
                if (replacement := self._best_addition(terms, penalties)) is not None:
                    terms.append(replacement)
            if set(terms) == before:
                break
        return sorted(terms)

    def _best_addition(self, terms: list[int], penalties: np.ndarray) -> int | None:
        improvements = self._reductions(terms) - penalties
        improvements[terms] = -np.inf
        if self._linear not in terms:
            improvements[self._quadratic] -= _LINEAR_PENALTY
        return int(improvements.argmax()) if improvements.max() > 0 else None

    def _objective(self, terms: list[int], penalties: np.ndarray) -> float:
        """χ² + Σ penalties, up to a constant."""
        sizes, _, _ = self._solve(terms)
        return float(penalties[terms].sum() - sizes @ self._scores[terms])

    def _reductions(self, terms: list[int]) -> np.ndarray:
        """What each further term would take off χ², [all terms]; −∞ if the data cannot tell its size."""
        sizes, covariance, cross = self._solve(terms)
        information = self._information - (cross @ covariance * cross).sum(1)
        reductions = (self._scores - cross @ sizes) ** 2 / information.clip(1)
        return np.where(information > self._least_information, reductions, -np.inf)

    def _solve(self, terms: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sizes of `terms`, their covariance, and their columns of XᵀC⁻¹X."""
        cross = self._project(self._weighted[terms].T)
        covariance = np.linalg.inv(cross[terms] + 1e-6 * np.eye(len(terms)))
        return covariance @ self._scores[terms], covariance, cross

    def _project(self, columns: np.ndarray) -> np.ndarray:
        """Xᵀ times `columns` [volumes, k]. For the steps, that is a sum from each volume to the end."""
        return np.concatenate([np.cumsum(columns[::-1], 0)[::-1], columns, self._drifts.T @ columns])
