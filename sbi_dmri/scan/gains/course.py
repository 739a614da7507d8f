"""The course of the gain through one echo time, as steps and a drift."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.levels import Levels, SteadyLevels

LEAST_CHANGE = 0.01  # in ln gain; a smaller step or drift is left alone
# A dark stretch of no more volumes than this is lost signal, and not a series. At an end, one step explains it.
_LONGEST_DROPOUT, _LONGEST_AT_AN_END = 12, 5
# What a term must take off χ². Steps are tried at every volume, and so cost more where no series is likely to start.
_STEP, _STEP_AT_B0, _STEP_AT_FILE, _DRIFT, _CURVE, _OUTLIER = 36.0, 18.0, 9.0, 20.0, 9.0, 20.0
_MOST_TERMS = 80
_LARGEST_ERROR = 0.05  # of a step or drift that is worth taking off


@dataclass(frozen=True, eq=False)
class Step:
    """ln gain changes by `size` ± `error` at `volume`, or for all that the data say, at its `rivals`.

    Attributes:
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
        return self.drift + sum(step.size * (np.arange(len(self.drift)) >= step.volume) for step in self.steps)


def likely_starts(is_b0: np.ndarray) -> np.ndarray:
    """A series starts with its b = 0 volumes, unless the scan ends with them and does not start so."""
    return 1 + np.flatnonzero(np.diff(is_b0.astype(int)) == (-1 if is_b0[-1] and not is_b0[0] else 1))


def find_course(
    levels: Levels, protocol: Protocol, files: Collection[int] = (), known: Collection[int] = (), ratio: bool = False
) -> Course:
    """Generalised least squares of y_t = steady levels + Σ_j s_j [t ≥ t_j] + d₁ t + d₂ t² + lone outliers.

    The terms minimise χ² plus their costs, in turn with the steady levels' covariance.
    `files` are the volumes at which files start, and `known` those at which a series surely does.
    In a `ratio` of two regions' levels, a dropout may have either sign.
    """
    course, lost = _search(levels, protocol, files, known, ratio)
    # A dip is never quite level, and may take in sound references beside it. Either is paid back by a false step.
    for dark in (lost & ~protocol.is_b0, lost)[: 1 + bool(lost[protocol.is_b0].any())]:
        if course.steps and dark.any() and not dark[protocol.is_b0].all():
            simpler = _search(levels.without(dark), protocol, files, known, ratio)[0]
            course = simpler if len(simpler.steps) < len(course.steps) else course
    return course


def _search(
    levels: Levels, protocol: Protocol, files: Collection[int], known: Collection[int], ratio: bool
) -> tuple[Course, np.ndarray]:
    """With the volumes that were taken for dropouts."""
    n, steady = len(protocol), SteadyLevels(protocol, levels.scatter)
    costs = np.concatenate([np.full(n, _STEP), np.full(n, _OUTLIER), [_DRIFT, _CURVE]])
    costs[likely_starts(protocol.is_b0)] = _STEP_AT_B0
    costs[[1, n - 1]] = np.inf  # one volume is no series
    costs[list(files)], costs[list(known)], costs[0] = _STEP_AT_FILE, -1, np.inf
    log_gains = np.zeros(n)
    for attempt in range(4):
        covariance = steady.covariance(levels.values - log_gains, first_guess=attempt == 0)
        regression = _Regression(np.nan_to_num(levels.values), covariance, 1 if attempt == 0 else _LARGEST_ERROR)
        # A fault inflates the first covariance, which would hide it from the full costs.
        eased = costs / 3 if attempt == 0 else costs
        terms = min(
            (regression.search(start, eased) for start in ([], [2 * n])), key=lambda x: regression.cost(x, eased)
        )
        course, before = regression.course(terms, costs), log_gains
        log_gains = course.log_gains
        if np.abs(log_gains - before).max() < 1e-3 and (attempt or not log_gains.any()):
            break
    return _without_trifles(course, protocol, {*files, *known}, ratio)


def _without_trifles(
    course: Course, protocol: Protocol, boundaries: set[int], either_sign: bool
) -> tuple[Course, np.ndarray]:
    """Without short dips, which are dropouts, and changes that are too small to matter; and the dips, [volumes]."""
    steps, n = list(course.steps), len(protocol)
    edges = [0, *(step.volume for step in steps), n]
    heights = np.cumsum([0, *(step.size for step in steps)])
    short = [
        end - start <= min(_LONGEST_DROPOUT if start > 0 and end < n else _LONGEST_AT_AN_END, n / 4)
        and not protocol.is_b0[start:end].all()
        and not {start, end} <= boundaries | {0, n}
        for start, end in pairwise(edges)
    ]
    series, kept = [i for i, is_short in enumerate(short) if not is_short], []
    for i in range(len(short)):
        neighbours = [j for j in series if j < i][-1:] + [j for j in series if j > i][:1]
        if not (short[i] and neighbours and (either_sign or heights[i] < heights[neighbours].min())):
            kept.append(i)
    merged = []
    for previous, i in pairwise(kept):
        step, size = steps[i - 1], float(heights[i] - heights[previous])
        if abs(size) >= (LEAST_CHANGE if i == previous + 1 else max(LEAST_CHANGE, 6 * step.error)) or (
            step.volume in boundaries
        ):
            merged.append(replace(step, size=size, weights=np.sum([s.weights for s in steps[previous:i]], 0)))
    dips = np.repeat([i not in kept for i in range(len(short))], np.diff(edges))
    return Course(tuple(merged), course.drift * (np.ptp(course.drift) >= LEAST_CHANGE), course.drift_error), dips


class _Regression:
    """Terms are numbered: t for a step at volume t, n + t for an outlier there, and 2n and 2n + 1 for the drift."""

    def __init__(self, levels: np.ndarray, covariance: np.ndarray, largest_error: float) -> None:
        self._largest_error = largest_error
        n = self._n = len(levels)
        time = np.linspace(-0.5, 0.5, n)
        self._drifts = np.column_stack([time, time**2 - np.mean(time**2)])
        precision = np.linalg.inv(covariance)
        self._weighted = self._products(precision)  # Xᵀ C⁻¹, [terms, volumes]
        self._scores = self._weighted @ levels
        of_drifts = (self._weighted[2 * n :] * self._drifts.T).sum(1)
        self._norms = np.concatenate([np.triu(self._weighted[:n]).sum(1), np.diag(precision), of_drifts])

    def _products(self, columns: np.ndarray) -> np.ndarray:
        """Xᵀ times `columns` [volumes, k]."""
        return np.concatenate([np.cumsum(columns[::-1], 0)[::-1], columns, self._drifts.T @ columns])

    def _solve(self, terms: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' sizes and covariance, and their products with all terms."""
        products = self._products(self._weighted[terms].T)
        covariance = np.linalg.inv(products[terms] + 1e-6 * np.eye(len(terms)))
        return covariance @ self._scores[terms], covariance, products

    def _benefits(self, terms: list[int]) -> np.ndarray:
        """What each further term would take off χ²; −∞ if the data cannot tell its size."""
        sizes, covariance, products = self._solve(terms)
        norms = self._norms - (products @ covariance * products).sum(1)
        visible = norms > np.where(np.arange(len(norms)) // self._n == 1, 1, self._largest_error**-2)
        return np.where(visible, (self._scores - products @ sizes) ** 2 / norms.clip(1), -np.inf)

    def cost(self, terms: list[int], costs: np.ndarray) -> float:
        return float(costs[terms].sum() - self._solve(terms)[0] @ self._scores[terms])

    def search(self, terms: list[int], costs: np.ndarray) -> list[int]:
        """Add terms while that pays, then let each give way to a better one or to none; until nothing changes."""
        terms, linear = list(terms), 2 * self._n

        def best(others: list[int]) -> list[int]:
            profits = self._benefits(others) - costs
            profits[others] = -np.inf
            profits[linear + 1] -= 0 if linear in others else _DRIFT
            return [int(profits.argmax())] if profits.max() > 0 else []

        for _ in range(5):
            before = set(terms)
            while len(terms) < _MOST_TERMS and (addition := best(terms)):
                terms += addition
            for term in list(terms):
                terms.remove(term)
                terms += best(terms)
            if set(terms) == before:
                break
        return sorted(terms)

    def course(self, terms: list[int], costs: np.ndarray) -> Course:
        n, (sizes, covariance, _) = self._n, self._solve(terms)
        errors, steps, drift, drift_error = np.sqrt(np.diag(covariance).clip(0)), [], np.zeros(n), 0.0
        filters = covariance @ self._weighted[terms]
        for term, size, error, weights in zip(terms, sizes.tolist(), errors.tolist(), filters, strict=True):
            if term >= 2 * n:
                drift, drift_error = drift + size * self._drifts[:, term - 2 * n], drift_error or error
            elif term < n:
                benefits = self._benefits([other for other in terms if other != term])
                alike = benefits > max(benefits[term] - 4, _STEP_AT_FILE)
                rivals = [t for t in np.flatnonzero(alike[:n]).tolist() if t != term and costs[term] > _STEP_AT_FILE]
                witness = int(benefits[n : 2 * n].argmax())
                lone = benefits[n + witness] > 0.9 * benefits[term]
                steps.append(Step(term, size, error, tuple(rivals), witness if lone else None, weights))
        return Course(tuple(steps), drift, drift_error)
