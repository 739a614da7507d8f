"""Rows that lie far from a regression through the others, even where several would mask each other."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.studies.design import RANK_TOLERANCE

# All are judgement.
MOST_OUTLIERS = 0.2  # as a share of the rows; more are a part of the cohort
FEWEST_SPARE_ROWS = 4  # beyond the columns, to measure the scatter
_PEELED_AT_ONCE = 0.5  # as a share of those that are already set aside
_ROUNDING = 1e-6  # as a share of a value


@dataclass(frozen=True)
class Fit:
    """Least squares through some of the rows.

    Attributes:
        expected: for every row, [rows, responses].
        scatter: the deviation s of the residuals, [responses].
        distances: studentised residuals, |y − expected| / (s √(1 ± h)) for the leverage h of a row that is out of the
            fit or in it; [rows, responses]. They are 0 where the fit cannot judge a row.
    """

    expected: np.ndarray
    scatter: np.ndarray
    distances: np.ndarray

    @classmethod
    def through(cls, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> "Fit":
        u, singular_values, vt = np.linalg.svd(x[rows], full_matrices=False)
        rank = np.count_nonzero(singular_values > RANK_TOLERANCE * singular_values[0])
        in_row_space = x @ vt[:rank].T
        basis = in_row_space / singular_values[:rank]
        expected = basis @ (u[:, :rank].T @ y[rows])
        scatter = np.sqrt(np.square(y - expected)[rows].sum(0) / (rows.sum() - rank))
        variances = 1 + np.where(rows, -1, 1) * np.square(basis).sum(1)
        is_estimable = np.square(in_row_space).sum(1) >= (1 - _ROUNDING) * np.square(x).sum(1)
        deviations = np.outer(np.sqrt(variances.clip(_ROUNDING)), scatter)
        is_judged = np.outer(is_estimable, scatter > _ROUNDING * np.abs(y[rows]).max(0))
        return cls(expected, scatter, np.abs(y - expected) / np.where(is_judged, deviations, np.inf))


def outliers(x: np.ndarray, y: np.ndarray, limit: float, least: np.ndarray | float = 0.0) -> tuple[np.ndarray, Fit]:
    """Which of y [rows, responses] are outliers of its regression on x [rows, columns], and the fit without their rows.

    An outlier's deleted studentised residual is beyond `limit`, and its plain residual beyond `least`. As in Rosner's
    (1983) test, the furthest rows are first peeled off, and then taken back unless they are far from those that remain.
    """
    most = min(int(MOST_OUTLIERS * len(x)), len(x) - x.shape[1] - FEWEST_SPARE_ROWS)
    if most < 1:
        return np.zeros(y.shape, bool), Fit(y, np.zeros(y.shape[1]), np.zeros(y.shape))
    is_kept = np.ones(len(x), bool)
    while (peeled := int((~is_kept).sum())) < most:
        distances = np.where(is_kept, Fit.through(is_kept, x, y).distances.max(1), -1)
        count = min(max(1, int(_PEELED_AT_ONCE * peeled)), most - peeled)
        is_kept[np.argsort(distances)[-count:]] = False
    while True:
        fit = Fit.through(is_kept, x, y)
        is_far = ~is_kept[:, None] & (fit.distances > limit) & (np.abs(y - fit.expected) > least)
        if (is_far.any(1) | is_kept).all():
            return is_far, fit
        is_kept = ~is_far.any(1)
