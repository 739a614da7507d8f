"""Hidden folders to write in, and putting files and folders in place in one step."""

import contextlib
import ctypes
import os
import platform
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path

from sbi_dmri._runtime.locks import Busy, lock
from sbi_dmri.errors import InputError

STAGING = ".sbi-dmri-"  # how the hidden folders' names begin
_AT_FDCWD = -100  # from Linux's fcntl.h
_RENAME_EXCHANGE = 2  # from Linux's fs.h


@contextlib.contextmanager
def staging_folder(out: Path) -> Iterator[Path]:
    """An empty folder on the file system that `out` is, or will be, on. Those of killed runs are cleared away."""
    near = _staging_place(out.absolute())
    holder = near / f"{STAGING}{uuid.uuid4().hex[:12]}"
    try:
        for place in {near, out.absolute()}:
            _clear_abandoned(place)
        holder.mkdir()
        # Without locks, this folder is not marked, since no other run could tell whether it is abandoned.
        with lock(holder / "lock", quiet=True) as held:
            if held:
                (holder / "locked").write_text(platform.node())
            (holder / "new").mkdir()
            yield holder / "new"
    except OSError as error:
        raise InputError(f"{out} cannot be written ({error.strerror}). Free some space, or choose another.") from error
    finally:
        _remove(holder)


def _staging_place(out: Path) -> Path:
    if not out.exists():
        return next(parent for parent in out.parents if parent.exists())
    # Beside `out`, so that the two can be exchanged; unless that is another file system, or closed to us.
    may_be_other_file_system = out.is_symlink() or os.path.ismount(out)
    return out if may_be_other_file_system or not os.access(out.parent, os.W_OK) else out.parent


def _remove(holder: Path) -> None:
    """Its mark goes last, so that it is still found if this is interrupted."""
    for folder in (holder / "new", holder / "old", holder):
        shutil.rmtree(folder, ignore_errors=True)


def _clear_abandoned(folder: Path) -> None:
    # Locks may not reach across a cluster's nodes, so only this host's folders are judged.
    for mark in folder.glob(f"{STAGING}*/locked"):
        with contextlib.suppress(OSError, Busy):
            if mark.read_text() == platform.node():
                with lock(mark.with_name("lock"), wait=False, quiet=True) as held:
                    if held:
                        _remove(mark.parent)


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, if the system can."""
    swap = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return swap is not None and not swap(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)


def move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Rename each to a place that is free; if that is interrupted, undo it."""
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.rename(target)
    except BaseException:
        for source, target in reversed(begun):
            if not source.exists():
                target.rename(source)
        raise


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then becomes `path`."""
    with staging_folder(path) as folder:
        yield folder / path.name
        path.parent.mkdir(parents=True, exist_ok=True)
        (folder / path.name).replace(path)
