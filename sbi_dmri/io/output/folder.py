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
        write_json(staging / RECORD, {"format_version": FORMAT_VERSION, "command": command} | record | {"files": files})
        check_output(out, overwrite, command)
        if out.exists():
            _replace_files(out, staging, command, files)
        else:
            out.parent.mkdir(parents=True, exist_ok=True)
            staging.rename(out)


def whole_record(folder: Path, command: str) -> dict[str, Any] | None:
    """That of a result of `command`, unless an overwrite of it was cut short."""
    try:
        record = json.loads((folder / RECORD).read_text(encoding="utf-8"))
        return record if record["command"] == command and record["files"] and not record.get("incomplete") else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def write_json(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps(content, indent=1, ensure_ascii=False, default=str)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _written(out: Path, command: str) -> list[Path]:
    """The files of ours in `out`."""
    if not _has_content(out):
        return []
    try:
        record = json.loads((out / RECORD).read_text(encoding="utf-8"))
        listed, author = [out / name for name in record["files"]], record["command"]
    except (OSError, ValueError, KeyError, TypeError) as error:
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
    if clash := next((out / name for name in files if (out / name).exists() and out / name not in old), None):
        raise InputError(f"{clash} was not written by the earlier run, and would be lost. Move it away.")
    ours = {out / RECORD, *old, *(parent for path in old for parent in path.parents)}
    shutil.copymode(out, staging)
    in_use = Path.cwd().is_relative_to(out.resolve())
    aside = staging.with_name("old")
    if not (in_use or out.is_symlink() or staging.is_relative_to(out.absolute())) and set(out.rglob("*")) <= ours:
        if not exchange(staging, out):
            move_all([(out, aside), (staging, out)])
        return
    # Other files stay where they are, so ours move one by one. Meanwhile the record says so, and lists both runs'.
    both, interim = sorted({*files, *(path.relative_to(out).as_posix() for path in old)}), staging.with_name("interim")
    write_json(interim, {"format_version": FORMAT_VERSION, "command": command, "incomplete": True, "files": both})
    outgoing = [(path, aside / path.relative_to(out)) for path in (out / RECORD, *old) if path.exists()]
    incoming = [(staging / name, out / name) for name in files]
    ending = [(out / RECORD, interim), (staging / RECORD, out / RECORD)]
    move_all([*outgoing[:1], (interim, out / RECORD), *outgoing[1:], *incoming, *ending])
    for parent in {path.parent for path in old} - {out}:
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()


def _has_content(out: Path) -> bool:
    return out.is_dir() and any(not path.name.startswith(STAGING) for path in out.iterdir())


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "numpy", "scipy", "nibabel")}
    return {"sbi_dmri": __version__, "python": platform.python_version()} | libraries
