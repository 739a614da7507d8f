import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sbi_dmri.studies.comparisons import plan_comparisons


def planned(subjects, protocols=None, **columns):
    design = pd.DataFrame({"Intercept": 1, **columns}, dtype=float)
    protocols = np.zeros(len(subjects), int) if protocols is None else protocols.astype(int)
    return dict(zip(columns, plan_comparisons(design, subjects, protocols), strict=True))


def visits(counts):
    """Each scan's subject and the number of its visit."""
    return np.repeat(np.arange(len(counts)), counts), np.concatenate([np.arange(count) for count in counts])


def within(plan):
    return [term for term, comparison in plan.items() if comparison.within_subjects]


def test_two_sessions_give_the_paired_t_test_of_those_who_came_back():
    subjects, visit = visits([1] * 8 + [2] * 12)
    y = subjects + np.random.default_rng(0).normal(size=len(subjects))
    contrast = planned(subjects, session=visit)["session"].contrast
    estimate, covariance = contrast.of(y[:, None])
    paired = stats.ttest_rel(y[9::2], y[8::2])
    assert [estimate[0] / covariance[0, 0] ** 0.5, contrast.dof] == pytest.approx([paired.statistic, paired.df])


@pytest.mark.parametrize("with_upgrade", [False, True])
def test_terms_of_time_are_those_of_least_squares_with_a_dummy_for_each_subject(with_upgrade):
    subjects, visit = visits([1, 2, 3, 3, 3] * 8)
    group, upgraded = subjects % 2, with_upgrade & (visit + subjects % 3 > 2) & (subjects < 12)
    of_time = {"second": visit == 1, "third": visit == 2}
    of_time |= {f"group:{name}": group * column for name, column in of_time.items()}
    plan = planned(subjects, upgraded, group=group, **of_time)
    assert within(plan) == list(of_time) and all(comparison.within_protocols for comparison in plan.values())
    y = subjects + np.random.default_rng(0).normal(size=len(subjects))
    dummies = np.column_stack([*of_time.values(), upgraded, subjects[:, None] == np.unique(subjects)])
    assert [plan[term].contrast.weights @ y for term in of_time] == pytest.approx(np.linalg.lstsq(dummies, y)[0][:4])


def test_a_cohort_effect_is_not_ageing():
    subjects, visit = visits([1, 2, 2] * 10)
    first_age, years = 20 + 2 * subjects, 2 * visit
    y = -0.001 * first_age + 0.0003 * years
    age = planned(subjects, age=first_age + years)["age"]
    assert [age.contrast.weights @ y, age.span] == pytest.approx([0.0003, 2])
    both = planned(subjects, first_age=first_age, years=years)
    assert [comparison.contrast.weights @ y for comparison in both.values()] == pytest.approx([-0.001, 0.0003])


@pytest.mark.parametrize("is_flipped", [False, True])
@pytest.mark.parametrize("patient_visits", [1, 2])
def test_a_few_converters_leave_a_diagnosis_between_subjects(is_flipped, patient_visits):
    subjects, visit = visits([2] * 20 + [patient_visits] * 20)
    is_ill = (subjects >= 20) | ((subjects < 4) & (visit == 1))
    assert within(planned(subjects, diagnosis=is_ill ^ is_flipped, session=visit)) == ["session"]


@pytest.mark.parametrize(("rescanned", "years"), [(5, 0), (5, 2), (40, 0.02)])
def test_age_stays_between_subjects_with_few_rescans_or_prompt_ones(rescanned, years):
    subjects, visit = visits([2] * rescanned + [1] * (40 - rescanned))

    assert not within(planned(subjects, age=20 + subjects + years * visit))


def test_a_scanner_that_changes_for_all_leaves_time_within_subjects_but_across_protocols():
    subjects, visit = visits([1, 2, 2] * 6)
    session = planned(subjects, visit, session=visit)["session"]
    assert session.within_subjects and not session.within_protocols
