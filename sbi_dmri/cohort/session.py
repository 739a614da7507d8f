"""One session of one subject. Any number of attempts at it, even at once, leave one whole result."""

import contextlib
import glob
import hashlib
import json
import traceback
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from sbi_dmri._runtime.locks import lock
from sbi_dmri._version import __version__
from sbi_dmri.errors import InputError
from sbi_dmri.io.bids import dataset as bids
from sbi_dmri.io.bids.filters import Filter
from sbi_dmri.io.companions import companions
from sbi_dmri.io.gradients.reading import Tables, located
from sbi_dmri.io.gradients.sources import NO_BVECS, preferring_rotated
from sbi_dmri.io.jobs import FitOptions, ScanFiles
from sbi_dmri.io.names import sibling
from sbi_dmri.io.output.atomic import replacing
from sbi_dmri.io.output.folder import output_folder, whole_record
from sbi_dmri.io.tables.labels import names_beside

FITTED, SKIPPED, FAILED = "fitted", "up to date", "failed"
# Writes one acquisition's files into a folder, and returns its entry for the group's page.
Fitter = Callable[[bids.Acquisition, ScanFiles, FitOptions, Path], dict[str, Any]]
_TEMPLATES = ("mask", "sigma", "ventricles", "labels", "label_names", "grad_dev")


@dataclass(frozen=True)
class Cohort:
    """Paths are absolute. Those in `scans` may hold {subject} and {session}; its one `Tables` holds for each run."""

    root: Path
    out: Path
    scans: ScanFiles
    options: FitOptions
    fit: Fitter
    overwrite: bool = False
    selection: Filter = field(default_factory=Filter)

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
    scans = [_scan_files(cohort, session, acquisition) for acquisition in acquisitions]
    out = cohort.out / session.folder
    earlier = finished(out) or {}
    paths = _sources(cohort, acquisitions, scans)
    sources = {name: _stamp(path, earlier.get("sources", {}).get(name)) for name, path in paths.items()}
    settings = _hashed([__version__, asdict(cohort.options), asdict(cohort.scans)])
    contents = {name: stamp["sha256"] for name, stamp in sources.items()}
    fingerprint = _hashed(
        [settings, contents, [[acquisition.stem, len(acquisition.images)] for acquisition in acquisitions]]
    )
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
    message = f"{sum(len(scan['warnings']) for scan in record['scans'].values())} warning(s)"
    if earlier and earlier["settings"] != settings:
        message += ". It replaces a result that had other options, or another version"
        if _has_regions(earlier) and not cohort.scans.labels:
            message += "; that had regions, which `study` needs, so give --labels again to keep them"
    if apart := [each.stem for each in acquisitions if any(f.code == "runs_apart" for f in each.findings)]:
        message += f". Fitted apart, since their grids differ: {', '.join(apart)}."
    return Outcome(session, FITTED, message)


def _has_regions(record: dict[str, Any]) -> bool:
    return any(name.endswith(".npz") for name in record["files"])


def _hashed(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def _scan_files(cohort: Cohort, session: bids.Session, acquisition: bids.Acquisition) -> ScanFiles:
    def filled(template: Any) -> Any:
        text = str(template).replace("{subject}", session.subject).replace("{session}", session.session)
        return type(template)(text) if isinstance(template, str | Path) else template

    given = {name: filled(value) for name, value in vars(cohort.scans.tables[0]).items() if value}
    tables = [_run_tables(*run, given) for run in zip(acquisition.images, acquisition.tables, strict=True)]
    others = {name: filled(getattr(cohort.scans, name)) for name in _TEMPLATES}
    others["mask"] = others["mask"] or acquisition.mask
    return replace(cohort.scans, dwi=acquisition.images, tables=tables, **others)


def _run_tables(image: Path, inherited: Tables, given: dict[str, Any]) -> Tables:
    """What neither names is left open, so that it is found beside the image just as `fit` finds it."""
    if "grad" in given:
        return replace(Tables(sidecars=inherited.sidecars), **given)
    tables = replace(preferring_rotated(inherited, image), **given)
    if inherited.bval and not (located(tables, image).bvec or sibling(image, "b")):
        raise InputError(
            f"{image} has b-values but no .bvec, beside it or above it. Add one; or, if its volumes are direction "
            f"averages, give --bvec {NO_BVECS}."
        )
    return tables


def _sources(cohort: Cohort, acquisitions: list[bids.Acquisition], scans: list[ScanFiles]) -> dict[str, Path]:
    """Every file that the result depends on; those of the dataset are named from its root, so that it can move."""
    checkpoint = cohort.options.checkpoint
    named: list[Any] = [checkpoint, checkpoint and checkpoint / "posterior.safetensors"]
    named.append((cohort.options.model or "").rpartition(":")[0])
    for image in (cohort.root / path for acquisition in acquisitions for path in acquisition.sources):
        # Tables beside an image may be read without being named, such as a .b to compare with the .bvec.
        named += sorted(image.parent.glob(f"{glob.escape(image.name.partition('.')[0])}.*"))
    for files in scans:
        named += [
            *files.dwi,
            *(path for image in files.dwi for path in companions(image)),
            *(getattr(files, name) for name in _TEMPLATES),
            files.labels and names_beside(files.labels),
        ]
        for tables in map(located, files.tables, files.dwi):
            named += [*vars(tables).values(), *tables.sidecars]
    paths = [Path(name) for name in named if isinstance(name, str | Path) and Path(name).is_file()]
    return {str(path.relative_to(cohort.root) if path.is_relative_to(cohort.root) else path): path for path in paths}


def _stamp(path: Path, earlier: dict[str, Any] | None) -> dict[str, Any]:
    """Its content's hash, which is not computed again for a file that nothing has touched."""
    status = path.stat()
    seen = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    if earlier and earlier["seen"] == seen:
        return earlier
    with path.open("rb") as file:
        return {"seen": seen, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
