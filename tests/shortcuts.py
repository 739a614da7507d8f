"""Cheaper ways to run what a test needs, but is not about."""

import contextlib
import logging

import pytest

from sbi_dmri.regions import check, posterior


@pytest.fixture(scope="module", autouse=True)
def with_quick_regions():
    """For every test of a module that imports it.

    A few regions get only as many chains as each of many would, and the check is of one region, which passes.
    """
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "_MOST_CHAINS", posterior._FEWEST_CHAINS)
        for name, value in {"REGIONS": 1, "LEAST_COVERAGE": 0, "LEAST_MEAN_COVERAGE": 0, "_recent": {}}.items():
            patch.setattr(check, name, value)
        yield


@contextlib.contextmanager
def scheduler_in_this_process():
    """Its address, for `cohort --scheduler`. A worker of its own would import everything again, and see no patches."""
    from distributed import LocalCluster

    log = logging.getLogger("sbi_dmri")
    level = log.level  # a worker changes it
    try:
        with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None) as cluster:
            yield cluster.scheduler_address
    finally:
        log.setLevel(level)
