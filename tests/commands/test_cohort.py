"""On a real scheduler with two worker processes."""

import csv
import errno
import json
import os
import re
import resource
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest

from sbi_dmri.cohort.names import rename_all
from support.cohorts import cluster, write_subject

MAP = "model-noddi_param-ndi_dwimap.nii.gz"


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask")) as connected:
        yield connected


@pytest.fixture
def root(tmp_path):
    for number in range(3):
        write_subject(tmp_path / "bids [é]", f"0{number}", number)
    return tmp_path / "bids [é]"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def cohort(root, out, client):
    return ["cohort", root, out, "--model", "noddi", "--no-report", "--scheduler", client.scheduler.address]


def started(arguments):
    return subprocess.Popen([sys.executable, "-m", "sbi_dmri", *map(str, arguments)], stderr=subprocess.PIPE, text=True)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return found


def maps(out):
    """Every map's values; reading them shows that none is corrupt."""
    return {path.name: nib.load(path).get_fdata().tobytes() for path in out.glob("sub-*/**/*.nii.gz")}


def table(out):
    return list(csv.DictReader((out / "regions.tsv").open(encoding="utf-8"), delimiter="\t"))


def test_the_maps_are_those_of_fit_and_a_rerun_redoes_only_what_changed(command, cohort, root, out, tmp_path):
    assert command(*cohort)[0] == 0
    command("fit", root / "sub-01/dwi/sub-01_dwi.nii.gz", "--model", "noddi", "--no-report", "--out", tmp_path / "fit")
    for ours, theirs in ((MAP, "ndi"), ("model-noddi_param-odi_desc-q95_dwimap.nii.gz", "posterior/odi_q95")):
        pair = out / f"sub-01/dwi/sub-01_{ours}", tmp_path / f"fit/{theirs}.nii.gz"
        np.testing.assert_allclose(*(nib.load(path).get_fdata() for path in pair), atol=1e-5)
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert [row["participant_id"] for row in table(out) if row["parameter"] == "ndi"] == ["sub-00", "sub-01", "sub-02"]

    os.utime(root / "sub-00/dwi/sub-00_dwi.nii.gz")
    write_subject(root, "01", 77)
    (out / f"sub-02/dwi/sub-02_{MAP}").unlink()
    messages = command(*cohort)[2]
    assert all(text in messages for text in ("sub-00: up to date", "sub-01: fitted", "sub-02: fitted"))
    assert "sub-00: fitted" in command(*cohort, "--participant-label", "00", "--sigma", 22)[2]
    assert len(table(out)) == 9


def test_one_bad_subject_is_reported_and_an_outlier_shown(command, cohort, root, out):
    for number in range(3, 7):
        write_subject(root, f"0{number}", number, prior={"ndi": 0.9, "odi": 0.3, "fwf": 0.05} if number == 6 else None)
    bad = root / "sub-01/dwi/sub-01_dwi.nii.gz"
    bad.write_bytes(bad.read_bytes()[:3000])
    status, _, messages = command(*cohort)
    assert status == 1 and "1 of 7 failed: sub-01" in messages and not (out / "sub-01").exists()
    assert "sub-01_dwi.nii.gz: it is not a whole" in (out / "logs/sub-01.txt").read_text("utf-8")
    page = (out / "group.html").read_text("utf-8")
    assert '<tr class="outlier"><td>sub-06' in page and "<strong>sub-01</strong>" in page
    assert command("cohort", root, out, "group")[0] == 1
    write_subject(root, "01", 1)
    assert command(*cohort)[0] == 0 and not (out / "logs/sub-01.txt").exists()


def test_subjects_share_one_posterior_that_is_trained_once(command, cohort, out):
    assert command(*cohort, "--train-steps", 25)[0] == 0
    used = [json.loads(path.read_text("utf-8"))["checkpoint"] for path in out.glob("*/dwi/*_model-noddi_dwimap.json")]
    assert len({own["sha256"] for own in used}) == 1 and sorted(own["from_cache"] for own in used) == [0, 1, 1]


def test_killing_a_worker_and_then_the_client_loses_nothing(command, cohort, client, out, tmp_path):
    cohort += ["--samples", 400]  # so that writing takes long enough to be interrupted
    whole = tmp_path / "whole"
    assert command(*cohort[:2], whole, *cohort[3:])[0] == 0
    workers = client.run(os.getpid)

    def writing():
        return any(files for folder, _, files in os.walk(out) if "plain" in folder)

    run = started(cohort)
    wait_for(writing)
    for pid in workers.values():
        os.kill(pid, signal.SIGKILL)
    assert run.communicate()[1] and run.returncode == 0
    assert maps(out) == maps(whole) and not set(client.run(os.getpid).values()) & set(workers.values())

    run = started([*cohort, "--overwrite"])
    wait_for(writing)
    run.kill()
    run.communicate()
    assert command(*cohort)[0] == 0
    wait_for(lambda: not any(client.processing().values()))
    assert maps(out) == maps(whole) and table(out) == table(whole) and not list(out.rglob(".sbi-dmri-*"))


def test_a_write_that_fails_keeps_the_earlier_result(command, cohort, client, out):
    command(*cohort)
    before, limits = maps(out), resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (20_000, limits[1]))  # the system then refuses more
    try:
        status, _, messages = command(*cohort, "--samples", 400)
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
    assert status == 1 and messages.count("Free some space") == 3
    assert maps(out) == before and not list(out.rglob(".sbi-dmri-*"))
    assert command(*cohort, "--samples", 400)[0] == 0 and len(maps(out)) == len(before) + 9


def test_local_processes_sessions_and_regions(command, tmp_path, out, client):
    root = tmp_path / "bids"
    for session in ("a", "b"):
        image = nib.load(write_subject(root, "1", 0, session=session))
        labels = np.indices((6, 6, 2))[2].astype(np.int16) + 1
        nib.save(nib.Nifti1Image(labels, image.affine), tmp_path / f"atlas_1_{session}.nii")
    atlas = tmp_path / "atlas_{subject}_{session}.nii"
    assert command("cohort", root, out, "--model", "noddi", "--session-label", "b", "--labels", atlas)[0] == 0
    assert {(row["session_id"], row["label"]) for row in table(out)} == {("ses-b", label) for label in "012"}
    link = "sub-1/ses-b/dwi/sub-1_ses-b_model-noddi_report.html"
    assert (out / link).is_file() and f'href="{link}"' in (out / "group.html").read_text("utf-8")
    elsewhere = "--no-report", "--scheduler", client.scheduler.address
    assert (
        "give --labels again" in command("cohort", root, out, "--model", "noddi", "--session-label", "b", *elsewhere)[2]
    )


def test_what_would_fail_for_all_is_refused_at_once(refused, root, out):
    assert "no model named" in refused("cohort", root, out, "--model", "nodi")
    assert "sub-9" in refused("cohort", root, out, "--model", "noddi", "--participant-label", "9")
    assert "no such file" in refused("cohort", root, out, "--model", "noddi", "--labels", "typo.nii")
    assert "did not write" in refused("cohort", root, root, "--model", "noddi")
    assert "top folder" in refused("cohort", root / "sub-00", out, "--model", "noddi") and not out.exists()


def test_the_level_may_follow_the_options(command, refused, cohort, root, out):
    assert command(*cohort, "--participant-label", "00", "01", "participant")[0] == 0
    assert len(list(out.glob("sub-*"))) == 2 and not (out / "group.html").exists()
    assert command(*cohort, "group")[0] == 0 and len(table(out)) == 6
    assert "Give it a label" in refused(*cohort, "--participant-label", "participant")
    write_subject(root, "group", 5)
    assert "sub-group: fitted" in command(*cohort, "--participant-label", "00", "group")[2]


def test_scans_on_two_grids_are_fitted_apart_and_a_filter_chooses_one(command, refused, cohort, root, out, tmp_path):
    folder = root / "sub-01/dwi"
    image = nib.load(folder / "sub-01_dwi.nii.gz")
    nib.save(image.slicer[:5], folder / "sub-01_acq-b_dwi.nii.gz")
    (folder / "sub-01_dwi.nii.gz").rename(folder / "sub-01_acq-a_dwi.nii.gz")
    status, _, messages = command(*cohort, "--participant-label", "01")
    assert status == 0 and "grids differ: sub-01_acq-a, sub-01_acq-b" in messages
    assert [nib.load(out / f"sub-01/dwi/sub-01_acq-{name}_{MAP}").shape[0] for name in "ab"] == [6, 5]
    [uri] = json.loads((out / "sub-01/dwi/sub-01_acq-b_model-noddi_dwimap.json").read_text("utf-8"))["Sources"]
    scheme, dataset, path = uri.split(":")
    link = json.loads((out / "dataset_description.json").read_text("utf-8"))["DatasetLinks"][dataset]
    assert (scheme, f"{link}/{path}") == ("bids", (folder / "sub-01_acq-b_dwi.nii.gz").as_uri())

    selection = tmp_path / "filter.json"
    selection.write_text('{"dwi": {"acquisition": "b"}}')
    status, _, messages = command(*cohort, "--bids-filter-file", selection)
    assert status == 0 and "not fitted: sub-00, sub-02" in messages
    assert {row["scan"] for row in table(out)} == {"sub-01_acq-b"}
    selection.write_text('{"dwi": {"acquisition": "c"}}')
    assert "matches none" in refused(*cohort, "--bids-filter-file", selection)


def test_workers_without_locks_go_on_with_one_message(command, cohort, client, monkeypatch):
    def refuse_locks():
        from unittest import mock

        mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available")).start()

    monkeypatch.setattr("sbi_dmri._runtime.locks.reported", [])
    client.run(refuse_locks)
    try:
        status, _, messages = command(*cohort)
    finally:
        client.run(lambda: sys.modules["unittest.mock"].patch.stopall())
    assert status == 0 and messages.count("cannot be locked") == 1


def test_a_sidecar_takes_the_name_of_its_image(tmp_path):
    (tmp_path / "plain/regularised").mkdir(parents=True)
    for name in ("odf_gqi", "peaks", "regularised/peaks"):
        for extension in ("json", "nii.gz"):
            (tmp_path / f"plain/{name}.{extension}").touch()
    (tmp_path / "plain/other.json").touch()
    rename_all(tmp_path / "plain", tmp_path, "x")
    stems = ("param-odfgqi", "param-peaks", "param-peaks_desc-regularised")
    expected = {f"x_{stem}_dwimap.{extension}" for stem in stems for extension in ("json", "nii.gz")}
    assert {path.name for path in tmp_path.iterdir()} == expected | {"x_other.json"}


def test_repairs_are_listed_by_subject_and_the_options_for_them_reach_the_workers(command, cohort, root, out):
    for label in ("00", "01", "02"):
        path = root / f"sub-{label}/dwi/sub-{label}_dwi.bval"
        bvals = np.loadtxt(path)
        bvals[np.flatnonzero(bvals < 50)[:2]] = 120  # a shell, unless the threshold is raised
        np.savetxt(path, bvals[None])
    path = root / "sub-01/dwi/sub-01_dwi.nii.gz"
    image = nib.load(path)
    signal = image.get_fdata()
    signal[2, 2, 0, np.argmax(bvals)] = 1e5
    nib.save(nib.Nifti1Image(signal, image.affine), path)

    def repaired(*options):
        assert command(*cohort, "--b0-threshold", 130, *options)[0] == 0
        rows = (out / "group.html").read_text("utf-8").split("<tr")[2:]
        return [re.search(r"sub-\d+", row)[0] for row in rows if re.search("<summary>[^<]*spikes", row)]

    assert repaired() == ["sub-01"]
    assert repaired("--no-repair") == []
    record = json.loads((out / "sub-01/dwi/sub-01_model-noddi_dwimap.json").read_text("utf-8"))
    assert record["voxels"]["fitted"] == 71  # the spike's voxel is left out instead
    assert min(shell["b"] for shell in record["protocol"]["shells"]) > 130
