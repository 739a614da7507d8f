"""What only separate processes can show: on `dask scheduler` with two workers, and on the command's own workers."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import pytest

from sbi_dmri.cli.main import main
from support.cohorts import cluster, write_subject

pytestmark = pytest.mark.slow
SAMPLES = "--samples", 400  # files that are large, and whose writing takes long enough to be interrupted


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("dask")) as connected:
        yield connected


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("bids [é]")
    for number in range(3):
        write_subject(root, f"0{number}", number)
    return root


@pytest.fixture(scope="module")
def cohort(root, client):
    def arguments(out, *options):
        usual = "--model", "noddi", "--no-report", "--scheduler", client.scheduler.address
        return [str(word) for word in ("cohort", root, out, *usual, *options)]

    return arguments


@pytest.fixture(scope="module")
def whole(cohort, tmp_path_factory):
    """The output of a run with samples that nothing disturbed."""
    out = tmp_path_factory.mktemp("whole")
    assert main(cohort(out, *SAMPLES)) == 0
    return out


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def maps(out):
    """Every map's values; reading them shows that none is corrupt."""
    return {path.name: nib.load(path).get_fdata().tobytes() for path in out.glob("sub-*/**/*.nii.gz")}


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_subjects_share_one_posterior_that_is_trained_once(command, cohort, out):
    assert command(*cohort(out, "participant", "--train-steps", 5))[0] == 0
    used = [json.loads(path.read_text("utf-8"))["checkpoint"] for path in out.glob("*/dwi/*_model-noddi_dwimap.json")]
    assert len({own["sha256"] for own in used}) == 1 and sorted(own["from_cache"] for own in used) == [0, 1, 1]


def test_a_write_that_fails_keeps_the_earlier_result(command, cohort, client, whole, out):
    shutil.copytree(whole, out)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    client.run(resource.setrlimit, resource.RLIMIT_FSIZE, (20_000, limits[1]))  # the system then refuses more
    try:
        status, _, messages = command(*cohort(out, "participant", *SAMPLES, "--seed", 1))
    finally:
        client.run(resource.setrlimit, resource.RLIMIT_FSIZE, limits)
    assert status == 1 and messages.count("Free some space") == 3
    assert maps(out) == maps(whole) and not list(out.rglob(".sbi-dmri-*"))
    assert command(*cohort(out, "participant"))[0] == 0 and len(maps(out)) == len(maps(whole)) - 9  # the samples


def test_workers_without_locks_go_on_with_one_message(command, cohort, client, out, monkeypatch):
    def refuse_locks():
        from unittest import mock

        mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available")).start()

    monkeypatch.setattr("sbi_dmri._runtime.locks.reported", [])
    client.run(refuse_locks)
    try:
        status, _, messages = command(*cohort(out, "participant"))
    finally:
        client.run(lambda: sys.modules["unittest.mock"].patch.stopall())
    assert status == 0 and messages.count("cannot be locked") == 1


def test_killing_the_workers_and_then_the_client_loses_nothing(command, cohort, client, whole, out):
    arguments = cohort(out, *SAMPLES)
    workers = set(client.run(os.getpid).values())

    def is_writing():
        return any(files for folder, _, files in os.walk(out) if "plain" in folder)

    def kill_workers():
        wait_for(is_writing)
        for pid in workers:
            os.kill(pid, signal.SIGKILL)

    with ThreadPoolExecutor(1) as pool:
        killed = pool.submit(kill_workers)
        status, _, messages = command(*arguments)
        killed.result()
    assert status == 0 and messages
    assert maps(out) == maps(whole) and not workers & set(client.run(os.getpid).values())

    with subprocess.Popen([sys.executable, "-m", "sbi_dmri", *arguments, "--overwrite"]) as run:
        wait_for(is_writing)
        run.kill()
    assert command(*arguments)[0] == 0
    wait_for(lambda: not any(client.processing().values()))
    assert maps(out) == maps(whole) and not list(out.rglob(".sbi-dmri-*"))
    assert (out / "regions.tsv").read_bytes() == (whole / "regions.tsv").read_bytes()


def test_without_a_scheduler_it_starts_workers_of_its_own(command, root, out):
    assert command("cohort", root, out, "--model", "noddi", "--no-report", "--participant-label", "00")[0] == 0
    assert "sub-00_model-noddi_param-ndi_dwimap.nii.gz" in maps(out)
