"""Which columns of a design follow subjects through their repeated sessions, as time does."""

from dataclasses import dataclass

import numpy as np

# All are judgement.
_LEAST_VARIATION = 0.01  # within subjects, as a share of the column's deviation; less is an age at a retest
_LEAST_OF_RESCANNED = 0.5  # the share in whom a column of time changes; a diagnosis changes in fewer
_LEAST_FOLLOWED_UP = 0.25  # the share of all subjects in whom it changes; with fewer, the cohort is cross-sectional


@dataclass(frozen=True)
class Course:
    """How one column behaves within subjects.

    Attributes:
        changing: the number of subjects in whom it changes.
        deviation: about each subject's mean, in those subjects.
        is_time: whether it changes in most of the subjects who were rescanned.
        is_longitudinal: whether, besides, enough of the cohort was rescanned to estimate it within subjects.
    """

    changing: int
    deviation: float
    is_time: bool
    is_longitudinal: bool

    @classmethod
    def of(cls, column: np.ndarray, subjects: np.ndarray) -> "Course":
        _, first, subject_of, sessions = np.unique(subjects, return_index=True, return_inverse=True, return_counts=True)
        changes = np.bincount(subject_of, column != column[first][subject_of]) > 0
        if not changes.any():
            return cls(0, 0.0, False, False)
        deviation = float((column - subject_means(column[:, None], subjects)[:, 0])[changes[subject_of]].std())
        if deviation < _LEAST_VARIATION * column.std():
            return cls(0, 0.0, False, False)
        changing = int(changes.sum())
        is_time = _share_changing(changing, column[first][~changes & (sessions > 1)]) > _LEAST_OF_RESCANNED
        is_followed_up = _share_changing(changing, column[first][~changes]) >= _LEAST_FOLLOWED_UP
        return cls(changing, deviation, is_time, is_time and is_followed_up)


def subject_means(x: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """For each row of x [scans, columns], the mean of its subject's rows."""
    _, subject_of, sessions = np.unique(subjects, return_inverse=True, return_counts=True)
    sums = np.zeros((len(sessions), x.shape[1]))
    np.add.at(sums, subject_of, x)
    return (sums / sessions[:, None])[subject_of]


def with_subject_means(x: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """x, and then the subjects' means of each of its columns that changes within them.

    In y_si = x_si β + x̄_s γ + error, the estimate of β is that of a regression with an intercept for each subject
    (Mundlak 1978). So neither differences between cohorts nor who drops out can pass for a change.
    """
    changes = [Course.of(column, subjects).changing > 0 for column in x.T]
    return np.column_stack([x, subject_means(x[:, changes], subjects)])


def _share_changing(changing: int, steady_values: np.ndarray) -> float:
    """Those who stay at the commonest value do not count: they are the controls of `group:session`, or left early."""
    at_commonest = np.unique(steady_values, return_counts=True)[1].max(initial=0)
    return float(changing / (changing + len(steady_values) - at_commonest))
