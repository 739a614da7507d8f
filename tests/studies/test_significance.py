import numpy as np
import pytest
from statsmodels.stats.multitest import fdrcorrection

from sbi_dmri.studies.significance import changed_regions, significant_parameters


@pytest.mark.parametrize(
    "p_values", [[], [0.04], [np.nan], [0.02, 0.03, 0.9], [0.02, 0.03, np.nan], [0.02, np.nan, 0.04, 0.001, 0.5]]
)
def test_the_changed_regions_are_those_of_statsmodels(p_values):
    assert changed_regions(np.array(p_values), 0.05).tolist() == fdrcorrection(p_values, 0.05)[0].tolist()


def test_a_significant_parameter_has_a_clear_sign_in_a_region_that_changed():
    """The false sign rate of 0.08 passes beside two sure ones. That of 0.11 would too, but for its own bound."""
    p_positive = np.array([[1, 0, 0.92, 0.11], [1, 0, 1, 0]])
    significant = significant_parameters(p_positive, np.array([True, False]), 0.05)
    assert significant.tolist() == [[True, True, True, False], [False] * 4]
