import numpy as np
import pytest
from statsmodels.stats.multitest import fdrcorrection

from sbi_dmri.studies.significance import q_values, significant_parameters, simes


@pytest.mark.parametrize(
    "p_values", [[], [0.04], [np.nan], [0.02, 0.03, 0.9], [0.02, 0.03, np.nan], [0.02, np.nan, 0.04, 0.001, 0.5]]
)
def test_the_q_values_are_those_of_statsmodels(p_values):
    assert q_values(np.array(p_values)) == pytest.approx(fdrcorrection(np.nan_to_num(p_values, nan=1))[1])


def test_simes_p_value_is_the_least_q_value():
    p_values = np.random.default_rng(0).uniform(0, 0.3, (5, 4))
    assert simes(p_values) == pytest.approx([fdrcorrection(row)[1].min() for row in p_values])


def test_sure_parameters_carry_doubtful_ones_only_so_far():
    """The false rate of 0.08 passes beside two sure ones. That of 0.11 would too, but for its own bound."""
    assert significant_parameters(np.array([0, 0, 0.08, 0.11]), 0.05).tolist() == [True, True, True, False]
    assert not significant_parameters(np.array([0.08, 1]), 0.05).any()
    assert significant_parameters(np.array([0, 1]), 0.9).tolist() == [True, False]
