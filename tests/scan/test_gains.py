"""Steps, fields and drift of the gain, planted in simulated and real scans."""

import json
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_dmri import load_scan, simulate
from sbi_dmri.findings import recorded
from sbi_dmri.scan.gains.mending import mend_gains
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels
from support.faults import mended
from support.fitting import rician
from support.protocols import SPREAD_B0, TWO_SERIES, in_blocks

RAMP = np.geomspace(0.85, 1.15, 40)[:, None, None, None]
BUMP = 1 + 0.2 * np.exp(-2 * (np.linspace(-1, 1, 40)[:, None] ** 2 + np.linspace(-1, 1, 40) ** 2))[..., None, None]


@cache
def acquired(blocks, sigma=0.04):
    """Tests share the signal, so they change only copies of it."""
    protocol = in_blocks(blocks)
    return rician(simulate(protocol, "noddi", 1600).signal, sigma, 1).reshape(40, 40, 1, -1), protocol


@pytest.fixture(scope="module")
def two_series():
    return acquired(TWO_SERIES)


def codes(scan):
    return [finding.code for finding in scan.findings]


def error(scan, signal):
    """The root mean square of ln(mended / sound), apart from one factor for all."""
    return np.log(scan.signal[np.arange(1600)] / signal.reshape(1600, -1)).std()


@settings(max_examples=10)
@given(st.sampled_from([20, 53, 70, 95]), st.floats(0.03, 0.7), st.sampled_from([-1, 1]))
def test_a_step_is_placed_and_undone(two_series, start, size, sign):
    signal, protocol = two_series
    scan = mended(signal * np.exp(sign * size * (np.arange(106) >= start)), protocol)
    assert codes(scan) == ["gain_step"] and scan.findings[0].figures["volume"] == start
    # Within the noisy top shell, the error's root mean square over seeds is 0.0012.
    assert error(scan, signal) < (0.005 if start > 53 else 0.002)
    json.dumps(recorded(scan.findings), allow_nan=False)


def test_a_step_that_the_signal_cannot_place_says_so(two_series):
    signal, protocol = two_series
    (step,) = mended(signal * np.where(np.arange(106) >= 53, 1.1, 1), protocol).findings
    assert step.figures["other_places"] == [3] and "volume 3" in step.message


def test_series_that_end_with_their_references(two_series):
    signal, protocol = two_series
    signal, protocol = signal[..., ::-1], protocol.take(np.arange(106)[::-1])
    assert error(mended(signal * np.where(np.arange(106) >= 53, 0.9, 1), protocol), signal) < 0.002


@pytest.mark.parametrize("power, step", [(1, 1), (2, 1), (1, 1.08)])
def test_drift_is_undone(power, step):
    signal, protocol = acquired(SPREAD_B0)
    time = np.linspace(0, 1, 105)
    scan = mended(signal * (1 - 0.1 * time**power) * np.where(time >= 0.5, step, 1), protocol)
    assert codes(scan) == ["gain_step"] * (step != 1) + ["drift"] and error(scan, signal) < 0.003


@pytest.mark.parametrize("field", [RAMP, 1.2 * RAMP, BUMP])
def test_a_field_is_undone(two_series, field):
    signal, protocol = two_series
    scan = mended(signal * np.where(np.arange(106) >= 53, field, 1), protocol)
    assert codes(scan)[0] == "gain_field" and error(scan, signal) < (0.005 if field is BUMP else 0.003)


@pytest.mark.parametrize("volumes", [[0], [53], [105], range(60, 65), range(101, 106), range(5, 100, 9)])
@pytest.mark.parametrize("part", [slice(None), slice(14), pytest.param(slice(20), marks=pytest.mark.slow)])
def test_dropouts_are_no_gains_and_hide_none(two_series, volumes, part):
    signal, protocol = two_series[0].copy(), two_series[1]
    signal[part, ..., list(volumes)] *= 0.4
    assert not mended(signal, protocol).findings
    assert error(mended(signal * np.where(np.arange(106) >= 53, 1.1, 1), protocol), signal) < 0.003


def test_one_dark_reference_is_a_step_only_if_the_noise_agrees():
    signal, protocol = acquired(((0, 1), (1000, 40), (0, 1), (2000, 40)))
    assert error(mended(signal * np.where(np.arange(82) >= 41, 0.6, 1), protocol), signal) < 0.002
    (doubt,) = mended(signal * np.where(np.arange(82) == 41, 0.6, 1), protocol).findings
    assert doubt.severity == "warning" and not doubt.repaired


def test_a_bright_first_volume_and_pulsating_fluid_are_no_gains(two_series):
    signal, protocol = two_series[0].copy(), two_series[1]
    signal[..., 0] *= 1.06
    signal[:8] = 3 * np.exp(-3 * protocol.b) * np.random.default_rng(0).uniform(0.6, 1.4, 106)
    assert not mended(signal, protocol).findings


def test_without_repairs_it_is_only_warned_of(two_series):
    signal, protocol = two_series
    faulty = signal * np.where(np.arange(106) >= 53, 1.2 * RAMP, 1)
    scan = prepare(faulty, protocol, Settings(np.ones((40, 40, 1)), repair=False))
    assert codes(scan)[:2] == ["gain_field", "gain_step"] and "b0_disagree" not in codes(scan)
    assert not scan.signal.corrections and not any(finding.repaired for finding in scan.findings)


def test_what_cannot_be_checked_is_noted(two_series):
    for signal, protocol in (acquired(((0, 5), (1000, 30), (2000, 30))), (two_series[0][0, :1, 0], two_series[1])):
        assert [(f.code, f.severity) for f in mended(signal, protocol).findings] == [("gains_unchecked", "note")]


def test_sound_scans_are_left_alone():
    protocol = in_blocks(TWO_SERIES)
    assert not mended(np.ones((20, 20, 1, 1)) * np.exp(-protocol.b), protocol).findings


@pytest.mark.slow
def test_a_step_among_many_real_shells_with_one_reference(shared):
    folder = shared / "brain_slice_15_shells"
    loaded, mask = load_scan(folder / "dwi.nii.gz"), nib.load(folder / "mask.nii.gz").get_fdata()

    def with_gains(gains):
        return mend_gains(select_voxels(loaded.signal * np.float32(gains), loaded.protocol, mask), Settings())

    assert codes(with_gains(1)) == ["gains_unchecked"]
    for start, gain in ((166, 1.1), (248, 0.9)):
        planted = np.where(np.arange(496) >= start, gain, 1)
        np.testing.assert_allclose(with_gains(planted).signal.gains, planted, rtol=0.01)


def test_a_field_that_no_reference_follows():
    signal, protocol = acquired(((0, 3), (1000, 100)))
    scan = mended(signal * np.where(np.arange(103) >= 53, RAMP, 1), protocol)
    assert codes(scan)[0] == "gain_field" and error(scan, signal) < 0.004


def test_a_field_across_slices_is_not_taken_for_lost_slices(two_series):
    signal, protocol = two_series
    field = np.geomspace(0.8, 1.2, 4)[:, None]
    scan = mended(signal.reshape(20, 20, 4, -1) * np.where(np.arange(106) >= 53, field, 1), protocol)
    assert codes(scan)[0] == "gain_field" and error(scan, signal) < 0.004


def test_noise_is_no_field_in_a_series_that_matches_the_first():
    signal, protocol = acquired(((0, 1), (1000, 20)) * 3, sigma=0.12)
    faulty = signal * np.where(np.arange(63) // 21 == 1, RAMP**2, 1)
    for strip in np.array_split(faulty, 6, axis=1):
        fields = [finding for finding in mended(strip, protocol).findings if finding.code == "gain_field"]
        assert len(fields) == 1 and fields[0].figures["volumes"][1] < 62


@pytest.mark.parametrize(("step", "drift", "found"), [(1.007, 0.92, "drift"), (1.1, 0.9925, "gain_step")])
def test_a_change_below_one_percent_is_left_alone(step, drift, found):
    signal, protocol = acquired(((0, 1), (1000, 2)) * 40, sigma=0.01)
    gains = np.where(np.arange(120) >= 48, step, 1) * np.linspace(1, drift, 120)
    assert codes(mended(signal * gains, protocol)) == [found]


def test_a_steep_drift_is_not_taken_for_anatomy_in_small_shells():
    signal, protocol = acquired(((0, 2), (1000, 12), (2000, 12)))
    assert "drift" in codes(mended(signal * np.linspace(1, 0.76, 26), protocol))


def test_a_dim_series_of_a_short_scan_is_no_dropout():
    signal, protocol = acquired(((0, 1), (1000, 9)) * 3)
    assert error(mended(signal * np.where(np.arange(30) // 10 == 1, 0.8, 1), protocol), signal) < 0.003


@pytest.mark.parametrize(
    ("blocks", "dark"),
    [(SPREAD_B0, [104]), (((0, 5), (1000, 30), (2000, 30)), [32, 33, 34])],
    ids=["the last reference", "the end of a shell"],
)
def test_dark_volumes_that_one_step_would_explain_are_no_gain(blocks, dark):
    signal, protocol = acquired(blocks)
    gains = np.where(np.isin(np.arange(len(protocol)), dark), 0.5, 1)
    assert "gain_step" not in codes(mended(signal * gains, protocol))


def test_no_gain_is_applied_that_would_make_the_signal_rise_with_b():
    protocol = in_blocks([(0, 1), (700, 6), (1000, 20), (2000, 20)])
    signal = simulate(protocol, "noddi", 400).signal.copy()
    signal[:, 24:27] *= 0.3
    assert "gain_step" not in codes(mended(rician(signal, 0.03, 0), protocol))
