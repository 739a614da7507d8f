import errno
import fcntl
import os
import threading

import pytest
from filelock import FileLock

import sbi_dmri
from sbi_dmri._runtime import locks
from sbi_dmri.io.output.atomic import STAGING, replacing


@pytest.fixture
def without_locks(monkeypatch):
    def refuse_with(number):
        def flock(*_):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", flock)
        monkeypatch.setattr(locks, "reported", [])

    return refuse_with


def test_a_lock_excludes_and_waits_for_that_of_the_last_release(tmp_path):
    path = tmp_path / "lock"
    earlier = FileLock(path, thread_local=False)
    earlier.acquire()
    with pytest.raises(locks.Busy), locks.lock(path, wait=False):
        pass
    released = threading.Event()
    threading.Timer(0.2, lambda: (released.set(), earlier.release())).start()
    with locks.lock(path) as held:
        assert held and released.is_set()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["ENOLCK", "ENOSYS", "EOPNOTSUPP", "EINVAL", "EACCES", "EAGAIN"])
def test_without_locks_nothing_waits_and_no_other_runs_folder_is_cleared(tmp_path, caplog, without_locks, name):
    with replacing(tmp_path / "first") as first:
        without_locks(getattr(errno, name))
        with replacing(tmp_path / "second") as second:
            second.write_text("2")
        first.write_text("1")
    assert not caplog.records and not list(tmp_path.glob(f"{STAGING}*"))
    for wait in (True, False):
        with locks.lock(tmp_path / "lock", wait) as held:
            assert not held
    assert caplog.text.count("cannot be locked") == 1


def test_training_and_the_cache_work_without_locks(tmp_path, caplog, monkeypatch, without_locks):
    without_locks(errno.ENOLCK)
    monkeypatch.setenv("SBI_DMRI_CACHE", str(tmp_path / "cache"))
    protocol = sbi_dmri.Protocol.named("coelho_sde")
    sbi_dmri.train(protocol, "noddi", steps=2, out=tmp_path / "out", progress=False)
    signal = sbi_dmri.simulate(protocol, "noddi", 20, snr=40, seed=0).signal
    sbi_dmri.fit(signal, protocol, "noddi", steps=2, progress=False)
    assert len(list(tmp_path.glob("*/*.safetensors"))) == 2 and caplog.text.count("cannot be locked") == 1
