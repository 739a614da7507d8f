import json

import nibabel as nib
import numpy as np
import pytest

from sbi_dmri import InputError
from sbi_dmri.io import bids

SESSION = bids.Session("1", "")


def make(root, *names, **sidecars):
    for name in names:
        path = root / ("sub-1/dwi" if name.startswith("sub-") else "") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(next((value for key, value in sidecars.items() if key in name), {})))


def test_tables_and_sidecars_are_inherited(tmp_path):
    images = [f"sub-1_acq-{name}_dwi.nii.gz" for name in ("hi", "lo")]
    make(tmp_path, *images, "dwi.json", "dwi.bvec", "dwi.bval", "acq-hi_dwi.bval", "sub-1_acq-hi_dwi.json")
    [found] = bids.acquisitions(tmp_path, SESSION)
    assert found.stem == "sub-1" and [path.name for path in found.images] == images
    assert [tables.bval.name for tables in found.tables] == ["acq-hi_dwi.bval", "dwi.bval"]
    assert [path.name for path in found.tables[0].sidecars] == ["dwi.json", "sub-1_acq-hi_dwi.json"]


def test_multipart_identifiers_group_the_runs_and_phases_are_left_out(tmp_path):
    names = [f"sub-1_run-{run}_part-mag_dwi.{extension}" for run in "123" for extension in ("nii", "json")]
    groups = {"run-3": {"MultipartID": "b"}, "run": {"MultipartID": "a"}}
    make(tmp_path, *names, "sub-1_run-1_part-phase_dwi.nii", **groups)
    found = {own.stem: len(own.images) for own in bids.acquisitions(tmp_path, SESSION)}
    assert found == {"sub-1_part-mag_multipart-a": 2, "sub-1_run-3_part-mag_multipart-b": 1}


def test_qsipreps_mask_is_that_of_the_images_space(tmp_path):
    masks = [f"sub-1_space-{space}_desc-brain_mask.nii.gz" for space in ("ACPC", "MNI")]
    make(tmp_path, "sub-1_space-ACPC_desc-preproc_dwi.nii.gz", "sub-1_space-ACPC_dwiref.nii.gz", *masks)
    [found] = bids.acquisitions(tmp_path, SESSION)
    assert (found.stem, found.mask.name) == ("sub-1_space-ACPC", masks[0])


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["sub-1_dwi.nii", "sub-1_dwi.nii.gz"], "several versions"),
        (["sub-1_acq-a_run-1_dwi.nii", "acq-a_dwi.json", "run-1_dwi.json"], "both apply"),
        (["sub-1_dwi.nii", "sub-1_part-mag_dwi.nii"], "several versions"),
        (["sub-1_dwi.json"], "holds no"),
    ],
)
def test_ambiguous_sessions_are_refused(tmp_path, names, cause):
    make(tmp_path, *names)
    with pytest.raises(InputError, match=cause):
        bids.acquisitions(tmp_path, SESSION)


def image(root, name, size=2.0, shape=(4, 4, 2, 3)):
    path = root / "sub-1/dwi" / f"sub-1_{name}.nii"
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(np.ones(shape, np.float32), np.diag([size, size, size, 1])), path)


def counts(root, selection=None):
    return {scan.stem: len(scan.images) for scan in bids.acquisitions(root, SESSION, selection)}


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        (["task-a_rec-x", "task-b_rec-y", "chunk-2"], {"sub-1": 3}),
        (["run-1_part-mag", "run-2_part-real", "run-2_part-imag"], {"sub-1": 2}),
        (
            ["run-1_space-A", "rec-x_space-A", "run-1_space-B"],
            {"sub-1_space-A_multipart-a": 2, "sub-1_run-1_space-B_multipart-a": 1},
        ),
        (["part-mag", "part-real"], {"sub-1_part-mag_multipart-a": 1, "sub-1_part-real_multipart-a": 1}),
    ],
)
def test_a_multipart_identifier_joins_any_runs_but_not_two_versions_of_one(tmp_path, runs, expected):
    make(tmp_path, *(f"sub-1_{run}_dwi.nii" for run in runs), "dwi.json", json={"MultipartID": "a"})
    assert counts(tmp_path) == expected


@pytest.mark.parametrize("nothing", [None, [], ""])
def test_an_empty_multipart_identifier_is_none(tmp_path, nothing):
    make(tmp_path, "sub-1_rec-a_dwi.nii", "sub-1_rec-b_dwi.nii", "dwi.json", json={"MultipartID": nothing})
    assert counts(tmp_path) == {"sub-1_rec-a": 1, "sub-1_rec-b": 1}


def test_the_imaginary_part_is_a_source(tmp_path):
    make(tmp_path, "sub-1_part-real_dwi.nii", "sub-1_part-imag_dwi.nii")
    [scan] = bids.acquisitions(tmp_path, SESSION)
    assert scan.uris == [f"bids:source:sub-1/dwi/sub-1_part-{part}_dwi.nii" for part in ("real", "imag")]


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ({"acq-hi_run-1": 1, "acq-hi_run-2": 1, "acq-lo": 2}, {"sub-1_acq-hi": 2, "sub-1_acq-lo": 1}),
        ({"run-1": 1, "run-2": 2, "run-3": 1, "run-4": 2}, {"sub-1_grid-1": 2, "sub-1_grid-2": 2}),
        ({"run-1": 2, "run-2": 2.0001}, {"sub-1": 2}),
    ],
)
def test_runs_on_different_grids_are_apart(tmp_path, sizes, expected):
    for name, size in sizes.items():
        image(tmp_path, f"{name}_dwi", size)
    image(tmp_path, "desc-brain_mask", shape=(4, 4, 2))
    scans = bids.acquisitions(tmp_path, SESSION)
    assert counts(tmp_path) == expected
    assert all([finding.code for finding in scan.findings] == ["runs_apart"] * (len(scans) > 1) for scan in scans)
    assert [scan.mask is not None for scan in scans] == [False, True][-len(scans) :]


def filtered(root, content):
    (root / "filter.json").write_text(json.dumps(content))
    return bids.read_filter(root / "filter.json")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ({}, "0123"),
        ({"acquisition": "hi", "datatype": "dwi", "suffix": "dwi", "extension": [".nii"]}, "01"),
        ({"acquisition": None}, "3"),
        ({"acquisition": "*"}, "012"),
        ({"acq": ["lo", None]}, "23"),
        ({"acquisition": "*", "run": [1, None]}, "02"),
        ({"run": "2", "session": None, "subject": "1"}, "13"),
        ({"PhaseEncodingDirection": "j-"}, "2"),
        ({"session": "*"}, ""),
    ],
)
def test_a_filter_selects_images(tmp_path, query, expected):
    names = [f"sub-1_{name}_dwi.nii" for name in ("acq-hi_run-01", "acq-hi_run-02", "acq-lo", "run-2")]
    make(tmp_path, *names, "acq-lo_dwi.json", json={"PhaseEncodingDirection": "j-"})
    selection = filtered(tmp_path, {"t1w": {"anything": "else"}, "dwi": query})
    assert bids.is_selected(tmp_path, SESSION, selection) == bool(expected)
    if expected:
        [scan] = bids.acquisitions(tmp_path, SESSION, selection)
        assert [path.name for path in scan.images] == [names[int(index)] for index in expected]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ([], "no JSON object"),
        ({"acquisition": "hi"}, "not a kind of image"),
        ({"DWI": {}}, "not a kind of image"),
        ({"dwi": {"aquisition": None}}, "not an entity"),
        ({"dwi": {"Run": None}}, "not an entity"),
        ({"dwi": {"run": []}}, "Give a label"),
        ({"dwi": {"acq": ["lo", "hi.*"]}}, "can match nothing"),
        ({"dwi": {"run": True}}, "Give a label"),
        ({"dwi": {"acq": "a", "acquisition": "b"}}, "two names"),
    ],
)
def test_a_bad_filter_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"filter.json: .*{cause}"):
        filtered(tmp_path, content)
