"""Several runs, and volumes that do not belong."""

import json
from functools import cache

import numpy as np
import pytest

from sbi_dmri import InputError, Protocol, load_scan, simulate
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.scan.gains import equalise_echoes
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare, select_voxels
from support.fitting import rician

PROTOCOL = Protocol.named("coelho_sde")
S0 = np.random.default_rng(0).uniform(1, 2.5, (400, 1))


@cache
def tissue():
    return simulate(PROTOCOL, "standard", 400, prior={"f_w": (0, 0.1)}).signal


def run(folder, name, scale=1.0, contrast=0.0, **sidecar):
    clean = tissue() * S0 ** (1 + contrast)
    signal = scale * rician(clean, 0.02, seed=ord(name))
    write_image(folder / f"{name}.nii.gz", signal.reshape(20, 20, 1, -1), Grid.plain((20, 20, 1)))
    write_protocol(PROTOCOL, folder / name)
    (folder / f"{name}.json").write_text(json.dumps(sidecar))
    return folder / f"{name}.nii.gz"


def test_each_run_is_brought_to_the_scale_of_the_first(tmp_path):
    clean = load_scan([run(tmp_path, "a"), run(tmp_path, "b")])
    scaled = load_scan([run(tmp_path, "a"), run(tmp_path, "b", scale=1.6)])
    np.testing.assert_allclose(scaled.signal, clean.signal, rtol=2e-3)
    assert not clean.inferred and "b.nii.gz is divided by 1." in scaled.inferred[0]


def test_another_contrast_needs_its_echo_time(tmp_path):
    with pytest.raises(InputError, match="contrasts differ"):
        load_scan([run(tmp_path, "a"), run(tmp_path, "b", 0.6, contrast=0.4)])
    scan = load_scan([run(tmp_path, "a", EchoTime=0.06), run(tmp_path, "b", 3, contrast=-0.4, EchoTime=0.09)])
    assert len(scan.protocol.echoes) == 2
    signal = prepare(scan.signal, scan.protocol, Settings(np.ones((20, 20, 1)))).signal[np.arange(400)]
    assert [signal[:, own].std(1, ddof=1).mean() for own in scan.protocol.references] == pytest.approx(
        [0.019] * 2, rel=0.1
    )


def test_a_later_echo_time_that_is_brighter_with_the_same_noise_is_warned_of():
    protocol = Protocol(np.tile(PROTOCOL.bvals, 2), np.tile(PROTOCOL.bvecs, (2, 1)), te=np.repeat([60, 90], 65))
    signal = rician(np.hstack([tissue(), 1.2 * tissue()]), 0.02, 0)
    scan = equalise_echoes(select_voxels(signal, protocol, np.ones(400)), Settings())
    assert [finding.code for finding in scan.findings] == ["echo_brighter"]


def test_the_noise_of_a_single_voxel_is_no_gain(tmp_path):
    for name, scale in (("a", 1), ("b", 1.02)):
        write_image(tmp_path / f"{name}.nii.gz", scale * tissue()[0].reshape(1, 1, 1, -1), Grid.plain((1, 1, 1)))
        write_protocol(PROTOCOL, tmp_path / name)
    assert not load_scan([tmp_path / "a.nii.gz", tmp_path / "b.nii.gz"]).inferred


def test_a_run_of_references_alone(tmp_path):
    image = load_scan(run(tmp_path, "a"))
    write_image(tmp_path / "b.nii.gz", 2 * image.signal[..., :2], image._inner.grid)
    (tmp_path / "b.bval").write_text("0 5")
    (tmp_path / "b.bvec").write_text("0 0\n0 0\n0 0")
    assert load_scan([tmp_path / "a.nii.gz", tmp_path / "b.nii.gz"]).protocol.is_b0.sum() == 7


@pytest.mark.parametrize("direction", [[0, 0, 0], [1, 0, 0], None])
def test_an_appended_trace_is_noticed(tmp_path, direction):
    scan = load_scan(file := run(tmp_path, "a"))
    trace = np.exp(np.log(scan.signal[..., 35:]).mean(3, keepdims=True))
    write_image(file, np.concatenate([scan.signal, trace], 3), scan._inner.grid)
    if direction is None:
        with pytest.raises(InputError, match="trace image"):
            load_scan(file)
        return
    np.savetxt(tmp_path / "a.bval", [*PROTOCOL.bvals, 2000])
    np.savetxt(tmp_path / "a.bvec", [*PROTOCOL.bvecs, direction])
    found = load_scan(file)
    assert len(found.protocol) == 65 + any(direction)
    assert "trace image" in str(
        [found.warnings, prepare(found.signal, found.protocol, Settings(S0.reshape(20, 20, 1))).findings]
    )


def test_blank_slices_and_other_units_in_one_run_change_nothing(tmp_path):
    files = [run(tmp_path, "a"), run(tmp_path, "b")]
    second = load_scan(files[1])
    second.signal[:3] = 0
    write_image(files[1], second.signal, second._inner.grid)
    np.savetxt(tmp_path / "b.bval", PROTOCOL.b)
    scan = load_scan(files)
    np.testing.assert_array_equal(scan.signal[..., 65:], second.signal)
    assert [len(shell) for shell in scan.protocol.shells] == [60, 60]


@pytest.mark.parametrize("repair", [True, False])
def test_a_gain_between_files_is_reported_once(tmp_path, repair):
    stored = load_scan([run(tmp_path, "a"), run(tmp_path, "b", scale=1.3)])._inner
    scan = prepare(stored.series, stored.protocol, Settings(np.ones((20, 20, 1)), repair=repair))
    (gain,) = (finding for finding in scan.findings if "gain" in finding.code or "b0" in finding.code)
    assert (gain.code, gain.repaired, gain.severity) == ("run_gain", repair, "note" if repair else "warning")
    assert scan.signal.gains[-1] == pytest.approx(1.3 if repair else 1, rel=0.003)


def test_a_field_that_follows_brightness_is_not_another_contrast(tmp_path):
    files, across = [run(tmp_path, "a"), run(tmp_path, "b")], np.linspace(-1, 1, 20)[:, None, None, None]
    for file, field in zip(files, (np.exp(0.4 * across), np.exp(0.7 * across)), strict=True):
        loaded = load_scan(file)
        write_image(file, loaded.signal * field, loaded._inner.grid)
    stored = load_scan(files)._inner
    scan = prepare(stored.series, stored.protocol, Settings(np.ones((20, 20, 1))))
    signal = scan.signal[np.arange(400)]
    assert np.abs(np.log(signal[:, 65:70].mean(1) / signal[:, :5].mean(1))).mean() < 0.01


def test_a_spike_in_a_reference_is_not_another_contrast(tmp_path):
    files, across = [run(tmp_path, "a"), run(tmp_path, "b")], np.linspace(-1, 1, 20)[:, None, None, None]
    first, second = map(load_scan, files)
    spiked = second.signal * 1.3 * np.exp(1.1 * across)
    spiked[:3, 2, 0, 0] = 1e30
    write_image(files[0], first.signal * np.exp(0.8 * across), first._inner.grid)
    write_image(files[1], spiked, second._inner.grid)
    assert "b.nii.gz is divided by 1." in load_scan(files).inferred[0]
