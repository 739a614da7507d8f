"""The generalised extreme Studentized deviate (ESD) test (Rosner 1983), on leave-one-out residuals.

The null hypothesis is that each sample departs from what the other volumes predict by Gaussian noise alone.
"""

import numpy as np
from scipy import special

from sbi_dmri.scan.interpolation import Group
from sbi_dmri.scan.signal import blocks

FALSE_ALARMS = 1e-3  # the one-sided level of each kind of test over a whole scan, shared out by Bonferroni's rule

# A row's variance is floored by the typical one of all rows, which counts as further degrees of freedom. Judgement.
_SHARED_DOF = 8
_SHARED_DOF_OF_REFERENCES = 24  # they hold no angular detail, so rows differ less
_SCREEN = 0.7  # of the critical value; a row whose residuals are all smaller is not tested; judgement


def standardised_residuals(group: Group) -> np.ndarray:
    """The matrix that takes rows of samples S to (PS)_i / √P_ii, which have the variance of the noise."""
    return group.precision / np.sqrt(np.diag(group.precision))


def outlying(values: np.ndarray, group: Group, least_variance: np.ndarray, tests: int, most: int) -> np.ndarray:
    """Which `values` [rows, volumes] are outliers, up to `most` in a row, at the level FALSE_ALARMS / `tests`.

    The worst are removed one by one, and all up to the last significant one count. `least_variance` is [rows].
    """
    shared_dof = _SHARED_DOF_OF_REFERENCES if group.is_reference else _SHARED_DOF
    critical = -special.stdtrit(max(group.dof - most, 0) + shared_dof, FALSE_ALARMS / tests)
    largest = np.abs(values @ standardised_residuals(group)).max(1, initial=0)
    candidates = np.flatnonzero(largest > _SCREEN * critical * np.sqrt(least_variance))
    marked = np.zeros(values.shape, bool)
    for rows in blocks(candidates, 256):
        removed, residuals, variances = group.peel(values[rows], most)
        significant = residuals**2 > critical**2 * np.maximum(variances, least_variance[rows, None])
        marked[rows[:, None], removed] = np.logical_or.accumulate(significant[:, ::-1], 1)[:, ::-1]
    return marked
