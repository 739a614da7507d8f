"""A Dask cluster within the tests' own process, which spares a worker the seconds that importing torch takes."""

import contextlib
import gc
import logging
from unittest import mock

from distributed import LocalCluster

ON_LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "memory_limit": 0,
}


@contextlib.contextmanager
def scheduler_in_process():
    """Its address. Its one worker is kept from changing the settings of a process that is not its own."""
    log = logging.getLogger("sbi_dmri")
    set_level = log.setLevel
    gc.freeze()  # or the worker would search all of pytest's objects for garbage after each session
    try:
        with (
            mock.patch.object(log, "setLevel", lambda level: level == logging.ERROR or set_level(level)),
            mock.patch("sbi_dmri._runtime.devices.use_threads"),
            LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **ON_LOOPBACK) as cluster,
        ):
            yield cluster.scheduler_address
    finally:
        gc.unfreeze()
