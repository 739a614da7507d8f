"""Workers that really die, under a stand-in for the fit."""

import os
import signal
import threading
from collections import Counter

import dask
import pytest
from distributed import LocalCluster

from sbi_dmri.cohort.cluster import run_sessions
from sbi_dmri.cohort.ledger import TRIES
from sbi_dmri.cohort.session import FAILED, FITTED, Cohort
from sbi_dmri.io import bids
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.jobs import FitOptions, ScanFiles
from support.cohorts import write_subject
from tests.scheduler import ON_LOOPBACK

WITHOUT_TORCH = """
import sys, types
devices = sys.modules["sbi_dmri._runtime.devices"] = types.ModuleType("devices")
devices.use_threads = lambda threads: None
"""


@pytest.fixture(autouse=True)
def workers_without_torch():
    """The stand-in needs none, and each new worker would spend seconds on importing it."""
    with dask.config.set({"distributed.worker.preload": [WITHOUT_TORCH]}):
        yield


def cohort_with(tmp_path, deaths):
    """Of six subjects; `deaths` says how many workers some of them kill."""

    def fit(acquisition, files, options, folder):
        with (tmp_path / "fits").open("a") as fits:
            fits.write(f"{acquisition.stem}\n")
        if (tmp_path / "fits").read_text().count(acquisition.stem) <= deaths.get(acquisition.stem, 0):
            os.kill(os.getpid(), signal.SIGKILL)
        (folder / "map").touch()
        return {"warnings": []}

    for number in range(6):
        write_subject(tmp_path / "bids", number, number)
    (tmp_path / "out").mkdir()
    return Cohort(tmp_path / "bids", tmp_path / "out", ScanFiles([], [Tables()]), FitOptions(), fit)


def check(tmp_path, outcomes, deaths):
    names = [f"sub-{number}" for number in range(6)]
    states = sorted((outcome.session.name, outcome.state) for outcome in outcomes)
    assert states == [(name, FAILED if deaths.get(name, 0) >= TRIES else FITTED) for name in names]
    fits = Counter((tmp_path / "fits").read_text().split())
    assert fits == {name: min(deaths.get(name, 0) + 1, TRIES) for name in names}
    assert all("workers died" in outcome.message for outcome in outcomes if outcome.state == FAILED)
    assert not [path for path in (tmp_path / "out/.locks").iterdir() if path.is_dir()]


@pytest.mark.slow
def test_only_the_subject_that_kills_the_one_local_worker_fails(tmp_path):
    deaths = {"sub-1": 99, "sub-2": 1}
    cohort = cohort_with(tmp_path, deaths)
    check(tmp_path, run_sessions(cohort, bids.sessions(cohort.root), None, 1, 1), deaths)


@pytest.mark.slow
def test_so_too_with_late_workers_of_several_threads_on_a_scheduler_that_forgives_nothing(tmp_path):
    deaths = {"sub-3": 99}
    cohort = cohort_with(tmp_path, deaths)
    settings = {"distributed.scheduler.allowed-failures": 0, "distributed.deploy.lost-worker-timeout": "1 hour"}
    with dask.config.set(settings), LocalCluster(n_workers=0, threads_per_worker=2, **ON_LOOPBACK) as cluster:
        threading.Timer(1, cluster.scale, [2]).start()
        outcomes = run_sessions(cohort, bids.sessions(cohort.root), cluster.scheduler_address, None, 1)
    check(tmp_path, outcomes, deaths)
