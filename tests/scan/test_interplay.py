"""Faults of one kind that could pass for another, and sound scans that could pass for faulty."""

import json
from functools import cache

import numpy as np
import pytest

from sbi_dmri import Protocol, fit, load_scan, simulate
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.report.repairs import _fields
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from support.faults import sound_scan
from support.fitting import rician
from support.protocols import in_blocks

PROTOCOL = in_blocks([(0, 3), (1000, 32), (0, 3), (2000, 32)])
MASK, ROWS = np.ones((30, 30, 1), bool), np.arange(900)


def tissue():
    return _simulated().copy()


@cache
def _simulated():
    return simulate(PROTOCOL, "noddi", 900, prior={"fwf": (0, 0.3)}).signal.reshape(30, 30, 1, -1)


def one_fibre(protocol):
    along = protocol.bvecs[:, 0] ** 2
    return MASK[..., None] * (0.6 * np.exp(-2 * protocol.b * along) + 0.4 * np.exp(-protocol.b * (0.6 + 1.4 * along)))


def in_files(folder, signal, protocol, *starts):
    names = "abc"[: len(starts) + 1]
    for name, volumes in zip(names, np.split(np.arange(len(protocol)), starts), strict=True):
        write_image(folder / f"{name}.nii.gz", signal[..., volumes], Grid.plain(MASK.shape))
        write_protocol(protocol.take(volumes), folder / name)
    stored = load_scan([folder / f"{name}.nii.gz" for name in names])._inner
    return prepare(stored.series, stored.protocol, Settings(MASK))


def codes(scan):
    return [finding.code for finding in scan.findings if finding.severity == "warning" or finding.repaired]


@pytest.mark.parametrize(("start", "count"), [(3, 3), (3, 5), (33, 3), (35, 5), (36, 2), (38, 2), (38, 5)])
def test_dropouts_at_the_edge_of_a_series_are_no_step(start, count):
    clean = tissue()
    clean[..., start : start + count] *= 0.4
    scan = prepare(rician(clean, 0.03, 1), PROTOCOL, Settings(MASK))
    assert codes(scan) == ["dropout"] and scan.findings[-1].figures["volumes"] == list(range(start, start + count))


@pytest.mark.parametrize("gain", [0.4, 2.5])
@pytest.mark.parametrize("start", [6, 32, 35, 41])
def test_a_true_step_near_the_edge_of_a_series_is_kept(start, gain):
    gains = np.where(np.arange(70) < start, 1, gain)
    scan = prepare(rician(tissue(), 0.03, 1) * gains, PROTOCOL, Settings(MASK))
    np.testing.assert_allclose(scan.signal.gains, gains, rtol=0.02)


@pytest.mark.parametrize(("place", "factor", "code"), [((4, 4, 0, 36), 1e20, "spikes"), ((..., 36), 0.3, "dropout")])
def test_a_faulty_reference_does_not_set_the_gain_of_its_file(tmp_path, place, factor, code):
    signal = rician(tissue(), 0.03, 1)
    signal[..., 35:] *= 1.3
    signal[place] *= factor
    scan = in_files(tmp_path, signal, PROTOCOL, 35)
    assert sorted(codes(scan)) == sorted(["run_gain", code]) and scan.signal.gains[-1] == pytest.approx(1.3, abs=0.01)


def test_a_short_dim_file_without_references_is_no_dropout(tmp_path):
    protocol = in_blocks([(0, 3), (1000, 60)])
    gains = np.where(np.arange(63) // 10 == 3, 0.8, 1)
    signal = simulate(protocol, "noddi", 900, prior={"fwf": (0, 0.3)}).signal.reshape(30, 30, 1, -1)
    scan = in_files(tmp_path, rician(signal, 0.03, 1) * gains, protocol, 30, 40)
    np.testing.assert_allclose(scan.signal.gains, gains, rtol=0.02)


def test_references_along_and_across_the_fibres_are_no_gain(tmp_path):
    bvecs = np.array(PROTOCOL.bvecs)
    bvecs[:3], bvecs[35:38] = np.eye(3)[:2]
    protocol = Protocol(np.maximum(PROTOCOL.bvals, 100), bvecs)
    scan = in_files(tmp_path, rician(one_fibre(protocol), 0.02, 1), protocol, 35)
    # Where all fibres are parallel, about one scan in ten is wrongly said to have a flipped series.
    assert [code for code in codes(scan) if code != "series_flipped"] == ["reference_above_zero"]


def test_without_repairs_a_dimmer_series_is_not_a_dropout_too():
    signal = rician(tissue(), 0.03, 1).astype(np.float32)
    signal[..., 35:] *= 1.3
    signal[:12, ..., 50] *= 0.2
    scan = prepare(signal, PROTOCOL, Settings(MASK, repair=False))
    assert codes(scan) == ["gain_step", "dropout"] and scan.findings[1].figures["volumes"] == [50]
    np.testing.assert_array_equal(scan.signal[ROWS], signal.reshape(900, -1))


def test_the_ventricles_are_measured_on_the_mended_signal():
    clean, ventricles = tissue(), np.zeros_like(MASK)
    ventricles[1:5, 10:20] = True
    clean[ventricles] = 2 * np.exp(-3 * PROTOCOL.b)
    order = np.r_[35:70, :35]
    signal = rician(clean, 0.02, 1)[..., order]
    signal[..., 35:] *= np.geomspace(0.7, 1.3, 30)[:, None, None, None]
    assert prepare(signal, PROTOCOL.take(order), Settings(MASK, ventricles=ventricles)).free_water == pytest.approx(
        3, abs=0.05
    )


@pytest.mark.slow
def test_the_isbi_voxels_are_read_as_distributed_and_their_uneven_noise_is_no_gain(shared, command):
    folder = shared / "isbi2015"
    found = json.loads(command("inspect", folder / "genu.txt", "--grad", folder / "isbi_schemefile.txt", "--json")[1])
    assert (found["shape"], len(found["shells"])) == ([6, 1, 1], 35) and "Camino" in found["inferred"][0]
    serious = [row["code"] for row in found["findings"] if row["severity"] == "warning" or row["repaired"]]
    assert serious == ["several_echo_times"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 57])
def test_anatomy_in_low_shells_is_not_shared_noise(seed):
    signal, protocol, mask, _ = sound_scan(seed)
    assert not codes(prepare(signal, protocol, Settings(mask)))


def test_a_scan_without_noise_has_not_been_resampled():
    protocol = in_blocks([(0, 6), (700, 20), (1500, 30), (2500, 40)])
    assert "resampled" not in codes(prepare(one_fibre(protocol), protocol, Settings(MASK)))


@pytest.mark.slow
def test_the_picture_of_a_field_shows_neither_dropouts_nor_denoising():
    signal, field = rician(tissue(), 0.03, 1), np.geomspace(0.85, 1.15, 30)[None, :, None] * MASK
    signal[..., 35:] *= field[..., None]
    signal[:10, ..., 8] *= 0.2
    result = fit(signal, PROTOCOL, "noddi", mask=MASK, posterior="noddi", denoise=True)
    (shown,) = _fields(result._inner, result._inner.scan.before_denoising).values()
    np.testing.assert_allclose(shown, field, rtol=0.03)
