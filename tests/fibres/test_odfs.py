import shutil

import nibabel as nib
import numpy as np
import pytest
import torch
from dipy.data import get_fnames

from sbi_dmri import Protocol
from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.fibres.deconvolution import fibre_odfs
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import built_in
from support.fitting import fit, rician
from support.orientations import against_mrtrix, angles, fod_cones
from tests.shortcuts import cut_checks_short


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("sh2peaks"), reason="MRtrix3 is not installed")
def test_mrtrix_reads_our_fod_and_peaks(shared):
    found = against_mrtrix()
    assert max(found["fod"], found["peaks"], found["qball"]) < 10 and found["our_peaks_from_sh2peaks"] < 0.5
    assert found["iFOD2_streamlines"] == found["FACT_streamlines"] == 200


def test_a_crossing_is_resolved_whatever_the_kernel_and_the_fod_holds_the_sticks():
    protocol, n = Protocol.named("hcp_1200"), 200
    model = built_in("standard")(protocol, {"f": (0.4, 0.9), "f_w": (0, 0.4), "D_a": (1.5, 3)})
    axes = torch.tensor([[1.0, 0, 0], [0.342, 0, 0.94]]).expand(n, -1, -1)
    tissue = model.draw(n, torch.Generator().manual_seed(0)) | odf.lobes(
        axes, *torch.tensor([0.93, 0.5]).view(2, 1, 1).expand(-1, n, 2)
    )
    result = fit(rician(model.signal(tissue).numpy(), 0.02, 0), protocol, "standard")
    found = fibre_odfs(result._inner.measurements, np.eye(3))
    errors = angles(found["peaks"][:, :2, None], axes.numpy()[:, None])
    assert np.nanmedian(errors.min(1)) < 4 and found["peaks"][:, 1].any(1).mean() > 0.95
    sticks = (tissue["f"] * (1 - tissue["f_w"])).numpy()
    assert np.abs(np.sqrt(4 * np.pi) * found["fod"][:, 0] - sticks).mean() < 0.08
    amplitudes = found["fod"] @ harmonics.basis(spread_directions(300), 8).T
    assert np.median(amplitudes.min(1) / amplitudes.max(1)) > -0.06


def test_cones_hold_the_fibre():
    found = fod_cones(voxels=500)
    assert found["covered"] > 93 and found["median_cone"] < 6 * found["median_error"]


def test_dsi_and_our_fod_agree_on_a_real_lattice(command, tmp_path, monkeypatch):
    cut_checks_short(monkeypatch, batch_size=128, round_size=4)
    dwi, bval, bvec = get_fnames(name="small_101D")
    arguments = ("fit", dwi, "--bval", bval, "--bvec", bvec, "--model", "standard", "--no-report", "--out")
    assert command(*arguments, tmp_path / "out", "--odf", "dsi", "--fod", "--train-steps", 60, "--maps", "mean")[0] == 0
    sphere = spread_directions(300)
    dsi, peaks = (nib.load(tmp_path / f"out/{name}.nii.gz").get_fdata() for name in ("odf_dsi", "peaks"))
    strong = np.linalg.norm(peaks[..., :3], axis=3) > np.median(np.linalg.norm(peaks[..., :3], axis=3))
    highest = sphere[(dsi[strong] @ harmonics.basis(sphere, 8).T).argmax(1)]
    assert np.median(angles(highest, peaks[strong][:, :3])) < 12


def test_what_has_no_such_odf_is_refused_before_the_fit(refused, tmp_path):
    dwi, bval, bvec = get_fnames(name="small_64D")
    arguments = ("fit", dwi, "--bval", bval, "--bvec", bvec, "--out", tmp_path / "out", "--model")
    assert "Cartesian lattice" in refused(*arguments, "standard", "--odf", "dsi")
    assert "kernel of standard" in refused(*arguments, "noddi", "--fod")
    assert "smooths fascicles" in refused(*arguments, "noddi", "--regularise")
