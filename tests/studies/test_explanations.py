import numpy as np
import pytest
from scipy import stats

from sbi_dmri.studies.coordinates import Coordinates
from sbi_dmri.studies.evidence import Evidence
from sbi_dmri.studies.explanations import RIDGE_WIDTH, Effect


def effect_of(slopes, change, error, artefacts=None, **options):
    """Without noise, from many subjects, and with the parameters themselves as coordinates."""
    slopes = np.array(slopes, float)
    coordinates = Coordinates(np.eye(len(change)), values=np.zeros(len(change)))
    covariance = error**2 * np.eye(slopes.shape[1])
    artefacts = np.zeros((1, len(covariance))) if artefacts is None else np.array(artefacts, float)
    p_values = np.ones((len(artefacts), 1))
    return Effect(
        Evidence(slopes.mean(0) @ change, covariance, 1000, slopes, artefacts, coordinates, p_values), 1, **options
    )


def test_a_clear_change_gets_its_name_and_the_interval_of_least_squares():
    effect = effect_of([np.eye(3)], [0, 0.2, 0], 0.01)
    assert effect.explanations[1] > 0.8 and sum(effect.explanations.values()) == pytest.approx(1)
    for interval in (effect.intervals, effect.alone):
        assert [interval.q05[1], interval.q95[1]] == pytest.approx([0.2 - 0.01645, 0.2 + 0.01645], abs=0.001)
    assert (effect.false_rates() < 0.01).tolist() == [False, True, False]


def test_parameters_that_look_alike_share_the_blame_however_many_subjects_there_are():
    effect = effect_of([[[1, 1, 0], [0, 0, 1]]], [0.2, 0, 0], 1e-4)
    assert effect.explanations[0] == pytest.approx(effect.explanations[1], rel=0.01)
    assert effect.explanations["none"] < 1e-6
    assert effect.intervals.q05[0] < 0 < 0.2 < effect.intervals.q95[0] and (effect.false_rates() == 1).all()
    assert effect.alone.mean[:2] == pytest.approx([0.2, 0.2], abs=0.005) and (effect.alone.q05[:2] > 0.1).all()


@pytest.mark.parametrize("visible", [0, 0.01, 0.2])
def test_the_width_along_a_ridge_is_the_stated_one_however_little_is_visible(visible):
    interval = effect_of([[[1, 0]]], [visible, 0.5], 1e-4).intervals
    stated = stats.norm.ppf(0.95) * RIDGE_WIDTH
    assert stated < interval.q95[1] == pytest.approx(-interval.q05[1], rel=0.01) and interval.q95[1] < 1.1 * stated


def test_doubt_about_the_slope_is_not_averaged_away():
    interval = effect_of([[[slope]] for slope in np.linspace(0.5, 1.5, 60)], [0.2], 1e-4).intervals
    assert interval.q05[0] < 0.15 and interval.q95[0] > 0.28


def test_an_artefact_that_may_be_the_cause_gets_its_probability_and_keeps_zero_in_the_interval():
    effect = effect_of([np.eye(2)], [0.2, 0], 0.01, artefacts=[[0.2, 0]] * 3 + [[0, 0]] * 7)
    assert 0.25 < effect.explanations["artefact"] <= 0.3 and effect.p_value == pytest.approx(0.3)
    assert effect.intervals.q05[0] < 0 and effect.intervals.q95[0] > 0.2


def test_voxels_that_the_model_cannot_explain_are_a_change_of_no_one_parameter():
    effect = effect_of([np.eye(3)], [0, 0, 0], 0.01, p_misfits=1e-6)
    assert effect.p_value < 1e-4 and effect.explanations["several"] > 0.99 and (effect.false_rates() == 1).all()


def test_one_of_three_fractions_grows_at_the_cost_of_the_others_in_proportion():
    coordinates = Coordinates(np.array([[1.0, 0], [0, 1], [-1, -1]]), values=np.array([0.2, 0.6, 0.2]))
    assert coordinates.independent == [0, 1]
    assert coordinates.gradients @ coordinates.directions[0] == pytest.approx([0.8, -0.6, -0.2])


def test_a_small_but_certain_change_is_reported_beside_a_large_one():
    assert (effect_of([np.eye(3)], [1, 0.05, 0], 0.01).false_rates() < 0.01).tolist() == [True, True, False]
