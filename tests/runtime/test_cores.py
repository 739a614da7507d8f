import builtins
import os
import sys

import numpy as np
import pytest
import torch

import sbi_dmri
from sbi_dmri._runtime import cores
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(
    ("files", "slurm", "expected"),
    [
        ({}, "", 32),
        ({}, "6", 6),
        ({"cpu.max": "max 100000"}, "", 32),
        ({"cpu.max": "250000 100000"}, "6", 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, "0", 32),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, "", 1),
    ],
)
def test_the_tightest_limit_on_cores_holds(tmp_path, monkeypatch, files, slurm, expected):
    """On a machine of 64 cores, 32 of which the process may run on. `files` are those of a container's quota."""
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(32)))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    monkeypatch.delenv("SLURM_CPUS_ON_NODE", raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    def redirected(function):
        return lambda path, *rest, **named: function(str(path).replace("/sys/fs/cgroup", str(tmp_path)), *rest, **named)

    with monkeypatch.context() as files_of_the_test:
        files_of_the_test.setattr(os.path, "exists", redirected(os.path.exists))
        files_of_the_test.setattr(builtins, "open", redirected(open))
        assert cores.available() == expected


@pytest.mark.parametrize(("variable", "threads"), [("", None), ("3", 3), ("64", 8), ("4,2", None)])
def test_the_threads_asked_for_stay_within_the_allocation(monkeypatch, variable, threads):
    monkeypatch.setattr(cores, "available", lambda: 8)
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert cores.threads_asked_for() == threads


@pytest.mark.slow
def test_threads_change_neither_a_training_nor_a_prepared_scan(monkeypatch):
    protocol, before, results = sbi_dmri.Protocol.named("demo"), torch.get_num_threads(), []
    signal = np.tile(sbi_dmri.simulate(protocol, "noddi", 2000, snr=40).signal, (18, 1))
    signal[::500, 40] = 5
    for threads in (1, 2):
        monkeypatch.setattr(cores, "requested", threads)
        torch.set_num_threads(threads)
        try:
            curve = sbi_dmri.train(protocol, "noddi", steps=60, progress=False)._inner.training["curve"]
            assert torch.get_num_threads() == threads
        finally:
            torch.set_num_threads(before)
        scan = prepare(signal, protocol, Settings())
        results.append((curve, scan.sigma.values, scan.outliers.rows))
    assert set(range(0, len(signal), 500)) <= set(results[0][2])
    for one, two, tolerance in zip(*results, (0.05, 1e-6, 0), strict=True):
        np.testing.assert_allclose(one, two, atol=tolerance)


def test_maps_chooses_the_statistics_that_are_written(command, refused, tmp_path):
    command("simulate", "--model", "noddi", "--protocol", "demo", "-n", 30, "--out", tmp_path / "scan")
    fit = "fit", tmp_path / "scan/dwi.nii.gz", "--model", "noddi", "--out", tmp_path / "out", "--no-report"
    assert "q50" in refused(*fit, "--maps", "q50")
    assert command(*fit, "--maps", "q05", "q95")[0] == 0
    written = {path.name for path in (tmp_path / "out/posterior").iterdir()}
    assert written == {f"{name}_{end}.nii.gz" for name in ("ndi", "odi", "fwf") for end in ("q05", "q95")}
    assert (tmp_path / "out/ndi.nii.gz").exists()
