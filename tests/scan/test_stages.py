"""The stages that every command shares."""

import json
import subprocess
import sys

import numpy as np
import pytest

from sbi_dmri import Protocol, fit, simulate
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import STAGES, prepare, select_voxels
from support.faults import sound_scan

PROTOCOL = Protocol.named("coelho_sde")


@pytest.fixture(scope="module")
def signal():
    """With a voxel that is lost, and one that is too noisy."""
    signal = simulate(PROTOCOL, "noddi", 300, snr=30).signal
    signal[0, 3], signal[1] = np.nan, 1e-2 * signal[1]
    return signal


@pytest.fixture
def dwi(signal, tmp_path):
    write_image(tmp_path / "dwi.nii.gz", signal[:, None, None], Grid.plain((300,)))
    write_protocol(PROTOCOL, tmp_path / "dwi")
    return tmp_path / "dwi.nii.gz"


def test_no_stage_changes_the_scan_that_it_is_given(signal):
    scan = select_voxels(signal, PROTOCOL, None)
    for stage in STAGES:
        before = scan.signal[np.arange(300)], scan.status.copy(), scan.findings
        after = stage(scan, Settings(sigma=0.01))
        np.testing.assert_array_equal(scan.signal[np.arange(300)], before[0])
        assert (scan.status == before[1]).all() and scan.findings == before[2]
        scan = after
    assert scan.status[:3].tolist() == [2, 4, 1] and signal.flags.writeable


def test_inspect_says_what_fit_says_of_the_scan(command, dwi, tmp_path):
    inspected = json.loads(command("inspect", dwi, "--sigma", 0.01, "--json")[1])
    command("fit", dwi, "--sigma", 0.01, "--model", "noddi", "--no-report", "--out", tmp_path / "out")
    record = json.loads((tmp_path / "out/run.json").read_text())
    assert {"sigma_too_small", "voxels_not_fitted"} <= {finding["code"] for finding in inspected["findings"]}
    assert record["findings"][: len(inspected["findings"])] == inspected["findings"]
    assert record["warnings"] == [row["message"] for row in record["findings"] if row["severity"] == "warning"]


def test_inspect_reports_a_scan_that_fit_refuses(command, refused, dwi, tmp_path):
    status, text, _ = command("inspect", dwi, "--sigma", 100)
    assert status == 0 and "WARNING: Every voxel has an SNR below" in text
    assert "Every voxel" in refused("fit", dwi, "--sigma", 100, "--model", "noddi", "--out", tmp_path / "out")


def test_a_result_has_its_warnings_as_data(signal):
    result = fit(signal, PROTOCOL, "noddi", sigma=1 / 30)
    (lost,) = (finding for finding in result.findings if finding.code == "voxels_not_fitted")
    assert lost.figures == {"not_finite": 1, "low_snr": 1} and lost.message in result.warnings


def test_inspect_does_not_load_torch(dwi):
    code = "import sys; from sbi_dmri.cli.main import main; main(sys.argv[1:]); sys.exit('torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, "inspect", dwi], capture_output=True, text=True)
    assert done.returncode == 0 and "Noise: rician" in done.stdout


@pytest.mark.parametrize(
    "seed", [*range(200, 204), *(pytest.param(n, marks=pytest.mark.slow) for n in range(204, 212))]
)
def test_a_sound_scan_is_not_repaired(seed):
    signal, protocol, mask, description = sound_scan(seed)
    assert not [finding for finding in prepare(signal, protocol, Settings(mask)).findings if finding.repaired], (
        description
    )
