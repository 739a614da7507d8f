"""Dropouts and wild samples."""

import json

import nibabel as nib
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sbi_dmri import Protocol, load_scan, simulate
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.scan.interpolation import groups
from sbi_dmri.scan.outliers import check_lone_reference, set_aside_outliers
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels
from support.fitting import fit, rician, scores
from support.margins import share_margin
from support.protocols import TWO_SERIES, in_blocks

PROTOCOL = Protocol.named("coelho_sde")
SHAPE = (16, 16, 10)


@pytest.fixture(scope="module")
def made():
    return simulate(PROTOCOL, "noddi", int(np.prod(SHAPE)), prior={"fwf": (0, 0.5)}, seed=3)


@pytest.fixture(scope="module")
def clean(made):
    return 1000 * made.signal.reshape(*SHAPE, -1)


@pytest.fixture(scope="module")
def small(clean):
    """A sound signal of 256 voxels, and its σ."""
    signal = rician(clean[:8, :8, :4], 30, 0)
    return signal, prepare(signal, PROTOCOL, Settings()).sigma.values


def marks(scan):
    """The samples that were set aside, on the image's grid."""
    marked = np.zeros(scan.image.shape, bool)
    if scan.outliers is not None:
        marked[scan.mask] = scan.outliers.marked(np.arange(len(scan.status)), len(scan.protocol))
    return marked


def set_aside(signal, protocol=PROTOCOL, mask=None):
    scan = prepare(signal, protocol, Settings(np.ones(signal.shape[:-1]) if mask is None else mask))
    return marks(scan), scan


def searched(signal, protocol=PROTOCOL):
    """After the search for outliers alone."""
    return set_aside_outliers(select_voxels(signal, protocol, np.ones(signal.shape[:-1])), Settings())


def test_a_prediction_is_the_gaussian_conditional_and_peeling_is_refitting():
    group, rng = groups(PROTOCOL)[1], np.random.default_rng(0)
    values, missing = rng.normal(size=(1, 30)), np.arange(30) % 7 == 0
    covariance = np.linalg.inv(group.precision)
    conditional = covariance[missing][:, ~missing] @ np.linalg.solve(
        covariance[~missing][:, ~missing], values[0, ~missing]
    )
    np.testing.assert_allclose(group.filled(values, missing[None])[0, missing], conditional, atol=1e-5)
    taken, _, variances = group.peel(values, 3)
    rest = np.setdiff1d(np.arange(30), taken)
    precision = np.linalg.inv(covariance[rest][:, rest])
    assert variances[0, -1] == pytest.approx(
        values[0, rest] @ precision @ values[0, rest] / np.trace(precision), rel=1e-4
    )


@pytest.mark.parametrize(
    ("where", "left"),
    [
        (np.s_[:, :, :, 12], 0.0),
        (np.s_[:, :, :, 40:46], 0.7),
        (np.s_[:, :, 4, [2, 9, 50]], 0.6),
        (np.s_[:, :, 4, 20], 1.5),
        (np.s_[:, 7, :, [9, 50]], 0.3),
        (np.s_[:8, :, 2:4, 6:12], 0.2),
    ],
    ids=["a blank volume", "volumes", "a slice", "a bright slice", "a coronal slice", "part of two slices"],
)
def test_what_dropped_out_is_set_aside_and_little_else(clean, where, left):
    factor = np.ones(clean.shape)
    factor[where] = left
    marked, scan = set_aside(rician(clean * factor, 30, 0) * (factor > 0))
    assert marked[factor != 1].mean() > 0.95 and marked[factor == 1].sum() < 0.1 * marked.sum()
    assert [finding.code for finding in scan.findings if finding.repaired] == ["dropout"]


def test_a_dropout_is_found_among_fibres_sharper_than_the_directions_resolve():
    protocol = in_blocks(TWO_SERIES)
    phantom = simulate(protocol, "standard", phantom=True)
    factor = np.ones(phantom.signal.shape)
    factor[:16, ..., 70:75] = 0.2
    marked = set_aside(rician(phantom.signal * factor, 0.04, 0), protocol, phantom.mask)[0]
    assert marked[(factor < 1) & phantom.mask[..., None]].mean() > 0.8


def test_dropouts_are_found_when_every_slice_has_several(clean):
    protocol = PROTOCOL.take(np.arange(4, 35))
    factor = np.ones((8, 8, 6, 31))
    for index in range(6):
        factor[:, :, index, 1 + index : 19 + index : 3] = 0.6
    marked = marks(searched(rician(clean[:8, :8, :6, 4:35] * factor, 30, 0), protocol))
    assert marked[factor < 1].mean() > 0.8 and marked[factor == 1].sum() < 0.1 * marked.sum()


def test_a_single_coronal_slice_is_one_slice(clean):
    signal = rician(clean[:, :1], 30, 0)
    signal[..., 10] *= 0.3
    (dropout,) = searched(signal).findings
    assert (dropout.figures["axis"], dropout.figures["slices"]) == (1, [0])


def test_a_deep_loss_counts_even_in_shells_that_are_predicted_roughly():
    protocol = in_blocks([(0, 2), (500, 8), (1000, 8), (1500, 8), (2000, 8)])
    clean = simulate(protocol, "noddi", 900, prior={"fwf": (0, 0.3)}).signal.reshape(30, 30, 1, -1)
    clean[:8, :8, :, 5] *= 0.15
    scan = searched(rician(clean, 0.02, 0), protocol)
    assert [finding.code for finding in scan.findings] == ["dropout"] and marks(scan)[:8, :8, :, 5].all()


def test_a_lost_reference_sample_is_found_at_a_low_snr(clean):
    signal = rician(clean[..., :1, :], 1000 / 11, 0)
    lost = np.zeros(signal.shape, bool)
    lost[2::4, 2::4, 0, 1] = True
    marked = marks(searched(signal * ~lost))
    assert marked[lost].mean() >= 0.84 - share_margin(0.84, lost.sum())  # the rate over 128 such samples
    assert not marked[~lost].any()


@pytest.mark.parametrize("snr", [8, 40, 1e6])
def test_nothing_is_set_aside_of_a_sound_scan(clean, snr):
    assert not set_aside(rician(clean, 1000 / snr, 1))[0].any()


@pytest.mark.slow
def test_intervals_allow_for_what_was_lost(made, clean):
    factor = np.ones(len(PROTOCOL))
    factor[[0, *range(6, 35, 4), *range(36, 65, 4)]] = 0.2
    truth = {name: values.reshape(SHAPE) for name, values in made.truth.items()}
    sound, mended, left = (
        fit(rician(clean * gain, 60, 2), PROTOCOL, posterior="noddi", repair=repair)
        for gain, repair in ((1, True), (factor, True), (factor, False))
    )
    assert np.median(mended.outliers) == 17 and not left.outliers.any() and not left.record["repairs"]
    assert "drops out" in str(left.warnings) and np.nanmean(np.abs(left["ndi"] - sound["ndi"])) > 0.05
    assert np.median(mended.map("ndi", "std") / sound.map("ndi", "std")) > 1.08
    for name, row in scores(mended, truth).items():
        assert row["coverage_90"] > scores(sound, truth)[name]["coverage_90"] - 2.5
    assert np.mean(mended["ndi"] - sound["ndi"]) == pytest.approx(0, abs=0.015)


@settings(max_examples=12)
@example(-1e12, 0, True)
@given(st.sampled_from([3e3, -3e3, 1e6, -1e12, 1e20, 3e38]), st.integers(0, 64), st.booleans())
def test_a_wild_sample_of_any_size_spoils_nothing(small, value, volume, repair):
    sound, sigma = small
    signal = sound.copy()
    signal[3, 3, 2, volume] = value
    scan = prepare(signal, PROTOCOL, Settings(repair=repair))
    others = np.arange(256) != np.ravel_multi_index((3, 3, 2), (8, 8, 4))
    codes = {finding.code for finding in scan.findings}
    assert scan.usable[others].all()
    np.testing.assert_allclose(scan.sigma.values[others], sigma[others], rtol=0.1)
    if signal[3, 3, 2, PROTOCOL.is_b0].sum() < 0:  # a negative S₀ counts as no signal, before outliers are sought
        assert "voxels_not_fitted" in codes and not scan.usable[~others].any()
        return
    assert {"spikes", "wild_samples"} & codes
    if repair:
        assert scan.outliers.counts.tolist() == (~others).tolist()
        assert np.abs(scan.signal[np.arange(256)] - sound.reshape(256, -1)).max() < 200


def test_a_voxel_whose_only_reference_is_a_spike_is_not_fitted(clean):
    signal = rician(clean[:8, :8, :4, 4:], 30, 0)
    signal[0, 0, 0, 0] = 1e9
    scan = set_aside(signal, PROTOCOL.take(np.arange(4, 65)))[1]
    assert scan.status[0] == 6 and scan.usable[1:].all()


def test_a_loss_in_the_only_reference_is_warned_of(clean):
    protocol = PROTOCOL.take(np.arange(4, 65))
    signal = rician(clean[..., :2, 4:], 30, 0)
    signal[:4, ..., 0] *= 0.1
    scan = check_lone_reference(select_voxels(signal, protocol, np.ones(signal.shape[:-1])), Settings())
    assert [finding.code for finding in scan.findings] == ["reference_dark"]


def test_a_reference_that_scatters_about_a_very_low_shell_is_no_loss():
    protocol = in_blocks([(0, 1), (100, 6), (1000, 30)])
    signal = rician(np.tile(np.exp(-0.75 * protocol.b), (2000, 1)), 1 / 200, 0)
    signal[:, 0] *= np.random.default_rng(1).normal(1, 0.06, 2000)
    assert not check_lone_reference(select_voxels(signal, protocol, np.ones(2000)), Settings()).findings


@pytest.mark.slow
def test_dropouts_in_a_real_slice_and_in_its_only_reference(shared):
    scan = load_scan(shared / "brain_slice_15_shells/dwi.nii.gz")
    mask = nib.load(shared / "brain_slice_15_shells/mask.nii.gz").get_fdata() > 0
    marked, sound = set_aside(scan.signal, scan.protocol, mask)
    assert not marked.any() and not any(f.severity == "warning" or f.repaired for f in sound.findings)

    dark_reference = scan.signal.copy()
    dark_reference[:40, ..., 0] *= 0.4
    assert "reference_dark" in [f.code for f in prepare(dark_reference, scan.protocol, Settings(mask)).findings]

    scan.signal[:, :48, :, 150:155] *= 0.4
    marked = set_aside(scan.signal, scan.protocol, mask)[0]
    assert marked[:, :48, :, 150:155][mask[:, :48]].mean() > 0.93 and marked[:, 48:].sum() < 0.03 * marked.sum()


@pytest.mark.slow
def test_a_repair_is_logged_recorded_mapped_and_drawn(command, clean, tmp_path):
    signal = rician(clean[:8, :8], 30, 0)
    signal[:, :, 4, 9] *= 0.3
    write_image(dwi := tmp_path / "dwi.nii.gz", signal, Grid.plain(signal.shape[:3]))
    write_protocol(PROTOCOL, tmp_path / "dwi")
    stored = dwi.read_bytes()
    status, _, log = command("fit", dwi, "--model", "noddi", "--out", tmp_path / "out")
    (repair,) = json.loads((tmp_path / "out/run.json").read_text())["repairs"]
    assert status == 0 and log.count(repair["message"]) == 1 and dwi.read_bytes() == stored
    assert (repair["figures"]["volumes"], repair["figures"]["slices"]) == ([9], [4])
    assert nib.load(tmp_path / "out/qc/outliers.nii.gz").get_fdata().mean((0, 1)).tolist() == np.eye(10)[4].tolist()
    assert "Outliers by slice and volume" in (tmp_path / "out/report.html").read_text()
    assert json.loads(command("inspect", dwi, "--json")[1])["repairs"] == [repair]
