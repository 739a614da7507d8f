"""Studies of subjects from the independent simulator, whose groups differ in an artefact, in tissue, or in both."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from sbi_dmri.studies.artefacts import artefacts_of, signatures
from sbi_dmri.studies.effects import estimate
from sbi_dmri.studies.misfits import excess_misfits
from sbi_dmri.studies.rivals import rival_findings
from sbi_dmri.studies.scans import stacked
from sbi_dmri.studies.sources import Loaded, Source
from support.study_cohort import Cohort
from support.study_pools import pool, prior_deviations, spliced, whole_fit
from tests.shortcuts import with_quick_regions  # noqa: F401

SUBJECTS, REGIONS = 10, 7
LOSS = -0.15  # over ten standard errors, so that even the most variable cohort shows it
FIRST_TWO = np.arange(REGIONS) < 2


@pytest.fixture(scope="module")
def scanned():
    """The same subjects under any condition, so that groups differ by nothing else but their noise."""
    cohort = Cohort("noddi", 3, seed=1, regions=REGIONS)
    scan = cohort.scan(SUBJECTS)
    template, _ = whole_fit(cohort, scan, sigma=scan.sigma, repair=False)

    @cache
    def under(loss=0, noise_seed=1, **artefacts):
        change = np.tile([loss, 0, 0], (REGIONS, 1))
        return pool(cohort, SUBJECTS, [template], change, noise_seed=noise_seed, **artefacts)[0]

    return under


def studied(*groups, protocols=None, reference=0):
    """Each group after the first has a term, in which the first has the value `reference`."""
    scans = [scan for group in groups for scan in group]
    levels = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    design = pd.DataFrame(
        {"Intercept": 1.0} | {f"g{i}": (levels == i) + 1.0 * reference * (levels == 0) for i in range(1, len(groups))}
    )
    design.attrs["factors"] = {"g": list(design.columns[1:])} if len(groups) > 2 else {}
    protocols = np.zeros(len(scans), int) if protocols is None else protocols
    return estimate(scans, protocols, np.arange(len(scans)), design, prior_deviations("noddi"), 0.05)


def findings(outcome, scans):
    sources = [Source(("", ""), f"scan{i}", {}) for i in range(len(scans))]
    names = {label: f"region{label}" for label in outcome.effects}
    loaded = Loaded(sources, scans, np.zeros(len(scans), int), names, ["ndi", "odi", "fwf"])
    return {finding.code: finding for finding in rival_findings(outcome, loaded)}


@pytest.mark.parametrize(
    ("artefact", "name", "size", "words"),
    [
        ({"gains": (1, 1, 0.98)}, "a shell at b = 3000", -0.02, "a shell at b = 3000 that is"),
        ({"immobile": 0.04}, "immobile", 0.04, "more immobile water"),
        ({"sigma_factor": 1.4}, "sigma", np.log(1.4), "too high"),
        ({"smoothing": 0.6}, "blur", 0.3, "more blur"),
    ],
)
def test_an_artefact_is_measured_and_named_and_is_no_change(scanned, artefact, name, size, words):
    outcome = studied(scanned(noise_seed=0), scanned(**artefact))
    scan_wide = outcome.scan_wide["g1"]
    index = [each.name for each in scan_wide.artefacts].index(name)
    assert scan_wide.draws[:, index].mean() == pytest.approx(size, rel=0.4)
    assert not any(outcome.changed.values())
    assert words in findings(outcome, scanned())["artefact_possible"].message


def test_nothing_is_said_of_groups_that_are_alike(scanned):
    outcome = studied(scanned(noise_seed=0), scanned())
    assert not any(outcome.changed.values()) and not findings(outcome, scanned())


def test_a_loss_in_a_few_regions_is_found_beside_an_artefact_at_the_same_size(scanned):
    """The immobile water alone would read as a gain of about 0.05 in ndi."""

    def sizes(**artefact):
        patients = zip(scanned(**artefact), scanned(LOSS, **artefact), strict=True)
        outcome = studied(scanned(noise_seed=0), [spliced(*each, FIRST_TWO) for each in patients])
        assert list(outcome.changed.values()) == FIRST_TWO.tolist()
        assert outcome.significant[1, "g1"][0] and outcome.significant[2, "g1"][0]
        return [outcome.effects[label]["g1"].intervals.mean[0] for label in (1, 2)]

    assert sizes(immobile=0.04) == pytest.approx(sizes(), abs=0.025)


@pytest.mark.slow
def test_a_loss_in_all_regions_is_not_taken_for_an_artefact(scanned):
    outcome = studied(scanned(noise_seed=0), scanned(LOSS))
    assert all(significant[0] for significant in outcome.significant.values())


def test_a_darker_shell_in_a_few_regions_is_named_and_no_parameter_is(scanned):
    patients = [spliced(*each, FIRST_TWO) for each in zip(scanned(), scanned(gains=(1, 1, 0.94)), strict=True)]
    outcome = studied(scanned(noise_seed=0), patients)
    assert not any(significant.any() for significant in outcome.significant.values())
    faults = findings(outcome, patients)["local_artefact_possible"].figures["faults"]
    assert set(faults) <= {"region1", "region2"}
    # In noddi's three parameters, a brighter low shell can do the same.
    assert all(re.search(r"3000 that is [4-7].\d% darker|1000 that is [1-3].\d% brighter", x) for x in faults.values())


@pytest.mark.parametrize(("b_values", "tolerance"), [((1000,), 0.3), ((1000, 2000), 0.12), ((1000, 2000, 3000), 0.05)])
def test_the_signature_of_wrong_b_values_is_that_of_a_stick_and_a_ball(b_values, tolerance):
    def amplitudes(b):
        cosine = np.linspace(0, 1, 2001)[1::2, None]
        signal = (np.exp(-2e-3 * b * cosine**2) + np.exp(-1e-3 * b)) / 2
        return np.concatenate([signal.mean(0), (signal * (3 * cosine**2 - 1)).mean(0)])

    b = np.array(b_values, float)
    statistics = np.array([[degree, each, 1, np.nan, np.nan, np.nan, 30] for degree in (0, 2) for each in b])
    true = (amplitudes(1.001 * b) - amplitudes(b)) / 0.001
    found = signatures(statistics, amplitudes(b), np.zeros((4, len(true))), 1)
    index = [artefact.name for artefact in artefacts_of(statistics)].index("b")
    assert np.linalg.norm(found[:, index] - true) < tolerance * np.linalg.norm(true)


@pytest.mark.slow
def test_each_protocol_has_artefacts_of_its_own(scanned):
    """Only the patients of the second have a darker shell. Each half of the subjects is on one protocol."""
    half = SUBJECTS // 2
    patients = scanned()[:half] + scanned(gains=(1, 1, 0.94))[half:]
    outcome = studied(scanned(noise_seed=0), patients, protocols=np.tile(np.repeat([0, 1], half), 2))
    assert not any(outcome.changed.values())
    assert np.mean([by_term["g1"].explanations["artefact"] for by_term in outcome.effects.values()]) > 0.5


@pytest.mark.slow
def test_the_overall_test_of_a_factor_depends_on_neither_its_reference_nor_its_coding(scanned):
    patients = [spliced(*each, FIRST_TWO) for each in zip(scanned(), scanned(LOSS), strict=True)]
    groups = scanned(noise_seed=0), scanned(), patients
    first, second = studied(*groups).factors, studied(*groups[::-1], reference=-1).factors
    assert [test.changed for test in first.values()] == FIRST_TWO.tolist()
    log_p = [[np.log(test.p_value) for test in tests.values()] for tests in (first, second)]
    assert log_p[0] == pytest.approx(log_p[1], rel=0.1, abs=0.2)


@pytest.mark.parametrize(("shares", "changed"), [(0.2 * FIRST_TWO, FIRST_TWO), (np.full(REGIONS, 0.2), 0 * FIRST_TWO)])
def test_unexplained_voxels_are_a_change_unless_the_whole_scan_has_them(scanned, shares, changed):
    outcome = studied(scanned(noise_seed=0), [replace(scan, unexplained=shares) for scan in scanned()])
    assert list(outcome.changed.values()) == changed.tolist()
    assert not any(significant.any() for significant in outcome.significant.values())


def test_a_lesion_in_one_of_two_regions_stands_out(scanned):
    assert excess_misfits(replace(scanned()[0], unexplained=np.array([0.25, 0.05]))) == pytest.approx([0.2, 0])


@pytest.mark.slow
@pytest.mark.parametrize(("index", "artefact", "size"), [(2, {"smoothing": 0.6}, 0.33), (3, {"spread": 2}, 1.5)])
def test_the_stored_sensitivities_foretell_what_the_simulator_does(scanned, index, artefact, size):
    """In the shells' means and degree 2. The discrete filter has the variance 0.33, and (2² − 1)/2 is 1.5."""

    def mean(scans, name):
        return np.array([stacked(scans, label, name).mean(0)[..., :6] for label in range(1, REGIONS + 1)])

    true = mean(scanned(**artefact), "amplitudes") - mean(scanned(), "amplitudes")
    foretold = size * mean(scanned(), "sensitivities")[:, index]
    assert np.linalg.norm(true - foretold) < 0.7 * np.linalg.norm(true)


@pytest.mark.slow
def test_the_fluid_tells_a_wrong_noise_level_where_one_region_cannot(scanned):
    def doubt(has_fluid):
        def one_region(scan):
            return replace(scan, places={1: 0}, fluid=scan.fluid if has_fluid else np.nan * scan.fluid)

        groups = scanned(noise_seed=0), scanned(sigma_factor=1.25)
        scan_wide = studied(*(list(map(one_region, group)) for group in groups)).scan_wide["g1"]
        errors = scan_wide.draws[:, [each.name for each in scan_wide.artefacts].index("sigma")] - np.log(1.25)
        return np.sqrt(np.mean(errors**2))

    assert np.isfinite(scanned()[0].fluid).all() and doubt(True) < doubt(False)


def test_files_without_sensitivities_are_named(scanned):
    old = [replace(scan, sensitivities=0 * scan.sensitivities) for scan in scanned()]
    assert "scan0" in findings(studied(scanned(noise_seed=0), old), old)["sensitivities_missing"].message


@pytest.mark.slow
def test_an_artefact_along_a_covariate_is_taken_out_of_a_region_that_only_the_young_have(scanned):
    gains = 1, 0.98, 0.96, 0.94
    scans = [scan for gain in gains for scan in scanned(gains=(1, 1, gain))[:5]]
    scans[10:] = [replace(scan, places={k: v for k, v in scan.places.items() if k != 1}) for scan in scans[10:]]
    design = pd.DataFrame({"Intercept": 1.0, "age": np.repeat([20.0, 40, 60, 80], 5)})
    outcome = estimate(scans, np.zeros(20, int), np.arange(20), design, prior_deviations("noddi"), 0.05)
    assert np.abs(20 * outcome.effects[1]["age"].intervals.mean).max() < 0.006
