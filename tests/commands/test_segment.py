import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import sbi_dmri
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.cli.main import main
from sbi_dmri.cohort.names import rename_all
from sbi_dmri.inference.tensors import has_tensor
from sbi_dmri.io.gradients.frames import tensor_matrices
from sbi_dmri.simulators.models.dti import Dti
from tests.shortcuts import with_quick_regions  # noqa: F401

BVALS, BVECS = np.repeat([0, 1000], [3, 30]), np.vstack([np.zeros((3, 3)), spread_directions(30)])
TURN = Rotation.from_euler("xyz", [10, 20, 25], degrees=True).as_matrix()
AFFINE = nib.affines.from_matvec(TURN * [2, 2, 3])
X, Y, _ = np.indices((16, 16, 3))
BUNDLE, SEED = abs(Y - 8) < 3, (abs(X - 8) < 2) & (abs(Y - 8) < 2)
AXES = np.where(BUNDLE[..., None], [0.8, 0.36, 0.48], [0, 0.8, -0.6])  # in the frame of the b-vectors


def saved(path, values, affine=AFFINE):
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), path)
    return path


def record(folder):
    return json.loads((folder / "run.json").read_text(encoding="utf-8"))


def codes(folder):
    return [finding["code"] for finding in record(folder)["findings"]]


def fit_arguments(folder, out):
    return "fit", folder / "dwi.nii", "--checkpoint", folder / "dti", "--sigma", 0.04, "--no-report", "--out", out


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """An oblique, right-handed scan with one lost voxel, a rough posterior, its fit, and a seed."""
    folder = tmp_path_factory.mktemp("segment")
    sbi_dmri.train(sbi_dmri.Protocol(BVALS, BVECS), "dti", steps=100, out=folder / "dti", progress=False)
    signal = np.exp(-BVALS / 1000 * (0.4 + 1.3 * (AXES @ BVECS.T) ** 2))
    real, imaginary = np.random.default_rng(0).normal(0, 0.04, (2, *signal.shape))
    signal[0, 0, 0] = np.nan
    saved(folder / "dwi.nii", np.hypot(signal + real, imaginary))
    np.savetxt(folder / "dwi.bval", BVALS[None])
    np.savetxt(folder / "dwi.bvec", BVECS.T)
    saved(folder / "seed.nii", SEED)
    assert main(list(map(str, fit_arguments(folder, folder / "fit")))) == 0
    return folder


@pytest.fixture
def altered(folder, tmp_path):
    """A copy of the fit, with its tensors under another `name` or none."""

    def make(name):
        copy = shutil.copytree(folder / "fit", tmp_path / "copy")
        (copy / "tensor.nii.gz").rename(copy / name if name else tmp_path / "gone")
        (copy / "run.json").write_text(json.dumps(record(copy) | {"files": [x.name for x in copy.iterdir()]}))
        return copy

    return make


def test_the_tensor_has_the_maps_eigenvalues_and_the_scanners_frame(folder):
    tensors = tensor_matrices(nib.load(folder / "fit/tensor.nii.gz").get_fdata())
    values, vectors = np.linalg.eigh(tensors[1:])
    fa, md = (nib.load(folder / f"fit/{name}.nii.gz").get_fdata()[1:] for name in ("fa", "md"))
    np.testing.assert_allclose(values.mean(-1), md, rtol=1e-4)
    np.testing.assert_allclose(np.sqrt(1.5 * values.var(-1) / np.mean(values**2, -1)), fa, atol=1e-4)
    expected = AXES[1:] * [-1, 1, 1] @ TURN.T  # FSL flips x in a right-handed image
    assert np.abs(np.sum(vectors[..., 2] * expected, -1)).min() > 0.98
    assert json.loads((folder / "fit/tensor.json").read_text())["Units"] == "um^2/ms"


def test_python_gives_it_in_the_frame_of_the_b_vectors(folder):
    scan = sbi_dmri.load_scan(folder / "dwi.nii")
    result = sbi_dmri.fit(1000 * scan.signal, scan.protocol, posterior=folder / "dti", sigma=40)
    assert result.extras == ["tensor"]
    assert np.abs(np.sum(np.linalg.eigh(result["tensor"][1:])[1][..., 2] * AXES[1:], -1)).min() > 0.98


def test_too_few_directions_give_no_tensor():
    for n, expected in {3: False, 5: False, 6: True}.items():
        protocol = sbi_dmri.Protocol([0] + [1000] * n, np.vstack([np.zeros(3), spread_directions(n)]))
        assert has_tensor(Dti(protocol)) == expected


def test_a_table_in_an_unknown_frame_gives_the_maps_and_a_note(folder, tmp_path, command):
    np.savetxt(tmp_path / "table.txt", np.column_stack([BVALS, BVECS]))
    shutil.copy(folder / "dwi.nii", tmp_path)  # away from its .bvec, which would tell the frame
    shutil.copytree(folder / "dti", tmp_path / "dti")
    assert command(*fit_arguments(tmp_path, tmp_path / "fit"), "--grad", tmp_path / "table.txt")[0] == 0
    assert "no_tensor" in codes(tmp_path / "fit")
    assert (tmp_path / "fit/fa.nii.gz").exists() and not (tmp_path / "fit/tensor.nii.gz").exists()


def test_the_labels_are_the_bundle_and_fit_takes_them(folder, tmp_path, command):
    out = tmp_path / "region"
    assert command("segment", folder / "fit", "--seed-mask", folder / "seed.nii", "--name", "arc", "--out", out)[0] == 0
    assert np.mean(nib.load(out / "labels.nii.gz").get_fdata() == BUNDLE) > 0.99
    assert not codes(out) and (out / "labels.png").exists()
    assert command(*fit_arguments(folder, tmp_path / "fit"), "--labels", out / "labels.nii.gz")[0] == 0
    assert "\tarc\t" in (tmp_path / "fit/regions.tsv").read_text(encoding="utf-8")


def test_a_main_fascicle_in_a_cohort_within_a_mask(folder, altered, tmp_path, command):
    session, prefix = tmp_path / "dwi", "sub-01_model-diamond"
    session.mkdir()
    rename_all(altered("tensor_1.nii.gz"), session, prefix)
    (session / f"{prefix}_dwimap.json").write_text('{"units": {}}')
    files, scans = [path.name for path in session.iterdir()], {"a": {"prefix": prefix}}
    (session / "run.json").write_text(json.dumps({"command": "cohort", "files": files, "scans": scans}))
    mask, out = saved(tmp_path / "mask.nii", X < 9), tmp_path / "region"
    assert command("segment", session, "--seeds", folder / "seed.nii", "--mask", mask, "--out", out)[0] == 0
    assert np.mean(nib.load(out / "labels.nii.gz").get_fdata() == BUNDLE & (X < 9)) > 0.99
    assert codes(out) == ["seed_without_tensors"]


@pytest.mark.parametrize(
    ("code", "seed", "mask"), [("region_flooded", SEED, abs(Y - 8) < 4), ("region_stalled", SEED, abs(X - 8) < 2)]
)
def test_a_doubtful_region_is_warned_of(folder, tmp_path, command, code, seed, mask):
    masks = "--seeds", saved(tmp_path / "seed.nii", seed), "--mask", saved(tmp_path / "mask.nii", mask)
    status, _, errors = command("segment", folder / "fit", *masks, "--out", tmp_path / "out")
    assert status == 0 and "WARNING" in errors and codes(tmp_path / "out") == [code]


def test_bad_input(folder, altered, tmp_path, refused):
    def message(seed, *options, result=folder / "fit"):
        return refused("segment", result, "--seeds", saved(tmp_path / "s.nii", seed), *options, "--out", tmp_path / "o")

    assert "earlier release" in message(SEED, result=altered(None))
    assert "empty" in message(0 * SEED)
    assert "another grid" in message(SEED[1:])
    assert "2 of the 3 voxels" in message((X == 0) & (Y == 0))
    assert "most of the mask" in message(X > 2)
    assert "vanished" in message(SEED, "--smoothness", 100)
    assert "--smoothness" in message(SEED, "--smoothness", "nan")
    assert not (tmp_path / "o").exists()
