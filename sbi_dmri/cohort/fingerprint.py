"""All that a session's result depends on, so that a rerun can tell whether it is up to date."""

import glob
import hashlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sbi_dmri.cohort.inputs import OPTIONAL_FILES
from sbi_dmri.io import bids
from sbi_dmri.io.companions import companions, label_names
from sbi_dmri.io.gradients.sources import located
from sbi_dmri.io.jobs import FitOptions, ScanFiles


def hashed(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()


def source_files(
    root: Path, options: FitOptions, acquisitions: Sequence[bids.Acquisition], scans: Sequence[ScanFiles]
) -> dict[str, Path]:
    """By their names in the record. Those of the dataset are named from its `root`, so that it can move."""
    candidates: list[Any] = [(options.model or "").rpartition(":")[0]]  # of FILE.py:CLASS
    if options.checkpoint:
        candidates = [options.checkpoint, options.checkpoint / "posterior.safetensors", *candidates]
    for acquisition in acquisitions:
        for image in acquisition.sources:
            # Tables beside an image may be read without being named, such as a .b to compare with the .bvec.
            stem = glob.escape(image.name.partition(".")[0])
            candidates += sorted((root / image).parent.glob(f"{stem}.*"))
    for files in scans:
        candidates += _inputs_of(files)
    paths = [Path(name) for name in candidates if isinstance(name, str | Path) and Path(name).is_file()]
    return {str(path.relative_to(root) if path.is_relative_to(root) else path): path for path in paths}


def _inputs_of(files: ScanFiles) -> Iterator[Any]:
    """Paths, among numbers and None."""
    yield from files.dwi
    for image in files.dwi:
        yield from companions(image)
    for name in OPTIONAL_FILES:
        yield getattr(files, name)
    if files.labels:
        yield label_names(files.labels)
    for tables in map(located, files.tables, files.dwi):
        yield from vars(tables).values()
        yield from tables.sidecars


def stamp(path: Path, earlier: dict[str, Any] | None) -> dict[str, Any]:
    """Its content's hash, which is not computed again for a file that nothing has touched since the `earlier` stamp."""
    status = path.stat()
    seen = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
    if earlier and earlier["seen"] == seen:
        return earlier
    with path.open("rb") as file:
        return {"seen": seen, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
