"""Output folders, which appear whole or not at all."""

import json
import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sbi_dmri._version import __version__
from sbi_dmri.errors import InputError
from sbi_dmri.io.output.atomic import STAGING, exchange, move_all, staging_folder

RECORD = "run.json"
FORMAT_VERSION = 1


def check_output(out: Path, overwrite: bool, command: str) -> None:
    """Refuse `out` now, rather than after minutes of work."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder as --out.")
    if _has_content(out):
        if not overwrite:
            raise InputError(f"{out} already exists. Choose another --out, or add --overwrite.")
        _written(out, command)
    with staging_folder(out):
        pass


@contextmanager
def output_folder(out: Path, overwrite: bool, command: str, record: dict[str, Any]) -> Iterator[Path]:
    """A folder to write into, which becomes `out` with `record` as its run.json.

    Overwriting removes only the files that the old run.json lists, and only once the new ones are complete.
    """
    check_output(out, overwrite, command)
    with staging_folder(out) as staging:
        yield staging
        files = sorted(path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file())
        _write_record(staging / RECORD, command, record, files)
        check_output(out, overwrite, command)
        if out.exists():
            _replace_files(out, staging, command, files)
        else:
            out.parent.mkdir(parents=True, exist_ok=True)
            staging.rename(out)


def whole_record(folder: Path, command: str) -> dict[str, Any] | None:
    """That of a result of `command`, unless an overwrite of it was cut short."""
    record = read_json(folder / RECORD)
    is_whole = record.get("command") == command and record.get("files") and not record.get("incomplete")
    return record if is_whole else None


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "nibabel")}
    return {"sbi_dmri": __version__, "python": platform.python_version()} | libraries


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=1, ensure_ascii=False, default=str)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def read_json(path: Path) -> dict[str, Any]:
    """What `write_json` wrote; empty if the file is missing or holds something else."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def _write_record(path: Path, command: str, record: dict[str, Any], files: list[str]) -> None:
    write_json(path, {"format_version": FORMAT_VERSION, "command": command} | record | {"files": files})


def _written(out: Path, command: str) -> list[Path]:
    """The files of ours in `out`."""
    if not _has_content(out):
        return []
    record = read_json(out / RECORD)
    try:
        listed = [out / name for name in record["files"]]
        author = record["command"]
    except (KeyError, TypeError) as error:
        raise InputError(
            f"{out} holds files, but no {RECORD} of ours, so it is not overwritten. Choose another --out."
        ) from error
    if author != command:  # its files may well be this command's input
        raise InputError(
            f"{out} was written by `{author}`, so `{command}` does not overwrite it. Choose another --out."
        )
    return [path for path in listed if path.parent.resolve().is_relative_to(out.resolve()) and not path.is_dir()]


def _replace_files(out: Path, staging: Path, command: str, files: list[str]) -> None:
    old = _written(out, command)
    for path in (out / name for name in files):
        if path.exists() and path not in old:
            raise InputError(f"{path} was not written by the earlier run, and would be lost. Move it away.")
    shutil.copymode(out, staging)
    if not _can_replace_whole(out, staging, old):
        _move_one_by_one(out, staging, command, old, files)
    elif not exchange(staging, out):
        move_all([(out, staging.with_name("old")), (staging, out)])


def _can_replace_whole(out: Path, staging: Path, old: list[Path]) -> bool:
    """Whether nothing depends on the folder `out` itself, and all in it is the earlier run's."""
    is_working_folder = Path.cwd().is_relative_to(out.resolve())
    if is_working_folder or out.is_symlink() or staging.is_relative_to(out.absolute()):
        return False
    folders = {parent for path in old for parent in path.parents}
    return set(out.rglob("*")) <= {out / RECORD, *old, *folders}


def _move_one_by_one(out: Path, staging: Path, command: str, old: list[Path], files: list[str]) -> None:
    """Other files stay where they are. Meanwhile the record says that it is incomplete, and lists both runs' files."""
    aside = staging.with_name("old")
    interim = staging.with_name("interim")
    old_files = [path.relative_to(out).as_posix() for path in old]
    _write_record(interim, command, {"incomplete": True}, sorted({*files, *old_files}))
    moves = [(out / RECORD, aside / RECORD)] if (out / RECORD).exists() else []
    moves.append((interim, out / RECORD))
    moves += [(out / name, aside / name) for name in old_files if (out / name).exists()]
    moves += [(staging / name, out / name) for name in files]
    moves += [(out / RECORD, interim), (staging / RECORD, out / RECORD)]
    move_all(moves)
    for parent in {path.parent for path in old} - {out}:
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()


def _has_content(out: Path) -> bool:
    return out.is_dir() and any(not path.name.startswith(STAGING) for path in out.iterdir())
