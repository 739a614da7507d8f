"""Small BIDS datasets, and a local cluster to fit them on."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import psutil
from distributed import Client
from scipy.spatial.transform import Rotation

import sbi_dmri
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image


def write_subject(root, label, seed, prior=None, session=None):
    """A crop of 6×6×2 voxels, with its own rotation and jitter of one protocol."""
    rng, tables = np.random.default_rng(seed), sbi_dmri.Protocol.named("coelho_sde").to_dict()
    bvals = np.round(tables["bvals"] * rng.uniform(0.99, 1.01, len(tables["bvals"])))
    protocol = sbi_dmri.Protocol(bvals, Rotation.random(rng=rng).apply(tables["bvecs"]))
    tissue = prior or {"ndi": (0.4, 0.6), "odi": (0.2, 0.4), "fwf": (0, 0.1)}
    signal = 900 * sbi_dmri.simulate(protocol.rounded(), "noddi", 72, snr=40, prior=tissue, seed=seed).signal
    parts = [f"sub-{label}", *([f"ses-{session}"] if session else [])]
    stem = root.joinpath(*parts, "dwi", "_".join([*parts, "dwi"]))
    write_image(stem.with_suffix(".nii.gz"), signal.reshape(6, 6, 2, -1), Grid.plain((6, 6, 2)))
    write_protocol(protocol, stem)
    return stem.with_suffix(".nii.gz")


@contextlib.contextmanager
def cluster(folder):
    """A client of `dask scheduler` and two `dask worker` processes on loopback, which are restarted if they die."""
    dask, file = [sys.executable, "-m", "dask"], folder / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--scheduler-file", file, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", "0"], ["worker", "--nworkers", "2", "--nthreads", "1", "--memory-limit", "0"]]
    env = os.environ | {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}
    with (folder / "dask.log").open("w") as log:
        started = [
            subprocess.Popen([*dask, *words, *shared], stdout=log, stderr=log, cwd=folder, env=env)
            for words in commands
        ]
    try:
        with Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client
    finally:
        for process in started:
            for own in [*psutil.Process(process.pid).children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    own.kill()
            process.wait()
