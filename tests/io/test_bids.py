import json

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
        (["sub-1_dwi.nii", "dwi.bval"], "no .bvec"),
        (["sub-1_dwi.json"], "holds no"),
    ],
)
def test_ambiguous_sessions_are_refused(tmp_path, names, cause):
    make(tmp_path, *names)
    with pytest.raises(InputError, match=cause):
        bids.acquisitions(tmp_path, SESSION)
