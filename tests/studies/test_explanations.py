import numpy as np
import pytest

from sbi_dmri.studies.coordinates import Coordinates
from sbi_dmri.studies.evidence import Evidence
from sbi_dmri.studies.explanations import explain


def evidence(slopes, change, error):
    """Without noise, from many subjects, and with the parameters themselves as coordinates."""
    slopes = np.array(slopes, float)
    coordinates = Coordinates(np.eye(len(change)), values=np.zeros(len(change)))
    covariance = error**2 * np.eye(slopes.shape[1])
    return Evidence(slopes.mean(0) @ change, covariance, 1000, slopes, coordinates, p_values=np.ones(1))


def test_a_clear_change_gets_its_name_and_the_interval_of_least_squares():
    effect = explain(evidence([np.eye(3)], [0, 0.2, 0], 0.01), 1)
    assert effect.explanations[1] > 0.8 and sum(effect.explanations.values()) == pytest.approx(1)
    assert [effect.q05[1], effect.q95[1]] == pytest.approx([0.2 - 0.01645, 0.2 + 0.01645], abs=0.001)


def test_parameters_that_look_alike_share_the_blame_however_many_subjects_there_are():
    effect = explain(evidence([[[1, 1, 0], [0, 0, 1]]], [0.2, 0, 0], 1e-4), 1)
    assert effect.explanations[0] == pytest.approx(effect.explanations[1], rel=0.01)
    assert effect.explanations["none"] < 1e-6
    assert effect.q05[0] < 0.02 and effect.q95[0] > 0.18


def test_doubt_about_the_slope_is_not_averaged_away():
    effect = explain(evidence([[[slope]] for slope in np.linspace(0.5, 1.5, 60)], [0.2], 1e-4), 1)
    assert effect.q05[0] < 0.15 and effect.q95[0] > 0.28


def test_one_of_three_fractions_grows_at_the_cost_of_the_others_in_proportion():
    coordinates = Coordinates(np.array([[1.0, 0], [0, 1], [-1, -1]]), values=np.array([0.2, 0.6, 0.2]))
    assert coordinates.independent == [0, 1]
    assert coordinates.gradients @ coordinates.directions[0] == pytest.approx([0.8, -0.6, -0.2])
