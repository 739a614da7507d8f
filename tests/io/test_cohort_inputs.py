"""What a session of `cohort` hands to the fit, and which files make it stale. Nothing is fitted."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sbi_dmri import Protocol
from sbi_dmri.cohort.inputs import absolute_files
from sbi_dmri.cohort.session import FAILED, FITTED, SKIPPED, Cohort, process
from sbi_dmri.io.bids import Session
from sbi_dmri.io.gradients.sources import Tables
from sbi_dmri.io.jobs import FitOptions, ScanFiles, read_inputs

CLEAN = Protocol.named("coelho_sde")
B, G = CLEAN.bvals, CLEAN.bvecs * (CLEAN.bvals > 0)[:, None]  # in the scanner's frame
DATA = np.random.default_rng(0).integers(100, 1000, (4, 4, 4, len(B))).astype(np.float32)
LAS = np.diag([-2.0, 2, 2, 1])
UNROTATED = Rotation.from_euler("z", 4, degrees=True).apply(G)
TABLES = {
    "bval": B,
    "b": np.c_[G, B],
    "eddy_rotated_bvecs": (G * [-1, 1, 1]).T,
    "bvec": (UNROTATED * [-1, 1, 1]).T,
}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "in/sub-1/dwi").mkdir(parents=True)
    return folder


def save(path, data, affine=LAS, unit="mm"):
    image = nib.Nifti1Image(data, affine)
    image.header.set_xyzt_units(unit)
    nib.save(image, path)
    return path


def run(tmp_path, tables=None, **files):
    """The outcome, and the inputs of each scan that would have been fitted."""
    inputs = []

    def fit(acquisition, files, options, folder):
        inputs.append(read_inputs(files))
        (folder / "map.txt").touch()
        return {"warnings": []}

    (tmp_path / "out").mkdir(exist_ok=True)
    scans = absolute_files(ScanFiles([], [tables or Tables()], **files))
    return process(Cohort(tmp_path / "in", tmp_path / "out", scans, FitOptions(), fit), Session("1", ""), "a"), inputs


@pytest.mark.parametrize(
    "suffixes", ["bval b", "b", "bval eddy_rotated_bvecs", "b eddy_rotated_bvecs", "bval bvec eddy_rotated_bvecs"]
)
def test_any_vectors_beside_the_image_serve_without_a_warning_and_count_for_a_rerun(tmp_path, folder, suffixes):
    save(folder / "sub-1_dwi.nii", DATA)
    for suffix in suffixes.split():
        np.savetxt(last := folder / f"sub-1_dwi.{suffix}", TABLES[suffix])
    if suffixes.startswith("b "):
        np.savetxt(folder / "sub-1_dwi.b", np.c_[UNROTATED, B])
    outcome, inputs = run(tmp_path)
    assert outcome.state == FITTED, outcome.message
    scan = inputs[0].scan
    np.testing.assert_allclose((scan.protocol.bvecs @ scan.to_scanner.T)[B > 0], G[B > 0], atol=1e-6)
    assert not scan.findings and run(tmp_path)[0].state == SKIPPED
    last.write_text(last.read_text() + "\n")
    assert run(tmp_path)[0].state == FITTED


def test_a_scan_without_vectors_fails_unless_an_option_settles_them(tmp_path, folder):
    save(folder / "sub-1_dwi.nii", DATA)
    np.savetxt(folder / "sub-1_dwi.bval", B)
    outcome, _ = run(tmp_path)
    assert outcome.state == FAILED and "no .bvec" in outcome.message and "--bvec none" in outcome.message
    assert run(tmp_path, Tables(bvec="none"))[1][0].scan.protocol.bvecs is None
    for option, suffix in (("bvec", "bvec"), ("grad", "b")):
        np.savetxt(path := tmp_path / f"all.{suffix}", TABLES[suffix])
        assert run(tmp_path, Tables(**{option: str(path)}))[0].state == FITTED


def test_complex_runs_of_one_multipart_scan(tmp_path, folder):
    signal = DATA * np.exp(1j * np.random.default_rng(1).uniform(0, 7, DATA.shape))
    (tmp_path / "in/dwi.json").write_text(json.dumps({"MultipartID": "a"}))
    for task in "ab":
        np.savetxt(folder / f"sub-1_task-{task}_dwi.bval", B)
        np.savetxt(folder / f"sub-1_task-{task}_dwi.b", TABLES["b"])
        for part in ("real", "imag"):
            last = save(folder / f"sub-1_task-{task}_part-{part}_dwi.nii", getattr(signal, part))
    [inputs] = run(tmp_path)[1]
    np.testing.assert_allclose(inputs.scan.series.whole(), np.tile(DATA, 2), rtol=1e-5)
    save(last, 2 * signal.imag)
    assert run(tmp_path)[0].state == FITTED


@pytest.mark.parametrize(("unit", "scale"), [("micron", 50), ("unknown", 50), ("mm", 0.05)])
def test_a_mask_and_a_finer_atlas_for_a_scan_in_microns(tmp_path, folder, unit, scale):
    def affine(factor):
        return np.diag([factor, factor, factor, 1]) @ LAS

    save(folder / "sub-1_dwi.nii", DATA, affine(50), "micron")
    np.savetxt(folder / "sub-1_dwi.b", TABLES["b"])
    labels = np.random.default_rng(2).integers(1, 4, DATA.shape[:3]).astype(np.int16)
    save(folder / "sub-1_desc-brain_mask.nii", (labels > 1).astype(np.uint8), affine(scale), unit)
    finer = nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    save(tmp_path / "atlas-1.nii", np.kron(labels, np.ones((3, 3, 3), np.int16)), affine(scale) @ finer, unit)
    [inputs] = run(tmp_path, labels=tmp_path / "atlas-{subject}.nii")[1]
    np.testing.assert_array_equal(inputs.images["mask"], labels > 1)
    np.testing.assert_array_equal(inputs.labels, labels)
    assert [finding.code for finding in inputs.scan.findings] == ["atlas_resampled"]
