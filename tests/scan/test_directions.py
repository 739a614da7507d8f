"""Flipped series and flipped tables, in tensor signals that are made here and in real scans."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.scan import read_scan
from sbi_dmri.scan.directions import check_against_table
from sbi_dmri.scan.directions.flips import FLIPS, INVERSE, PRODUCT, frames
from sbi_dmri.scan.directions.frame import check_frame
from sbi_dmri.scan.directions.mending import mend_directions
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels
from sbi_dmri.workflows.simulate import simulate, write_simulation

ORIENTED = Settings(orientations=True)
SPREAD = spread_directions(30)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def three_series(bshape=1.0):
    """Directions are spread evenly, since random ones leave gaps that blur the fibres or pass for dropouts."""
    bvals, bvecs = np.repeat([0, 1000, 0, 2000, 0, 3000], [2, 30, 2, 30, 2, 30]), np.zeros((96, 3))
    rng = np.random.default_rng(0)
    for b in (1000, 2000, 3000):
        bvecs[bvals == b] = Rotation.from_quat(rng.normal(size=4)).apply(rng.permutation(SPREAD))
    return Protocol(bvals, bvecs, bshape=np.where(bvals == 2000, bshape, 1))


def fixed_series(*bvals):
    """With the same directions under every seed, for faults whose course depends on them."""
    index = 7 * np.arange(30) % 30 + 0.5
    z = index / 30
    azimuth = np.pi * (3 - np.sqrt(5)) * index
    spiral = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    series = [np.vstack([np.zeros((2, 3)), np.roll(spiral, axis, 1)]) for axis in range(len(bvals))]
    return Protocol(np.concatenate([np.repeat([0, b], [2, 30]) for b in bvals]), np.vstack(series))


def signal_of(protocol, axes, snr=30):
    exponent = 0.4 * protocol.b + 1.3e-3 * np.einsum("...a,iab,...b->...i", axes, protocol.btensors, axes)
    noise = np.random.default_rng(1).normal(size=(2, *exponent.shape)) / snr
    return np.hypot(np.exp(-exponent) + noise[0], noise[1])


def random_axes(*shape):
    return unit(np.random.default_rng(2).normal(size=(*shape, 3)))


def turned(protocol, volumes, matrix):
    bvecs = protocol.bvecs.copy()
    bvecs[volumes] = bvecs[volumes] @ matrix.T
    return Protocol(**protocol.to_dict() | {"bvecs": bvecs})


def same_axes(one, other):
    return np.allclose(np.abs((one.bvecs * other.bvecs).sum(1))[~one.is_b0], 1)


def mended(signal, protocol, **options):
    return mend_directions(select_voxels(signal, protocol, None), Settings(**options))


def stored_scan(path, protocol=None):
    stored = read_scan([Path(path)], [Tables()])
    mask = Path(path).with_name("mask.nii.gz")
    inside = nib.load(mask).get_fdata() > 0 if mask.exists() else np.ones(stored.grid.shape, bool)
    return select_voxels(stored.series, protocol or stored.protocol, inside)


def written(folder, signal, protocol, sizes):
    nib.save(nib.Nifti1Image(signal.astype(np.float32), np.diag([*sizes, 1.0])), folder / "dwi.nii")
    np.savetxt(folder / "dwi.bval", [protocol.bvals])
    np.savetxt(folder / "dwi.bvec", protocol.bvecs.T)
    return stored_scan(folder / "dwi.nii")


def rings(sizes):
    """Axes in mm along the voxel axes, which circle an oblique line."""
    places = (np.moveaxis(np.indices((22, 22, 16)), 0, -1) - [10.5, 10.5, 7.4]) * np.abs(sizes)
    return unit(np.cross(places, [1, 0.7, 0.5]))


def test_the_flips_are_a_group():
    assert all(sorted(row) == list(range(24)) for row in PRODUCT)
    assert np.allclose(np.abs(FLIPS[INVERSE] @ FLIPS), np.eye(3))


@settings(max_examples=12)
@given(st.integers(1, 23), st.sampled_from([(34, 64), (66, 96), (34, 96), (47, 81)]), st.sampled_from([1, -0.5]))
def test_any_flip_of_a_later_series_is_undone(flip, ends, bshape):
    true = three_series(bshape)
    scan = mended(signal_of(true, random_axes(300)), turned(true, slice(*ends), FLIPS[flip]))
    assert same_axes(scan.protocol, true)
    assert [(finding.code, finding.repaired) for finding in scan.findings] == [("series_flipped", True)]


def test_two_series_with_flips_of_their_own():
    true = three_series()
    table = turned(turned(true, slice(34, 64), FLIPS[2]), slice(66, 96), FLIPS[17])
    assert same_axes(mended(signal_of(true, random_axes(1500)), table).protocol, true)


def test_three_stretches_with_flips_of_their_own():
    table = true = fixed_series(1000, 2000, 3000)
    for volumes, flip in ((slice(15, 25), 20), (slice(25, 55), 14), (slice(55, 96), 1)):
        table = turned(table, volumes, FLIPS[flip])
    assert same_axes(mended(signal_of(true, spread_directions(40), snr=1000), table).protocol, true)


def test_a_slight_turn_of_parallel_fibres_between_series_is_no_flip():
    """The turn takes them to their mirror image."""
    table = fixed_series(1000, 1000)
    true = turned(table, slice(32, None), Rotation.from_euler("y", 9, degrees=True).as_matrix())
    axes = np.tile(Rotation.from_euler("y", 4.5, degrees=True).apply([0, 0, 1]), (100, 1))
    assert not mended(signal_of(true, axes, snr=1000), table).findings


def test_a_shell_that_is_interleaved_with_others_is_mended():
    true = three_series().take(np.random.default_rng(0).permutation(96))
    table = turned(true, true.bvals == 2000, FLIPS[16])
    scan = mended(signal_of(true, random_axes(300)), table)
    assert [len(finding.figures["volumes"]) for finding in scan.findings if finding.repaired] in ([30], [60])


def test_without_repair_it_is_only_reported():
    true = three_series()
    table = turned(true, slice(66, 96), np.diag([1, -1, 1]))
    scan = mended(signal_of(true, random_axes(300)), table, repair=False)
    (finding,) = scan.findings
    figures = json.loads(json.dumps(finding.figures, allow_nan=False))
    assert scan.protocol is table
    assert not finding.repaired
    assert (figures["flip"], figures["volumes"], figures["side_by"]) == ("negate y", list(range(66, 96)), "order")
    assert figures["agreement_after"][0] is None
    assert np.mean(figures["agreement_before"][66:]) < 0.5 < 0.7 < min(figures["agreement_after"][66:])


def test_a_rotation_that_is_no_flip_is_warned_of_and_left():
    true = three_series()
    table = turned(true, slice(66, 96), Rotation.from_euler("z", 62, degrees=True).as_matrix())
    scan = mended(signal_of(true, random_axes(300)), table)
    assert scan.protocol is table
    assert [(finding.code, finding.repaired) for finding in scan.findings] == [("series_flipped", False)]


@pytest.mark.parametrize("snr", [5, 30, 1e9])
@pytest.mark.parametrize("parallel", [False, True])
def test_dropouts_are_no_flip(snr, parallel):
    protocol, axes = three_series(), random_axes(400)
    signal = signal_of(protocol, axes[[0] * 400] if parallel else axes, snr)
    signal[:200, [5, 40, 41, 42, 90]] *= 0.2
    assert not mended(signal, protocol).findings


def test_an_isotropic_sample_without_noise():
    protocol = three_series()
    assert not mended(np.tile(np.exp(-protocol.b), (50, 1)), protocol).findings


def test_continuity_shows_that_the_first_series_is_the_wrong_one(tmp_path):
    true, sizes = three_series(), (-2, 2, 2)
    scan = written(tmp_path, signal_of(true, rings(sizes)), turned(true, slice(0, 64), FLIPS[3]), sizes)
    scan = prepare(scan.image, scan.protocol, Settings(mask=scan.mask, orientations=True))
    assert same_axes(scan.protocol, true)
    assert [finding.figures["side_by"] for finding in scan.findings if finding.repaired] == ["continuity"]


@pytest.mark.parametrize(("sizes", "flip"), [((-2, 2, 2), None), ((-1.5, 1.5, 3), None), ((2, 2, 2), "negate x")])
def test_the_table_is_checked_by_fsl_s_convention(tmp_path, sizes, flip):
    scan = written(tmp_path, signal_of(three_series(), rings(sizes)), three_series(), sizes)
    checked = check_frame(scan, ORIENTED)
    assert [finding.figures["flip"] for finding in checked.findings] == ([flip] if flip else [])
    assert checked.protocol is scan.protocol
    assert not check_frame(scan, Settings()).findings


def test_the_named_change_restores_the_table(tmp_path):
    true, sizes = three_series(), (-2, 2, 2)
    table = Protocol(true.bvals, true.bvecs[:, [2, 0, 1]] * [1, 1, -1])
    (finding,) = check_frame(written(tmp_path, signal_of(true, rings(sizes)), table, sizes), ORIENTED).findings
    assert finding.figures["flip"] == "put y, z, x in the places of x, y, z, then negate y"
    assert same_axes(Protocol(true.bvals, table.bvecs[:, [1, 2, 0]] * [1, -1, 1]), true)


def test_parallel_fibres_cannot_be_checked(tmp_path):
    axes = unit(0.1 * random_axes(30, 10, 10) + [0, 0, 1])
    scan = written(tmp_path, signal_of(three_series(), axes), three_series(), (-2, 2, 2))
    assert [finding.code for finding in check_frame(scan, ORIENTED).findings] == ["frame_unchecked"]


def test_a_table_whose_series_still_disagree_is_not_checked(tmp_path):
    true, sizes = three_series(), (-2, 2, 2)
    scan = written(tmp_path, signal_of(true, rings(sizes)), turned(true, slice(34, 96), FLIPS[3]), sizes)
    checked = check_frame(mend_directions(scan, Settings(repair=False)), ORIENTED)
    assert [finding.code for finding in checked.findings] == ["series_flipped", "frame_unchecked"]


def test_continuity_chooses_no_side_among_random_orientations(tmp_path):
    true = three_series()
    table = turned(true, slice(0, 34), FLIPS[14])
    scan = written(tmp_path, signal_of(true, random_axes(14, 14, 10)), table, (-2, 2, 2))
    assert [finding.figures["side_by"] for finding in mend_directions(scan, Settings()).findings] == ["order"]


def test_fluid_may_differ_between_references_at_different_b():
    true = three_series()
    protocol = Protocol(np.where(np.arange(96) == 1, 60, true.bvals), random_axes(96))
    signal = np.tile(np.exp(-3 * protocol.b), (50, 1))
    assert not check_against_table(select_voxels(signal, protocol, np.ones(50)), Settings()).findings


def test_a_trace_image_may_be_an_arithmetic_mean():
    protocol = three_series()
    signal = signal_of(protocol, random_axes(50))
    signal[:, -1] = signal[:, 66:-1].mean(1)
    findings = check_against_table(select_voxels(signal, protocol, np.ones(50)), Settings()).findings
    assert [finding.code for finding in findings] == ["trace_with_direction"]


def test_random_orientations_cannot_be_checked(tmp_path):
    scan = written(tmp_path, signal_of(three_series(), random_axes(16, 16, 12)), three_series(), (2, 2, 2))
    assert [(f.code, f.severity) for f in check_frame(scan, ORIENTED).findings] == [("frame_unchecked", "note")]


def test_the_written_phantom_raises_no_alarm_and_is_mended_though_flips_tie(tmp_path):
    true = three_series()
    write_simulation(tmp_path, simulate(true, "standard", snr=30, phantom=True))
    assert all(f.severity == "note" for f in check_frame(stored_scan(tmp_path / "dwi.nii.gz"), ORIENTED).findings)
    scan = stored_scan(tmp_path / "dwi.nii.gz", turned(true, slice(66, 96), FLIPS[1]))
    assert same_axes(mend_directions(scan, Settings()).protocol, true)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "volumes"),
    [
        ("mrtrix_crop/dwi.mif", slice(51, None)),
        ("mrtrix_crop/dwi.mif", slice(0, 34)),
        ("brain_slice_15_shells/dwi.nii.gz", slice(166, 331)),
    ],
)
def test_flips_planted_in_real_scans(shared, name, volumes):
    scan = stored_scan(shared / name)
    assert not mend_directions(scan, Settings()).findings
    for frame in frames(scan.image.to_steps):
        for flip in (1, 14):
            planted = scan.having(protocol=turned(scan.protocol, volumes, frame.flips[flip]))
            assert same_axes(mend_directions(planted, Settings()).protocol, scan.protocol)


@pytest.mark.slow
def test_the_table_of_the_real_crop(shared):
    """MRtrix's dwigradcheck also ranks the stored table first."""
    scan = stored_scan(shared / "mrtrix_crop/dwi.mif")
    assert not check_frame(scan, ORIENTED).findings
    planted = scan.having(protocol=turned(scan.protocol, slice(None), FLIPS[1]))
    assert [finding.figures.get("flip") for finding in check_frame(planted, ORIENTED).findings] == ["negate x"]


@pytest.mark.slow
def test_the_real_slice_is_stored_with_x_and_y_swapped(shared):
    """As stored, its callosal fibres run along the midline instead of across it."""
    scan = stored_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    (finding,) = check_frame(scan, ORIENTED).findings
    assert finding.figures["flip"] == "swap x and y"
    swapped = scan.having(protocol=Protocol(scan.protocol.bvals, scan.protocol.bvecs[:, [1, 0, 2]]))
    assert [finding.code for finding in check_frame(swapped, ORIENTED).findings] == ["frame_checked_in_plane"]


def test_the_phantom_s_true_peaks_circle_its_centre_in_the_scanner(tmp_path):
    write_simulation(tmp_path, simulate(Protocol.named("cusp65"), "multitensor", phantom=True))
    image = nib.load(tmp_path / "truth/peaks.nii.gz")
    outwards = image.affine[:3, :3] @ ([38, 48, 0] - (np.array(image.shape[:3]) - 1) / 2)
    assert abs(unit(outwards) @ unit(image.get_fdata()[38, 48, 0, :3])) < 0.25
