"""One session of one subject. Any number of attempts at it, even at once, leave one whole result."""

import contextlib
import traceback
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sbi_dmri._runtime.locks import lock
from sbi_dmri._version import __version__
from sbi_dmri.cohort.fingerprint import hashed, source_files, stamp
from sbi_dmri.cohort.inputs import files_of
from sbi_dmri.errors import InputError
from sbi_dmri.io import bids
from sbi_dmri.io.jobs import FitOptions, ScanFiles
from sbi_dmri.io.output.atomic import replacing
from sbi_dmri.io.output.folder import output_folder, whole_record

FITTED = "fitted"
SKIPPED = "up to date"
FAILED = "failed"

# Writes one acquisition's files into a folder, and returns its entry for the group's page.
Fitter = Callable[[bids.Acquisition, ScanFiles, FitOptions, Path], dict[str, Any]]


@dataclass(frozen=True)
class Cohort:
    """Paths are absolute. Those in `scans` may hold {subject} and {session}; its one `Tables` holds for each run."""

    root: Path
    out: Path
    scans: ScanFiles
    options: FitOptions
    fit: Fitter
    overwrite: bool = False
    selection: bids.Filter = field(default_factory=bids.Filter)

    @property
    def locks(self) -> Path:
        return self.out / ".locks"

    def failure_log(self, session: bids.Session) -> Path:
        return self.out / "logs" / f"{session.name}.txt"


@dataclass(frozen=True)
class Outcome:
    """`about_locks` is what the worker had to say if it could take none."""

    session: bids.Session
    state: str
    message: str = ""
    about_locks: str = ""


def process(cohort: Cohort, session: bids.Session, attempt: str) -> Outcome:
    """`attempt` names this run of the command, so that `overwrite` redoes a session once, however often it is tried."""
    try:
        cohort.locks.mkdir(exist_ok=True)
        with lock(cohort.locks / f"{session.name}.lock"):
            outcome = _process(cohort, session, attempt)
            cohort.failure_log(session).unlink(missing_ok=True)
            return outcome
    except InputError as error:
        return failure(cohort, session, str(error))
    except OSError as error:
        return failure(cohort, session, f"{error.filename}: {error.strerror}. Check the file, and the free space.")
    except Exception as error:  # whatever one subject does, the rest go on
        return failure(cohort, session, f"{type(error).__name__}: {error}", traceback.format_exc())


def failure(cohort: Cohort, session: bids.Session, message: str, details: str = "") -> Outcome:
    with contextlib.suppress(InputError), replacing(cohort.failure_log(session)) as file:  # the disk may be full
        file.write_text(f"{' '.join(message.split())}\n{details}", encoding="utf-8", errors="backslashreplace")
    return Outcome(session, FAILED, message)


def finished(folder: Path) -> dict[str, Any] | None:
    """The record of a whole result."""
    record = whole_record(folder, "cohort")
    return record if record and all((folder / name).is_file() for name in record["files"]) else None


def _process(cohort: Cohort, session: bids.Session, attempt: str) -> Outcome:
    acquisitions = bids.acquisitions(cohort.root, session, cohort.selection)
    scans = [files_of(acquisition, session, cohort.scans) for acquisition in acquisitions]
    out = cohort.out / session.folder
    earlier = finished(out) or {}
    paths = source_files(cohort.root, cohort.options, acquisitions, scans)
    sources = {name: stamp(path, earlier.get("sources", {}).get(name)) for name, path in paths.items()}
    settings = hashed([__version__, asdict(cohort.options), asdict(cohort.scans)])
    contents = {name: source["sha256"] for name, source in sources.items()}
    grouping = [[acquisition.stem, len(acquisition.images)] for acquisition in acquisitions]
    fingerprint = hashed([settings, contents, grouping])
    if earlier.get("fingerprint") == fingerprint and (not cohort.overwrite or earlier["attempt"] == attempt):
        return Outcome(session, SKIPPED)

    record: dict[str, Any] = {"fingerprint": fingerprint, "settings": settings, "attempt": attempt}
    record |= {"sources": sources, "scans": {}}
    with output_folder(out, True, "cohort", record) as folder:
        for acquisition, files in zip(acquisitions, scans, strict=True):
            try:
                record["scans"][acquisition.stem] = cohort.fit(acquisition, files, cohort.options, folder)
            except InputError as error:
                if len(acquisitions) == 1:
                    raise
                raise InputError(
                    f"{error} To fit the session without {acquisition.stem}, use --bids-filter-file."
                ) from error
    return Outcome(session, FITTED, _summary(cohort, record, earlier, acquisitions))


def _summary(
    cohort: Cohort, record: dict[str, Any], earlier: dict[str, Any], acquisitions: list[bids.Acquisition]
) -> str:
    n_warnings = sum(len(scan["warnings"]) for scan in record["scans"].values())
    message = f"{n_warnings} warning(s)"
    if earlier and earlier["settings"] != record["settings"]:
        message += ". It replaces a result that had other options, or another version"
        had_regions = any(name.endswith(".npz") for name in earlier["files"])
        if had_regions and not cohort.scans.labels:
            message += "; that had regions, which `study` needs, so give --labels again to keep them"
    apart = [each.stem for each in acquisitions if any(finding.code == "runs_apart" for finding in each.findings)]
    if apart:
        message += f". Fitted apart, since their grids differ: {', '.join(apart)}."
    return message
