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

STAGING = ".sbi-dmri-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


@contextlib.contextmanager
def staging_folder(out: Path) -> Iterator[Path]:
    """An empty folder on the file system that `out` is, or will be, on. Those of killed runs are cleared away."""
    near = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    # Beside `out`, so that the two can be exchanged; unless that is another file system, or closed to us.
    if near == out.absolute() and not (near.is_symlink() or os.path.ismount(near)) and os.access(near.parent, os.W_OK):
        near = near.parent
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
