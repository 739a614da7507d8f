"""A real scan, stored as QSIPrep, eddy and the HCP store theirs, gives the same maps with no option for its files."""

import json
import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from sbi_dmri.cli.main import main
from tests.scheduler import scheduler_in_process

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("mrconvert"), reason="MRtrix3 is not installed")]
OPTIONS = ["--model", "standard", "--fod", "--no-report"]
LAS, LPS = "-1,2,3", "-1,-2,3"


def mrtrix(*arguments):
    subprocess.run([*map(str, arguments), "-quiet"], check=True)


def convert(crop, image, mask, strides, *exports):
    image.parent.mkdir(parents=True, exist_ok=True)
    mrtrix("mrconvert", crop / "dwi.mif", image, "-strides", f"{strides},4", *exports)
    mrtrix("mrconvert", crop / "mask.mif", mask, "-strides", strides, "-datatype", "uint8")
    return image


def qsiprep(crop, root):
    """LPS+, with the .b in the scanner's frame, and the .bvec along the image's axes."""
    stem = root / "sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi"
    mask = stem.with_name("sub-1_space-T1w_desc-brain_mask.nii.gz")
    image = convert(crop, stem.with_suffix(".nii.gz"), mask, LPS, "-export_grad_mrtrix", stem.with_suffix(".b"))
    table, axes = np.loadtxt(stem.with_suffix(".b")), nib.load(image).affine[:3, :3]
    np.savetxt(stem.with_suffix(".bval"), table[None, :, 3])
    np.savetxt(stem.with_suffix(".bvec"), (table[:, :3] @ (axes / np.linalg.norm(axes, axis=0))).T)
    (root / "dataset_description.json").write_text(json.dumps({"GeneratedBy": [{"Name": "qsiprep"}]}))
    return image


def qsiprep_without_b(crop, root):
    image = qsiprep(crop, root)
    next(image.parent.glob("*.b")).unlink()
    return image


def eddy(crop, root):
    """The head has turned by a few degrees in each volume, so that the vectors of the raw scan are off."""
    rotated = root / "corrected.eddy_rotated_bvecs"
    exports = "-export_grad_fsl", rotated, root / "bvals"
    image = convert(crop, root / "corrected.nii.gz", root / "hifi_brain_mask.nii.gz", LAS, *exports)
    bvecs = np.loadtxt(rotated).T
    turns = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 3, bvecs.shape), degrees=True)
    np.savetxt(root / "bvecs", turns.apply(bvecs).T)
    (root / "corrected.eddy_command_txt").write_text(
        "eddy --imain=data --mask=hifi_brain_mask --acqp=acqparams.txt --index=index.txt --bvecs=bvecs --bvals=bvals "
        "--out=corrected\n"
    )
    return image


def hcp(crop, root):
    folder = root / "T1w/Diffusion"
    exports = "-export_grad_fsl", folder / "bvecs", folder / "bvals"
    return convert(crop, folder / "data.nii.gz", folder / "nodif_brain_mask.nii.gz", LAS, *exports)


def values(path):
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


@pytest.fixture(scope="module")
def cleans(shared, tmp_path_factory):
    """Fits of the .mif under its mask, by the order of its voxels, which moves a few of the samples set aside."""
    crop, fits = shared / "mrtrix_crop", {}
    for strides in (LAS, LPS):
        folder = tmp_path_factory.mktemp("clean")
        image, out = convert(crop, folder / "dwi.mif", folder / "mask.mif", strides), folder / "fit"
        assert main(["fit", str(image), "--mask", str(crop / "mask.mif"), *OPTIONS, "--out", str(out)]) == 0
        mrtrix("sh2peaks", crop / "wm.mif", out / "mrtrix.nii.gz", "-num", 1)
        fits[strides] = out
    return fits


def check(clean, path_of):
    inside = values(clean / "qc/status.nii.gz") == 1
    worst = 0
    for name in ("f", "D_a", "D_e_par", "D_e_perp", "f_w", "p2"):
        ours, theirs = values(path_of(name)), values(clean / f"{name}.nii.gz")
        np.testing.assert_array_equal(ours != 0, theirs != 0)
        worst = max(
            worst, (np.abs(ours - theirs)[inside] / values(clean / f"posterior/{name}_std.nii.gz")[inside]).max()
        )
    ours, theirs = values(path_of("peaks"))[..., :3], np.nan_to_num(values(clean / "mrtrix.nii.gz"))
    sizes = np.linalg.norm(theirs, axis=3)
    white = inside & (sizes > 0.3)
    cosines = np.abs((ours * theirs).sum(3))[white] / (sizes * np.linalg.norm(ours, axis=3))[white].clip(1e-9)
    angle = np.median(np.degrees(np.arccos(cosines.clip(max=1))))
    print(f"maps within {worst:.2g} posterior deviations; peaks a median {angle:.1f}° off in {white.sum()} voxels")
    assert worst < 0.01 and angle < 10 and white.sum() > 100


@pytest.mark.parametrize(("pipeline", "strides"), [(qsiprep, LPS), (qsiprep_without_b, LPS), (eddy, LAS), (hcp, LAS)])
def test_fit(shared, cleans, tmp_path, pipeline, strides):
    clean = cleans[strides]
    image, out = pipeline(shared / "mrtrix_crop", tmp_path / "in"), tmp_path / "out"
    assert main(["fit", str(image), *OPTIONS, "--out", str(out)]) == 0
    check(clean, lambda name: out / f"{name}.nii.gz")
    ours, theirs = (json.loads((folder / "run.json").read_text("utf-8")) for folder in (out, clean))
    assert [finding["code"] for finding in ours["findings"]] == [finding["code"] for finding in theirs["findings"]]
    assert "taken as the scan's brain mask" in json.dumps(ours)


def test_cohort_reads_qsiprep_and_depends_on_its_second_table(shared, cleans, tmp_path):
    qsiprep(shared / "mrtrix_crop", tmp_path / "in")
    with scheduler_in_process() as scheduler:
        folders = str(tmp_path / "in"), str(tmp_path / "out")
        assert main(["cohort", *folders, "participant", *OPTIONS, "--scheduler", scheduler]) == 0
    folder = tmp_path / "out/sub-1/dwi"
    check(cleans[LPS], lambda name: next(folder.glob(f"*_param-{name.replace('_', '')}_dwimap.nii.gz")))
    records = "".join(path.read_text("utf-8") for path in folder.glob("*.json"))
    assert '"sub-1/dwi/sub-1_space-T1w_desc-preproc_dwi.b": {' in records and "dataset_description.json" in records
