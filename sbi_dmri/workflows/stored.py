"""Finding one scan's maps among what `fit` or `cohort` wrote."""

import json
from dataclasses import dataclass
from pathlib import Path

from sbi_dmri.cohort.names import bids_name
from sbi_dmri.errors import InputError
from sbi_dmri.io.output.folder import RECORD, whole_record

_SESSIONS = ("dwi", "ses-*/dwi", "sub-*/dwi", "sub-*/ses-*/dwi")
_MOST_LISTED = 12  # scans, in a message


@dataclass(frozen=True)
class StoredResult:
    """`prefix` begins the names of the scan's files, if `cohort` wrote them."""

    folder: Path
    prefix: str | None
    units: dict[str, str]
    files: list[str]

    def __str__(self) -> str:
        return str(self.folder / (self.prefix or ""))

    def image(self, name: str) -> Path:
        """The file of what `fit` calls `name`."""
        file = Path(f"{name}.nii.gz")
        return self.folder / (file if self.prefix is None else f"{self.prefix}_{bids_name(file)}")


def find_result(path: Path) -> StoredResult:
    """`path` is the folder of `fit`; or of `cohort`, a folder with one scan, or a scan's prefix or any of its files."""
    if record := whole_record(path, "fit"):
        return StoredResult(path, None, record["units"], record["files"])
    if path.is_dir():
        folders = [path, *sorted(folder for pattern in _SESSIONS for folder in path.glob(pattern))]
        scans = chosen = [scan for folder in folders for scan in _scans(folder)]
    else:
        scans = _scans(path.parent)
        chosen = [scan for scan in scans if _is_named(scan.name, path)]
    if not scans:
        raise InputError(
            f"{path} is not a whole result of `fit` or `cohort`. Give the folder that `fit` wrote, or a session's "
            "dwi folder in the output of `cohort`."
        )
    if len(chosen) != 1:
        choices = chosen or scans
        listed = ", ".join(map(str, choices[:_MOST_LISTED]))
        more = " and so on" if len(choices) > _MOST_LISTED else ""
        matched = f"{len(chosen)} scans" if chosen else "no scan"
        raise InputError(f"{path} matches {matched}. Give one of: {listed}{more}")
    folder, prefix = chosen[0].parent, chosen[0].name
    sidecar = folder / f"{prefix}_dwimap.json"
    try:
        units = json.loads(sidecar.read_text(encoding="utf-8"))["units"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{sidecar} is missing or damaged. Run `cohort` again, with --overwrite.") from error
    return StoredResult(folder, prefix, units, (whole_record(folder, "cohort") or {})["files"])


def _scans(folder: Path) -> list[Path]:
    """FOLDER/PREFIX of each scan of a finished session."""
    record = whole_record(folder, "cohort") or {}
    return [folder / scan["prefix"] for scan in record.get("scans", {}).values()]


def _is_named(prefix: str, path: Path) -> bool:
    """Only whole entities match, so that acq-b1 is not taken for acq-b10."""
    if path.is_file():
        return path.name == RECORD or path.name.startswith(f"{prefix}_")
    return f"{prefix}_".startswith(f"{path.name.rstrip('_')}_")
