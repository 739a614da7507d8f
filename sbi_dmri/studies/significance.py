"""Tests of the hypothesis that a region did not change, and false discovery rates over all regions."""

import numpy as np
from scipy import special, stats

# How a region's level is split between its two tests; judgement. Those of single parameters need fewer subjects.
_SHARE_OF_T_TESTS = 0.8
_SHARE_OF_HOTELLING = 0.2
# A bound on the mean would let sure parameters carry doubtful ones along, so each has these bounds too; judgement.
_MOST_FALSE_SIGN_RATE = 0.25
_MOST_TIMES_FDR = 2


def t_tests(estimates: np.ndarray, variances: np.ndarray, dof: float) -> np.ndarray:
    """The two-sided p value of each estimate, if its mean is 0."""
    return special.fdtrc(1, dof, estimates**2 / variances.clip(1e-30))


def region_p_value(t_test_p_values: np.ndarray, white_estimate: np.ndarray, dof: float) -> float:
    """Of the hypothesis that nothing changed: two tests, joined by a weighted Bonferroni correction.

    Simes' test, min_k n p_(k) / k over the n ordered t-tests, looks for a change in one parameter. Hotelling's T² test
    looks for any change: without one, the mean square of the whitened estimate has an F distribution.
    """
    ordered = np.sort(t_test_p_values)
    simes = (ordered * len(ordered) / np.arange(1, len(ordered) + 1)).min()
    size = len(white_estimate)
    hotelling = special.fdtrc(size, dof, white_estimate @ white_estimate / size)
    return float(min(simes / _SHARE_OF_T_TESTS, hotelling / _SHARE_OF_HOTELLING, 1))


def changed_regions(p_values: np.ndarray, fdr: float) -> np.ndarray:
    """By Benjamini and Hochberg's procedure. A p value that is NaN counts as a test that found nothing."""
    return stats.false_discovery_control(np.nan_to_num(p_values, nan=1)) <= fdr


def significant_parameters(p_positive: np.ndarray, changed: np.ndarray, fdr: float) -> np.ndarray:
    """[regions, parameters], from the probability that each effect is above 0, and which regions have `changed`.

    On a ridge, a parameter's doubt never vanishes, so no p value of its own could survive many regions. Parameters are
    instead taken in the order of their local false sign rates, while the mean of those is within `fdr` (Stephens 2017).
    """
    false_sign_rates = np.where(changed[:, None], np.minimum(p_positive, 1 - p_positive), 1)
    ordered = np.sort(false_sign_rates.ravel())
    running_mean = np.cumsum(ordered) / np.arange(1, len(ordered) + 1)
    accepted = ordered[(running_mean <= fdr) & (ordered <= min(_MOST_TIMES_FDR * fdr, _MOST_FALSE_SIGN_RATE))]
    return false_sign_rates <= accepted.max(initial=-1)
