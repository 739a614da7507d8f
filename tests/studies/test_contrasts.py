import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from sbi_dmri.studies.contrasts import contrasts


def test_independent_scans_give_least_squares_with_the_hc2_errors_of_statsmodels():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(25), np.arange(25) < 8, rng.uniform(20, 80, 25)])
    y = rng.normal(size=25) * (1 + 2 * x[:, 1])
    theirs = sm.OLS(y, x).fit(cov_type="HC2")
    for term, contrast in enumerate(contrasts(x, np.arange(25), 2), 1):
        estimate, covariance = contrast.of(y[:, None])
        assert [estimate[0], covariance[0, 0] ** 0.5] == pytest.approx([theirs.params[term], theirs.bse[term]])


def test_two_equal_groups_have_the_degrees_of_freedom_of_a_t_test():
    (contrast,) = contrasts(np.column_stack([np.ones(20), np.arange(20) < 10]), np.arange(20), 1)
    assert contrast.dof == pytest.approx(18)


def test_repeated_sessions_are_not_more_subjects():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(12), [1, 2, 5] * 4)
    x = np.column_stack([np.ones(len(subjects)), subjects < 6, rng.normal(size=len(subjects))])
    y = rng.normal(size=(12, 4000))[subjects] + 0.3 * rng.normal(size=(len(subjects), 4000))

    def false_alarms(clusters):
        contrast = contrasts(x, clusters, 2)[0]
        estimate, covariance = contrast.of(y)
        return np.mean(np.abs(estimate) > stats.t.ppf(0.95, contrast.dof) * np.sqrt(covariance.diagonal()))

    assert false_alarms(subjects) == pytest.approx(0.1, abs=0.02)
    assert false_alarms(np.arange(len(subjects))) > 0.25


def test_a_term_that_other_columns_determine_has_no_contrast():
    group = np.arange(10) < 5
    x = np.column_stack([np.ones(10), group, np.arange(10) ** 2, ~group])
    assert [contrast is None for contrast in contrasts(x, np.arange(10), 2)] == [True, False]


def test_a_comparison_that_rests_on_one_subject_has_no_contrast():
    group, protocol = np.arange(20) >= 9, np.arange(20) >= 10
    assert contrasts(np.column_stack([np.ones(20), group, protocol]), np.arange(20), 1) == [None]
