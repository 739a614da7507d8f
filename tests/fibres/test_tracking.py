"""On two crossing bundles, in an oblique image with unequal voxel sizes."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from sbi_dmri import Protocol
from sbi_dmri.fibres.tracking import Field, Rules, streamlines
from support.orientations import angles, boundary, read_profile, run, write_crossing
from tests.scheduler import scheduler_in_process

AFFINE = nib.affines.from_matvec(Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix() * [2, 2, 3], [10, -20, 5])


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    work = tmp_path_factory.mktemp("crossing")
    write_crossing(work, AFFINE)
    return work


def fit(scan, out, *options):
    run("fit", scan / "dwi.nii.gz", "--mask", scan / "mask.nii.gz", "--no-report", "--out", out, *options)
    return out


@pytest.fixture(scope="module")
def fascicles(work, diamond):
    return fit(work, work / "diamond", "--checkpoint", diamond, "--regularise")


@pytest.fixture(scope="module")
def fods(work, tmp_path_factory):
    """Of the same bundles on two shells, which a shipped posterior can read."""
    scan = tmp_path_factory.mktemp("shells")
    write_crossing(scan, AFFINE, protocol=Protocol.named("coelho_sde"))
    return fit(scan, work / "standard", "--model", "standard", "--fod")


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing a profile takes longer than making it."""
    monkeypatch.setattr("sbi_dmri.plots.profiles.profile_figure", lambda *_: Figure((1, 1)))


@pytest.mark.parametrize("result", [pytest.param("fascicles", marks=pytest.mark.slow), "fods"])
@pytest.mark.parametrize(("algorithm", "kind"), [("deterministic", "tck"), ("probabilistic", "trk")])
def test_tracks_go_through_the_crossing(request, work, tmp_path, result, algorithm, kind):
    seeds = ("--seeds", work / "start.nii.gz", "--algorithm", algorithm, "--format", kind)
    run("track", request.getfixturevalue(result), *seeds, "--out", tmp_path / "out")
    lines = nib.streamlines.load(tmp_path / f"out/tracks.{kind}").streamlines
    voxels = [nib.affines.apply_affine(np.linalg.inv(AFFINE), line) for line in lines]
    through = np.mean([own[:, 0].max() > 27 and np.abs(own[:, 1] - 10).max() < 4.5 for own in voxels])
    assert through > 0.6 and len(lines) >= (20 if algorithm == "deterministic" else 400)
    visits = nib.load(tmp_path / "out/visits.nii.gz").get_fdata()
    assert visits[3, 10, 1] == pytest.approx(np.mean([(own.round() == [3, 10, 1]).all(1).any() for own in voxels]))


def test_the_profile_of_a_given_bundle_takes_the_fascicle_along_it(work, fascicles, tmp_path, refused):
    along = [np.linspace([0, y, 1], [29, y, 1], 30)[:: (-1) ** y] for y in (9, 10, 11)]

    def save(name, lines):
        nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=AFFINE), tmp_path / name)
        return tmp_path / name

    run("track", fascicles, "--bundle", save("bundle.tck", along), "--nodes", 30, "--out", tmp_path / "out")
    cfa, fraction = (read_profile(tmp_path / "out", name) for name in ("cFA", "f"))
    assert np.abs(cfa["mean"] - 0.87).max() < 0.08 and np.mean((cfa["q05"] < 0.87) & (cfa["q95"] > 0.87)) > 0.8
    assert fraction["mean"][14] < 0.6 < 0.75 < fraction["mean"][2] and cfa["position_mm"][-1] == pytest.approx(58)
    elsewhere = save("far.tck", [line + 500 for line in along])
    assert "along no peak" in refused("track", fascicles, "--bundle", elsewhere, "--out", tmp_path / "far")
    assert "not a whole result" in refused("track", work, "--out", tmp_path / "far")


def test_drawn_directions_fill_their_cones():
    peaks = np.zeros((1, 1, 1, 3, 3))
    peaks[..., 0, 2] = 1
    fields = [
        Field(peaks, np.full((1, 1, 1, 3), 20.0), np.full((1, 1, 1, 3), x), np.diag([9.0, 9, 9, 1])) for x in (1, 0.5)
    ]
    sure, doubtful = (list(streamlines(own, np.ones((1, 1, 1), bool), Rules(1500, 4, 0.2, 60, 0, 0))) for own in fields)
    found = angles(np.array([line[1] - line[0] for line in sure]), np.array([0, 0, 1]))
    assert np.mean(found < 20) == pytest.approx(0.95, abs=0.025)
    assert len(doubtful) / len(sure) == pytest.approx(0.5, abs=0.07)


def test_regularisation_lowers_the_error_and_keeps_a_boundary(diamond, fascicles):
    raw, smooth = boundary(seed=2, posterior=diamond, size=14).values()
    assert smooth["degrees"] < 0.6 * raw["degrees"] and smooth["rmse_cAD_cRD"][1] < 0.95 * raw["rmse_cAD_cRD"][1]
    assert smooth["share_of_step_in_one_voxel"] > 0.9 * raw["share_of_step_in_one_voxel"]
    before, after = (
        nib.load(fascicles / f"{name}peaks.nii.gz").get_fdata()[:8, 8:13, :, :3] for name in ("", "regularised/")
    )
    assert angles(after, AFFINE[:3, 0]).mean() < angles(before, AFFINE[:3, 0]).mean()


def tracked(result, out, *options):
    run("track", result, "--profile", "--out", out, *options)
    return nib.streamlines.load(next(out.glob("tracks.*"))).streamlines.get_data()


@pytest.mark.parametrize(
    ("unit", "per_mm", "kind"), [("micron", 1e3, "tck"), ("meter", 1e-3, "trk"), ("meter", 1, "tck")]
)
def test_streamlines_are_in_mm_whatever_the_header_says(work, fods, no_pictures, tmp_path, unit, per_mm, kind):
    """The last header is a slip: its numbers are mm."""
    affine = np.diag([per_mm, per_mm, per_mm, 1]) @ AFFINE
    for path in shutil.copytree(fods, tmp_path / "fit").rglob("*.nii.gz"):
        image = nib.Nifti1Image(nib.load(path).get_fdata(dtype="f4"), affine)
        image.header.set_xyzt_units(unit)
        nib.save(image, path)
    seeds = nib.Nifti1Image(nib.load(work / "start.nii.gz").get_fdata(), affine)  # as tools write it, with no unit
    nib.save(seeds, tmp_path / "start.nii")
    masks = ("--mask", work / "mask.nii.gz", "--seeds")
    expected = tracked(fods, tmp_path / "mm", *masks, work / "start.nii.gz")
    points = tracked(tmp_path / "fit", tmp_path / "out", *masks, tmp_path / "start.nii", "--format", kind)
    np.testing.assert_allclose(points, expected, atol=0.01)
    for name, to_world in (("mm", AFFINE), ("unit", affine)):
        line = np.linspace([0, 10, 1], [29, 10, 1], 30)
        nib.streamlines.save(nib.streamlines.Tractogram([line], affine_to_rasmm=to_world), f"{tmp_path}/bundle.tck")
        run("track", tmp_path / "fit", "--bundle", tmp_path / "bundle.tck", "--out", tmp_path / f"along_{name}")
        assert read_profile(tmp_path / f"along_{name}", "f")["position_mm"][-1] == pytest.approx(58)


def test_the_output_of_cohort_is_tracked_as_that_of_fit(work, diamond, fascicles, no_pictures, tmp_path):
    (folder := tmp_path / "bids/sub-1/dwi").mkdir(parents=True)
    for path in work.glob("dwi.*"):
        shutil.copy(path, folder / f"sub-1_{path.name}")
    out, options = tmp_path / "out", ("--mask", work / "mask.nii.gz", "--checkpoint", diamond, "--no-report")
    with scheduler_in_process() as scheduler:
        run("cohort", tmp_path / "bids", out, *options, "--scheduler", scheduler)
    seeds = ("--seeds", work / "start.nii.gz", "--overwrite")
    expected = tracked(fascicles, tmp_path / "expected", *seeds)
    for path in (out / "sub-1/dwi", next(out.glob("sub-1/dwi/*peaks*.nii.gz"))):
        np.testing.assert_allclose(tracked(path, tmp_path / "tract", *seeds), expected, atol=0.01)
    profiles = (read_profile(tmp_path / name, "cFA")["q95"] for name in ("tract", "expected"))
    np.testing.assert_allclose(*profiles, atol=1e-3)


def test_sidecars_state_the_frame_and_the_layout(work, fascicles, fods):
    images = [path for name in ("peaks", "tensor_?", "fod") for path in work.rglob(f"{name}.nii.gz")]
    assert len(images) == 10
    for path in images:
        sidecar = json.loads(path.with_name(path.name.replace(".nii.gz", ".json")).read_text("utf-8"))
        degree = sidecar.get("SphericalHarmonicDegree", 0)
        volumes = {"sh": (degree + 1) * (degree + 2) // 2, "3vector": 9, "param": 6}
        assert nib.load(path).shape[3] == volumes[sidecar["OrientationRepresentation"]]
        assert sidecar["ReferenceAxes"] == "xyz"
