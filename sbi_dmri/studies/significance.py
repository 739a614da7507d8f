"""Tests of the hypothesis that a region did not change, and false discovery rates over all regions."""

import numpy as np
from scipy import special, stats

# How a region's level is split between its tests; judgement. Those of single parameters need the fewest subjects.
_SHARE_OF_T_TESTS = 0.8
_SHARE_OF_HOTELLING = 0.17
SHARE_OF_MISFITS = 0.03
# A bound on the mean would let sure parameters carry doubtful ones along, so each has this bound too; judgement.
_MOST_TIMES_FDR = 2


def t_tests(estimates: np.ndarray, variances: np.ndarray, dof: float) -> np.ndarray:
    """The two-sided p value of each estimate, if its mean is 0."""
    return special.fdtrc(1, dof, estimates**2 / variances.clip(1e-30))


def simes(p_values: np.ndarray) -> np.ndarray:
    """min_k n p_(k) / k over the last axis: the p value of the hypothesis that all n nulls are true."""
    count = p_values.shape[-1]
    return (np.sort(p_values) * count / np.arange(1, count + 1)).min(-1)


def signal_p_value(t_test_p_values: np.ndarray, white_estimates: np.ndarray, dof: float) -> float:
    """Of the hypothesis that a region's signal differs only by artefacts. The arrays have a row for each draw.

    Simes' test looks for a change in one parameter. Hotelling's T² test looks for any change: without one, the mean
    square of the whitened estimate has an F distribution. They are joined by a weighted Bonferroni correction. The mean
    over the draws is a posterior predictive p value, which is large wherever an artefact may be the cause.
    """
    hotelling = special.fdtrc(white_estimates.shape[1], dof, np.square(white_estimates).mean(1))
    joined = np.minimum(simes(t_test_p_values) / _SHARE_OF_T_TESTS, hotelling / _SHARE_OF_HOTELLING)
    return float(joined.clip(max=1).mean())


def q_values(p_values: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg's procedure. A p value that is NaN counts as a test that found nothing."""
    return stats.false_discovery_control(np.nan_to_num(p_values, nan=1))


def significant_parameters(false_rates: np.ndarray, fdr: float) -> np.ndarray:
    """Which to report, from the probability that each report would be false.

    On a ridge, a parameter's doubt never vanishes, so no p value of its own could survive many regions. Parameters are
    instead taken in the order of their false rates, while the mean of those is within `fdr` (Stephens 2017).
    """
    ordered = np.sort(false_rates.ravel())
    running_mean = np.cumsum(ordered) / np.arange(1, len(ordered) + 1)
    accepted = ordered[(running_mean <= fdr) & (ordered <= _MOST_TIMES_FDR * fdr) & (ordered < 1)]
    return false_rates <= accepted.max(initial=-1)
