"""`cohort`, on a scheduler within this process."""

import csv
import json
import os
import re
import shutil

import nibabel as nib
import numpy as np
import pytest

from sbi_dmri.cli.main import main
from sbi_dmri.cohort.names import rename_all
from support.cohorts import write_subject
from tests.scheduler import scheduler_in_process

MAP = "model-noddi_param-ndi_dwimap.nii.gz"


@pytest.fixture(scope="module")
def scheduler():
    with scheduler_in_process() as address:
        yield address


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bids")
    for number in range(3):
        write_subject(folder, f"0{number}", number)
    return folder


@pytest.fixture(scope="module")
def first_run(dataset, scheduler, tmp_path_factory):
    out = tmp_path_factory.mktemp("first_run")
    assert main(arguments(dataset, out, scheduler)) == 0
    return out


@pytest.fixture
def root(dataset, tmp_path):
    """A copy of the dataset, to change."""
    return shutil.copytree(dataset, tmp_path / "bids [é]")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def cohort(root, out, scheduler):
    return arguments(root, out, scheduler)


def arguments(root, out, scheduler):
    return ["cohort", str(root), str(out), "--model", "noddi", "--no-report", "--scheduler", scheduler]


def table(out):
    with (out / "regions.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_the_maps_are_those_of_fit(command, root, first_run, tmp_path):
    out = first_run
    command("fit", root / "sub-01/dwi/sub-01_dwi.nii.gz", "--model", "noddi", "--no-report", "--out", tmp_path / "fit")
    for ours, theirs in ((MAP, "ndi"), ("model-noddi_param-odi_desc-q95_dwimap.nii.gz", "posterior/odi_q95")):
        pair = out / f"sub-01/dwi/sub-01_{ours}", tmp_path / f"fit/{theirs}.nii.gz"
        np.testing.assert_allclose(*(nib.load(path).get_fdata() for path in pair), atol=1e-5)
    assert json.loads((out / "dataset_description.json").read_text())["DatasetType"] == "derivative"
    assert [row["participant_id"] for row in table(out) if row["parameter"] == "ndi"] == ["sub-00", "sub-01", "sub-02"]


def test_a_rerun_redoes_only_what_changed_though_the_folders_have_moved(command, cohort, root, first_run, out):
    shutil.copytree(first_run, out)
    os.utime(root / "sub-00/dwi/sub-00_dwi.nii.gz")
    write_subject(root, "01", 77)
    (out / f"sub-02/dwi/sub-02_{MAP}").unlink()
    messages = command(*cohort, "participant")[2]
    assert all(text in messages for text in ("sub-00: up to date", "sub-01: fitted", "sub-02: fitted"))
    assert "sub-00: fitted" in command(*cohort, "--participant-label", "00", "--sigma", 22)[2]
    assert len(table(out)) == 9


def test_one_bad_subject_is_reported_and_an_outlier_shown(command, cohort, root, first_run, out):
    shutil.copytree(first_run, out, ignore=shutil.ignore_patterns("sub-01"))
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
    assert command(*cohort, "participant")[0] == 0 and not (out / "logs/sub-01.txt").exists()


def test_sessions_and_regions(command, tmp_path, out, scheduler):
    root = tmp_path / "bids"
    for session in ("a", "b"):
        image = nib.load(write_subject(root, "1", 0, session=session))
        labels = np.indices((6, 6, 2))[2].astype(np.int16) + 1
        nib.save(nib.Nifti1Image(labels, image.affine), tmp_path / f"atlas_1_{session}.nii")
    atlas = tmp_path / "atlas_{subject}_{session}.nii"
    cohort = "cohort", root, out, "--model", "noddi", "--session-label", "b", "--scheduler", scheduler
    assert command(*cohort, "--labels", atlas)[0] == 0
    assert {(row["session_id"], row["label"]) for row in table(out)} == {("ses-b", label) for label in "012"}
    link = "sub-1/ses-b/dwi/sub-1_ses-b_model-noddi_report.html"
    assert (out / link).is_file() and f'href="{link}"' in (out / "group.html").read_text("utf-8")
    assert "give --labels again" in command(*cohort, "--no-report", "participant")[2]


def test_what_would_fail_for_all_is_refused_at_once(refused, root, out):
    assert "no model named" in refused("cohort", root, out, "--model", "nodi")
    assert "sub-9" in refused("cohort", root, out, "--model", "noddi", "--participant-label", "9")
    assert "no such file" in refused("cohort", root, out, "--model", "noddi", "--labels", "typo.nii")
    assert "did not write" in refused("cohort", root, root, "--model", "noddi")
    assert "top folder" in refused("cohort", root / "sub-00", out, "--model", "noddi") and not out.exists()


def test_the_level_may_follow_the_options(command, refused, cohort, root, first_run, out):
    shutil.copytree(first_run, out, ignore=shutil.ignore_patterns("sub-02", "group.html", "regions.tsv"))
    (out / f"sub-01/dwi/sub-01_{MAP}").unlink()  # so that the table is whole only if it is fitted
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
    status, _, messages = command(*cohort, "participant", "--participant-label", "01")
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
    shutil.rmtree(root / "sub-02")
    for label in ("00", "01"):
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
    assert repaired("--no-repair", "--participant-label", "01") == []
    record = json.loads((out / "sub-01/dwi/sub-01_model-noddi_dwimap.json").read_text("utf-8"))
    assert record["voxels"]["fitted"] == 71  # the spike's voxel is left out instead
    assert min(shell["b"] for shell in record["protocol"]["shells"]) > 130
