import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbi_dmri
from sbi_dmri import Protocol
from sbi_dmri.io.output.folder import write_json
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.studies.telling_shell import protocol_of_shells, telling_shell
from support import populations
from support.fitting import ideal_fit, rician
from support.margins import STANDARD_ERRORS, share_margin
from support.populations import voxels
from tests.scheduler import scheduler_in_process
from tests.shortcuts import with_quick_regions  # noqa: F401

TERM = "group[T.patient]"
SUBJECTS = 16
IS_PATIENT = np.arange(SUBJECTS) % 2
AGES = 30 + np.arange(SUBJECTS) * 7 % 23


def between_subjects(rng):
    """[subjects, parameters]. The differences are orthogonal to every term, so that none has an effect by chance."""
    design = np.column_stack([np.ones(SUBJECTS), IS_PATIENT, AGES, IS_PATIENT * AGES])
    differences = rng.normal(size=(SUBJECTS, 3))
    differences -= design @ np.linalg.lstsq(design, differences)[0]
    return differences / differences.std(0) * [0.012, 0.01, 0.01]


def fitted(protocol, changes, snrs, seed):
    """Subjects of one region each, fitted in one go: their region files, their plain means, and a record.

    They all have the same voxels, but for their `changes` of ndi, odi and fwf, and for the noise.
    """
    model, rng = model_type("noddi")(protocol), np.random.default_rng(seed)
    clean = []
    for change in changes:
        centre = dict(zip(("ndi", "odi", "fwf"), np.add([0.55, 0.2, 0.08], change), strict=True))
        clean.append(model.signal(voxels(model, centre, 150, np.random.default_rng(1), varied=False)).numpy())
    signal = np.concatenate([rician(x, 1 / snr, rng) for x, snr in zip(clean, snrs, strict=True)])
    labels, sigma = np.repeat(np.arange(len(clean)) + 1, 150), np.repeat(1 / np.array(snrs), 150)
    result = sbi_dmri.fit(signal, protocol, "noddi", sigma=sigma, labels=labels, repair=False, ideal_tissue=True)
    return *zip(*populations.separated(result), strict=True), result.record


@pytest.fixture(scope="module")
def made():
    """Patients, who are every other subject, are noisier in region 1, and in region 2 have also lost 0.06 of ndi."""
    rng = np.random.default_rng(2)
    changes = np.concatenate([between_subjects(rng), between_subjects(rng) + np.outer(IS_PATIENT, [-0.06, 0, 0])])
    return fitted(Protocol.named("coelho_sde"), changes, [40, 12] * SUBJECTS, 0)


def write_fit(folder, files, record, snr=40):
    first = files[0]
    arrays = {
        k: np.concatenate([getattr(x, k) for x in files])
        for k in vars(first)
        if k not in ("parameters", "statistics", "fluid")
    }
    arrays |= {"labels": np.arange(len(files)) + 1, "names": np.array(["=noisy", "<b>lesion</b> $x$"][: len(files)])}
    folder.mkdir(parents=True)
    replace(first, **arrays).write(folder / "regions.npz")
    write_json(folder / "run.json", record | {"command": "fit", "files": ["regions.npz"], "noise": {"median_snr": snr}})


@pytest.fixture
def root(made, tmp_path):
    files, _, record = made
    lines = ["participant_id\tgroup\tage\tsite"]
    for index in range(SUBJECTS):
        write_fit(tmp_path / "fits" / f"sub-{index:02}", files[index::SUBJECTS], record, (40, 12)[index % 2])
        lines.append(f"sub-{index:02}\t{('control', 'patient')[index % 2]}\t{AGES[index]},5\t{'ab'[index % 2]}")
    (tmp_path / "participants.tsv").write_text("\n".join(lines))
    return tmp_path


def arguments(root, formula="group + age"):
    return (
        "study",
        root / "fits",
        "--participants",
        root / "participants.tsv",
        "--formula",
        formula,
        "--out",
        root / "out",
    )


def edit(root, *pairs):
    text = (root / "participants.tsv").read_text()
    for old, new in pairs:
        text = text.replace(old, new, 1)
    (root / "participants.tsv").write_text(text)


def test_the_lesion_is_found_and_named_and_the_noise_is_not(root, made, command):
    status, printed, warnings = command(*arguments(root))
    effects, changes = (pd.read_csv(root / "out" / f"{name}.tsv", sep="\t") for name in ("effects", "changes"))
    assert status == 0 and "ndi" in printed and "goes with the SNR" in warnings
    alone = "effect_alone q05_alone q95_alone"
    assert " ".join(effects) == f"label region parameter unit term effect q05 q95 p_positive significant {alone}"
    assert " ".join(changes) == "label region term explanation probability changed p_value q_value"
    assert (changes["changed"] == (changes["q_value"] <= 0.05)).all()
    (lesion,) = effects[effects["significant"] == 1].itertuples()
    assert (lesion.label, lesion.parameter, lesion.term) == (2, "ndi", TERM) and lesion.q05 < -0.06 < lesion.q95
    plain = np.array(made[1][:SUBJECTS])[:, 0]
    noisy = effects[(effects["label"] == 1) & (effects["term"] == TERM)].iloc[0]
    assert plain[1::2].mean() - plain[::2].mean() > 0.03 > 2 * abs(noisy["effect"])
    assert changes.groupby(["label", "term"])["probability"].sum().to_numpy() == pytest.approx(1, abs=1e-4)
    best = changes.loc[changes.groupby(["label", "term"])["probability"].idxmax()]
    assert best[best["term"] == TERM]["explanation"].tolist() in (["none", "ndi"], ["artefact", "ndi"])
    page = (root / "out/report.html").read_text()
    assert noisy["region"] == "'=noisy" and "&lt;b&gt;lesion" in page and "<b>" not in page


def test_whoever_is_left_out_is_named(root):
    edit(root, ("sub-00", "sub-77"), ("sub-01\tpatient", "sub-01\tn/a"), ("sub-05", "5"))
    (root / "fits/sub-02/regions.npz").unlink()
    outcome = sbi_dmri.study(root / "fits", root / "participants.tsv", "group")
    causes = {"sub-77": "no result", "sub-00": "not listed", "sub-01": "group is n/a", "sub-02": "--labels ATLAS"}
    assert outcome.left_out.keys() == causes.keys()
    assert all(cause in outcome.left_out[name] for name, cause in causes.items())
    assert {"left_out", "identifiers_padded"} <= {finding.code for finding in outcome.findings}
    assert len(outcome.design) == SUBJECTS - 3


@pytest.mark.parametrize(
    ("formula", "edits", "cause"),
    [
        ("group + agee", [], "no such column. Did you mean 'age'?"),
        ("group + site", [], "not of full rank, since site[T.b] follows from group[T.patient]"),
        ("group", [("patient", "Patient")], "differ only by case or spaces"),
        ("group", [("patient", "carrier")], "'carrier' is a group of one, sub-01"),
        ("group", [("sub-01", "00")], "sub-00 is listed twice"),
        ("ndi ~ group", [], "has a left side"),
        ("0 + group", [], "needs its intercept"),
        ("group + (", [], "cannot be read"),
    ],
)
def test_bad_input_gets_its_cause(root, refused, formula, edits, cause):
    edit(root, *edits)
    assert cause in refused(*arguments(root, formula))
    assert not (root / "out").exists()


def test_transforms_work_and_an_effect_at_age_zero_is_warned_of(root):
    outcomes = [
        sbi_dmri.study(root / "fits", root / "participants.tsv", f"group * {x}") for x in ("center(age)", "age")
    ]
    assert ["term_extrapolated" in {f.code for f in outcome.findings} for outcome in outcomes] == [False, True]
    assert outcomes[0].effects.query("significant == 1")["term"].tolist() == [TERM]


def test_folders_of_the_first_release_are_told_how_to_get_posteriors(root, refused):
    for path in root.glob("fits/*/regions.npz"):
        path.unlink()
    assert "with --labels ATLAS and --overwrite" in refused(*arguments(root))


def test_a_damaged_sidecar_is_named_and_does_not_stop_the_study(root):
    (root / "participants.json").write_text("{'group':")
    outcome = sbi_dmri.study(root / "fits", root / "participants.tsv", "group")
    assert any("participants.json: it is not valid JSON" in warning for warning in outcome.warnings)


def test_a_factor_gets_its_overall_test_in_the_table_and_the_report(root, command):
    edit(root, *((f"sub-{index:02}\tcontrol", f"sub-{index:02}\tcarrier") for index in range(0, SUBJECTS, 4)))
    assert "The levels of group differ in" in command(*arguments(root, "group"))[1]
    factors = pd.read_csv(root / "out/factors.tsv", sep="\t").set_index("label")
    assert factors.loc[2, ["factor", "changed"]].tolist() == ["group", 1]
    assert "group: do any of its levels differ?" in (root / "out/report.html").read_text()


def test_files_of_two_releases_make_no_lesion(root):
    """All scans have the same unexplained voxels, but the controls' files do not say so."""
    for index, path in enumerate(sorted(root.glob("fits/*/regions.npz"))):
        with np.load(path) as stored:
            arrays = dict(stored) | {"unexplained": np.array([0.2, 0]), "voxels": np.array([120, 150])}
        lacking = () if IS_PATIENT[index] else ("sizes", "unexplained", "sensitivities", "fluid")
        np.savez(path, **{name: x for name, x in arrays.items() if name not in lacking})
    outcome = sbi_dmri.study(root / "fits", root / "participants.tsv", "group")
    assert outcome.changes.query("changed == 1")["label"].unique().tolist() == [2]
    codes = {finding.code for finding in outcome.findings}
    assert "sensitivities_missing" in codes and not codes & {"term_follows_size", "term_follows_voxels_left_out"}


def test_a_copied_session_adds_nothing_and_its_table_is_read(root):
    once = sbi_dmri.study(root / "fits", root / "participants.tsv", "group").effects
    for folder in sorted((root / "fits").iterdir()):
        shutil.copytree(folder, folder.with_name(f"{folder.name}_ses-2"))
        folder.rename(folder.with_name(f"{folder.name}_ses-1"))
        (root / folder.name).mkdir()
        (root / folder.name / f"{folder.name}_sessions.tsv").write_text("session_id\tmonths\n01\t0\n02\t6\nses-3\t9\n")
    outcome = sbi_dmri.study(root / "fits", root / "participants.tsv", "group + months")
    twice = outcome.effects
    assert outcome.design["months"].sum() == 6 * SUBJECTS and "sub-03_ses-3" in outcome.left_out
    widths = [(x["q95"] - x["q05"])[(x["term"] == TERM) & (x["label"] == 2)].iloc[0] for x in (once, twice)]
    assert widths[1] == pytest.approx(widths[0], rel=0.15)
    assert not twice[twice["term"] == "months"]["significant"].any()


def test_groups_on_different_protocols_get_wide_intervals_and_a_warning(root, made):
    files, _, record = fitted(Protocol.named("hcp_1200"), [0] * 4, [40] * 4, 1)
    for index in range(8):
        write_fit(root / "other" / f"sub-{index:02}", [files[index // 2] if index % 2 else made[0][index]], record)
    outcome = sbi_dmri.study(root / "other", root / "participants.tsv", "group")
    (warning,) = (finding for finding in outcome.findings if finding.code == "term_follows_protocol")
    assert warning.figures["across_protocols"]
    deviations = (outcome.effects["q95"] - outcome.effects["q05"]) / (2 * stats.norm.ppf(0.95))
    assert (outcome.effects["effect"].abs() < STANDARD_ERRORS * deviations).all()

    def is_found(shared_error):
        """A loss of 0.1 in ndi, where each posterior of the second protocol has that standard deviation."""
        for index in range(1, 8, 2):
            draws = files[index // 2].draws
            errors = np.random.default_rng(index).normal(0, shared_error, draws.shape)
            shutil.rmtree(folder := root / "other" / f"sub-{index:02}")
            changed = draws - [0.1, 0, 0] + errors - errors.mean(1, keepdims=True)
            write_fit(folder, [replace(files[index // 2], draws=changed)], record)
        return sbi_dmri.study(root / "other", root / "participants.tsv", "group").effects["significant"].any()

    assert is_found(0) and not is_found(0.1)  # an error that all scans of a protocol may share does not average out


@pytest.mark.slow
def test_groups_that_are_drawn_by_lot_seldom_differ(root):
    """The subjects do differ, in their tissue and their noise, but not by these groups."""
    table = pd.read_csv(root / "participants.tsv", sep="\t")
    rng = np.random.default_rng(0)
    alarms = []
    for _ in range(60):
        outcome = sbi_dmri.study(root / "fits", table.assign(group=rng.permutation(table["group"])), "group")
        alarms.append(outcome.effects["significant"].any())
    assert np.mean(alarms) <= 0.05 + share_margin(0.05, len(alarms))


def test_results_in_memory_are_studied_if_they_have_regions():
    protocol = Protocol.named("coelho_sde")
    made = sbi_dmri.simulate(protocol, "noddi", 20, snr=40)
    plain, labelled = (ideal_fit(made.signal, protocol, "noddi", sigma=made.sigma, labels=x) for x in (None, made.mask))
    table = {"participant_id": ["sub-1", "sub-2", "sub-3", "sub-4"], "group": ["a", "a", "b", "b"]}
    outcome = sbi_dmri.study(dict.fromkeys(table["participant_id"], labelled), table, "group")
    effects = outcome.effects
    assert (effects["effect"].abs() < 0.2 * (effects["q95"] - effects["q05"])).all()
    for mistaken in (plain, labelled.posterior):
        with pytest.raises(sbi_dmri.InputError, match="sub-1 has no regions"):
            sbi_dmri.study(dict.fromkeys(table["participant_id"], mistaken), table, "group")


def test_it_is_a_shell_of_another_shape_that_tells_the_two_axial_diffusivities_apart():
    shells = np.array([[b, 1, np.nan, np.nan, np.nan, 30] for b in (1000, 2000)])
    model = model_type("standard")(protocol_of_shells(shells))
    advice = telling_shell(model, shells, populations.CENTRES["standard"] | {"p2": 0.6}, ("D_a", "D_e_par"))
    assert advice.bshape != 1 and advice.gain > 2  # Coelho 2019, ch. 3


def test_a_model_without_exchange_is_offered_no_longer_time():
    shells = np.array([[b, 1, 13, 22, np.nan, 30] for b in (1000, 3000, 5000)], float)
    tissue = {"f_n": 0.4, "f_s": 0.3, "f_e": 0.3, "D_n": 2.0, "r_s": 8.0, "C_s": 300.0, "p2": 0.3}
    assert (
        telling_shell(model_type("sandi")(protocol_of_shells(shells)), shells, tissue, ("f_s", "r_s")).big_delta == 22
    )


@pytest.mark.slow
def test_a_simulated_cohort_goes_through_cohort_and_study(command, tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "maps"
    plan = "--subjects", 3, "--effect", "ndi=-0.15", "--between-subjects", 0.01
    assert command("simulate", "--model", "noddi", "--protocol", "coelho_sde", *plan, "--out", bids)[0] == 0
    truth = pd.read_csv(bids / "truth.tsv", sep="\t").pivot(index="participant_id", columns="label", values="ndi")
    chance = STANDARD_ERRORS * 0.01 * np.sqrt(2 / 3)  # in the difference between two means of three
    assert (truth[1::2].mean() - truth[::2].mean()).to_numpy() == pytest.approx([-0.15, 0, 0], abs=chance)
    options = "--mask", bids / "mask.nii.gz", "--labels", bids / "atlas.nii.gz", "--no-report"
    with scheduler_in_process() as scheduler:
        assert command("cohort", bids, out, "--model", "noddi", *options, "--scheduler", scheduler)[0] == 0
    options = "--participants", bids / "participants.tsv", "--formula", "group"
    assert command("study", out, *options, "--out", tmp_path / "study")[0] == 0
    effects = pd.read_csv(tmp_path / "study/effects.tsv", sep="\t").set_index(["region", "parameter"])
    changed = "affected white matter", "ndi"
    assert effects.loc[changed, "significant"] == 1
    # One study in twenty may call one of the others significant, but not find it large.
    assert effects.drop(changed)["effect"].abs().max() < chance
    assert json.loads((tmp_path / "study/run.json").read_text())["subjects"] == 6
    assert "painted on the atlas" in (tmp_path / "study/report.html").read_text()
