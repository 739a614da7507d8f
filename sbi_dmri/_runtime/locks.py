"""Locks between processes, which never wait on a file system that has none."""

import contextlib
import errno
import logging
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

_POLL = 0.05  # seconds
_HELD = (errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES)  # the last is SMB's word for it

# What this process has said about missing locks: nothing, or one message.
reported: list[str] = []


class Busy(Exception):
    """Another process holds the lock."""


@contextlib.contextmanager
def lock(path: Path, wait: bool = True, quiet: bool = False) -> Iterator[bool]:
    """Hold the file `path`, and give True. Unless `wait`, raise `Busy` if another process does.

    Where locks are unavailable, give False at once, and unless `quiet` say so. Callers write whole files under
    names of their own and then rename them, so the cost is work done twice. A file whose existence is the lock
    would be worse: it outlives a killed run, and blocks the next.
    """
    if sys.platform == "win32":
        from filelock import FileLock, Timeout

        with contextlib.ExitStack() as held:
            try:
                held.enter_context(FileLock(path, timeout=-1 if wait else 0))
            except Timeout as error:
                raise Busy(path) from error
            yield True
        return
    # Not through filelock: by its version, it takes ENOLCK for a lock that is held, or falls back on such a file.
    with _opened(path) as descriptor:
        refusal = _refusal(descriptor)
        if refusal in _HELD and _has_locks(path.parent):
            if not wait:
                raise Busy(path)
            while (refusal := _refusal(descriptor)) in _HELD:
                time.sleep(_POLL)
        if refusal and not quiet:
            report(
                f"Files in {path.parent} cannot be locked ({os.strerror(refusal)}), so this goes on without locks. "
                "A posterior may be trained more than once. Do not run two commands with one output at the same time."
            )
        yield not refusal


def report(message: str) -> None:
    if not reported:
        reported.append(message)
        logging.getLogger("sbi_dmri").warning(message)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[int]:
    """Closing it releases the lock, as does the death of the process."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _refusal(descriptor: int) -> int:
    """Try to take the lock. The error's number, or 0."""
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno or errno.ENOLCK
    return 0


def _has_locks(folder: Path) -> bool:
    """Nobody else can hold a new file, so a refusal of that one is a refusal of all."""
    probe = folder / f".{uuid.uuid4().hex}.lock"
    try:
        with _opened(probe) as descriptor:
            return not _refusal(descriptor)
    finally:
        probe.unlink(missing_ok=True)
