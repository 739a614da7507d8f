"""What BIDS says of a column's levels: those that a sidecar declares, and the synonyms for sex and handedness."""

import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.tables.text import read_json_object

# BIDS, "Participants file": each may be written in any case, or as its first letter.
_SEXES = ("female", "male", "other")
_HANDS = ("ambidextrous", "left", "right")
_STANDARD_LEVELS = {"sex": _SEXES, "gender": _SEXES, "handedness": _HANDS, "hand": _HANDS}


def declared_levels(sidecars: Sequence[Path], columns: Sequence[str], findings: list[Finding]) -> dict[str, list[str]]:
    """The `Levels` of those columns that have any. A later sidecar overrides an earlier one; none need exist."""
    entries: dict[str, Any] = {}
    for path in filter(Path.is_file, sidecars):
        try:
            entries |= read_json_object(path)
        except InputError as error:  # the table can be used without it
            finding = Finding("sidecar_unread", f"{error} Its Levels were not used.", {"file": str(path)})
            if finding not in findings:  # every subject's table may inherit it
                findings.append(finding)
    in_any_case = {_folded(name): entry for name, entry in entries.items() if name not in columns}
    declared = {}
    for column in columns:
        entry = entries.get(column, in_any_case.get(_folded(column)))
        levels = entry.get("Levels") if isinstance(entry, dict) else None
        if levels and isinstance(levels, dict | list):
            declared[column] = list(map(str, levels))
    return declared


def standard_level(column: str, cell: str) -> str:
    """BIDS' full word for a sex or a handedness. Any other cell stays as it is."""
    words = _STANDARD_LEVELS.get(column.casefold(), ())
    return next((word for word in words if cell.casefold() in (word, word[0])), cell)


def undeclared(column: str, cells: Mapping[str, str], levels: Sequence[str]) -> dict[str, str]:
    """Those of the `cells` that are none of the `levels`, in any spelling."""
    known = {_meaning(column, level) for level in levels}
    return {name: cell for name, cell in cells.items() if _meaning(column, cell) not in known}


def _meaning(column: str, cell: str) -> str | float:
    with suppress(ValueError):
        return float(cell.replace(",", ".").replace("−", "-"))
    return standard_level(column, _folded(cell))


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
