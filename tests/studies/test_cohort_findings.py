"""What a study says of time, of subjects who dominate, and of what else goes with a term."""

import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest

from sbi_dmri.studies.comparisons import plan_regions
from sbi_dmri.studies.effects import Effects
from sbi_dmri.studies.findings import study_findings
from sbi_dmri.studies.influence import odd_values
from sbi_dmri.studies.scans import ScanRegions
from sbi_dmri.studies.sources import Loaded, Source
from support.margins import share_margin

GROUP = np.arange(40) % 2
AGES = np.linspace(25, 76, 40).round()


def tissue(scans=40, regions=6):
    """[scans, regions, parameters]. The variation is bounded, so that no value strays by chance."""
    return 0.5 + 0.02 * np.random.default_rng(0).uniform(-1, 1, (scans, regions, 3))


def found(means, columns, subjects=None, *, sizes=100, kept=1, error=0.003, snrs=30, protocols=0, **attrs):
    """The findings by their codes. A scan lacks a region whose `means` are NaN."""
    count, regions, parameters = means.shape
    subjects = np.arange(count) if subjects is None else subjects
    sizes = np.broadcast_to(sizes, (count, regions))
    voxels, snrs, errors = sizes * kept, np.broadcast_to(snrs, count), np.broadcast_to(error, count)
    scans, sources = [], []
    for row, subject in enumerate(subjects):
        labels = np.flatnonzero(np.isfinite(means[row, :, 0]))
        arrays = dict.fromkeys((field.name for field in fields(ScanRegions)), np.zeros(len(labels))) | {
            "sensitivities": np.ones(1),
            "places": {label: place for place, label in enumerate(labels.tolist())},
            "means": means[row, labels],
            "covariances": np.tile(errors[row] ** 2 * np.eye(parameters), (len(labels), 1, 1)),
            "sizes": sizes[row, labels],
            "voxels": voxels[row, labels],
        }
        scans.append(ScanRegions(**arrays))
        sources.append(Source((str(subject), str(row)), f"scan{row}", {}, float(snrs[row])))
    names = {label: f"region{label}" for label in range(regions)}
    loaded = Loaded(sources, scans, np.broadcast_to(protocols, count), names, list("abcdef"[:parameters]))
    design = pd.DataFrame({"Intercept": 1, **columns}, dtype=float)
    design.attrs = attrs
    effects = Effects(*plan_regions(scans, design, subjects, loaded.protocols))
    findings = list(study_findings(loaded, {}, design, effects))
    json.dumps([finding.record() for finding in findings], allow_nan=False)
    return {finding.code: finding for finding in findings}


def strays(findings):
    return {(stray["scan"], stray["region"]) for stray in findings["stray_values"].figures["strays"]}


@pytest.mark.parametrize("means", [tissue(), np.full((40, 6, 3), 0.5), tissue(4), tissue(7)])
def test_nothing_is_said_of_a_sound_study(means):
    assert not found(means, {"group": GROUP[: len(means)]})


def test_a_note_says_what_was_estimated_within_subjects_and_a_warning_where_it_was_not():
    subjects, session = np.arange(40) // 2, {"session[T.2]": GROUP}
    (finding,) = found(tissue(), session, subjects).values()
    assert (finding.severity, finding.figures) == ("note", {"subjects": {"session[T.2]": 20}})
    assert "different ones" in found(tissue(), session)["time_between_subjects"].message
    two_return = np.where(subjects < 2, subjects, np.arange(40))
    assert "only 2" in found(tissue(), session, two_return)["time_between_subjects"].message
    assert "in step" in found(tissue(), session | {"age": subjects + GROUP}, subjects)["time_between_subjects"].message
    means = tissue()
    means[subjects % 2 == GROUP, 3] = np.nan
    assert found(means, session, subjects)["time_between_subjects"].figures["regions"] == ["region3"]


@pytest.mark.parametrize("rows", [[3], [3, 5], [0, 1, 2, 3, 5, 7]])
def test_strays_are_named_and_do_not_mask_each_other(rows):
    means = tissue()
    means[:, 2, 1] += 0.3 * GROUP + 0.3 * (np.arange(40) > 25)
    means[rows, 2, 1] -= 0.25
    findings = found(means, {"group": GROUP}, protocols=(np.arange(40) > 25).astype(int))
    assert strays(findings) == {(f"scan{row}", "region2") for row in rows}


def test_a_value_that_is_as_uncertain_as_it_is_far_is_no_stray():
    means = tissue()
    means[3, 2, 1] += 0.25
    assert not found(means, {"group": GROUP}, error=np.where(np.arange(40) == 3, 0.1, 0.003))


def test_a_stray_change_is_named_though_subjects_differ_by_more():
    subjects = np.arange(40) // 2
    means = tissue() / 10 + 0.01 * subjects[:, None, None]
    means[7, 1, 0] += 0.08
    assert strays(found(means, {"session": GROUP}, subjects)) == {("scan7", "region1")}


@pytest.mark.parametrize("code", [999, -999, -9, 99, 0, 540])
@pytest.mark.parametrize("rows", [[4], [4, 9, 11]])
def test_a_code_among_the_ages_is_named(code, rows):
    ages = AGES.copy()
    ages[rows] = code
    finding = found(tissue(), {"group": GROUP, "age": ages, "group:age": GROUP * ages})["covariate_outliers"]
    assert finding.figures == {"term": "age", "values": {f"sub-{row}": code for row in rows}}


def test_a_code_is_found_behind_a_transform_but_not_among_the_levels_of_a_factor():
    ages, sites = np.where(np.arange(40) == 4, 99, AGES), np.array([1, 2, 3, 99])[np.arange(40) % 4]
    columns = {"center(age)": ages - ages.mean()} | {f"C(site)[T.{site}]": sites == site for site in (2, 3, 99)}
    finding = found(tissue(), columns, covariates={"age": ages.tolist(), "site": sites.tolist()})["covariate_outliers"]
    assert finding.figures == {"term": "age", "values": {"sub-4": 99}}


def test_a_paired_formula_puts_even_a_diagnosis_within_subjects():
    subjects = np.arange(40) // 2
    columns = {"diagnosis": (subjects >= 12) | ((subjects < 4) & (GROUP == 1))}
    assert not found(tissue(), columns, subjects)
    assert list(found(tissue(), columns, subjects, is_paired=True)) == ["within_subjects"]


def test_ordinary_covariates_are_seldom_named():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(50):
        is_patient = np.arange(40) >= 6
        columns = {
            "patient": is_patient,
            "dose": is_patient * rng.uniform(200, 400, 40),
            "duration": GROUP * rng.gamma(2, 3, 40),
            "load": rng.lognormal(0, 0.8, 40),
            "score": rng.poisson(2, 40),
        }
        design = pd.DataFrame({"Intercept": 1, **columns}, dtype=float)
        alarms.append(any(odd_values(design, term, np.arange(40)).any() for term in columns))
    assert np.mean(alarms) < 0.05 + share_margin(0.05, len(alarms))


def test_a_region_that_shrinks_is_named_and_a_larger_head_is_told_once():
    sizes = 1000 * tissue()[..., 0] * (1 + 0.2 * GROUP[:, None])
    assert list(found(tissue(), {"sex": GROUP}, sizes=sizes)) == ["term_follows_overall_size"]
    is_patient = np.arange(40) < 20
    sizes[is_patient, 4] *= 0.7
    figures = found(tissue(), {"sex": GROUP, "group": is_patient}, sizes=sizes)["term_follows_size"].figures
    assert figures == {"term": "group", "factors": {"region4": pytest.approx(0.7, rel=0.05)}}


@pytest.mark.parametrize("lost", [0.01, 0.2])
def test_voxels_that_are_left_out_in_one_group_are_told_if_they_are_many(lost):
    findings = found(tissue(), {"group": GROUP}, kept=1 - lost * np.outer(GROUP, np.arange(6) == 1))
    changes = [finding.figures["changes"] for finding in findings.values()]
    assert changes == ([{"region1": pytest.approx(lost)}] if lost > 0.1 else [])


def test_the_snr_is_put_down_to_its_own_term_and_sessions_are_not_more_subjects():
    snrs = np.where(GROUP, 20, 40)
    assert found(tissue(), {"group": GROUP, "age": AGES + 50 * GROUP}, snrs=snrs)["term_follows_snr"].figures == {
        "term": "group",
        "factor": pytest.approx(0.5),
    }
    subjects = np.arange(60) // 10
    columns, snrs = {"group": subjects % 2}, np.array([20, 25, 25, 30, 30, 40])[subjects]
    assert "term_follows_snr" in found(tissue(60), columns, snrs=snrs)
    assert not found(tissue(60), columns, subjects, snrs=snrs)
