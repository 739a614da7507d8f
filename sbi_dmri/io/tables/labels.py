"""The names of an atlas's regions, and tables that are safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.io.gradients.reading import sibling
from sbi_dmri.io.images import mgh
from sbi_dmri.io.tables.text import decoded_words

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"\+?\d+([.,]\d*)?([eE][+-]?\d{1,2})?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_COLOUR = re.compile(r"(\s+\d+){4}\s*(#.*)?$")


def names_beside(atlas: Path) -> Path | None:
    """ATLAS.tsv, as in BIDS."""
    return sibling(atlas.with_suffix(".nii") if atlas.suffix.lower() in mgh.SUFFIXES else atlas, "tsv")


def read_names(path: Path, findings: list[Finding] | None = None) -> dict[int, str]:
    """A table with the columns `index` and `name`, or lines of a label and its name, as FreeSurfer's.

    That its code page had to be assumed is added to `findings`.
    """
    text, is_legacy = decoded_words(path)
    rows, columns = _rows(text), (0, 1)
    while rows and not any(map(_NUMBER.fullmatch, rows[0])):
        heading = [field.lower() for field in rows.pop(0)]
        if {"index", "name"} <= set(heading):
            columns = heading.index("index"), heading.index("name")
    # 1.000 could be a thousand, unless every label is written with those three decimals.
    are_decimals = len(rows) > 1 and all(row[columns[0]].endswith(".000") for row in rows if len(row) > columns[0])
    names: dict[int, str] = {}
    for row in rows:
        label = _label(path, row[columns[0]], are_decimals) if len(row) > max(columns) else None
        if label is None or label in names:
            raise InputError(
                f"{path}: {' '.join(row)[:40]!r} is not a new label and its name. Give one of each a line."
            )
        names[label] = " ".join(row[columns[1]].split()) or str(label)
    if not names:
        raise InputError(f"{path} names no region. Give a label and its name on each line.")
    example = next((name for name in names.values() if not name.isascii()), None)
    if is_legacy and example and findings is not None:
        message = f"{path} is not in UTF-8, and was read as Windows-1252. If {example!r} is misspelt, save it in UTF-8."
        findings.append(note("names_code_page", message, {"file": str(path), "encoding": "cp1252"}))
    return names


def write_rows(path: Path, rows: Sequence[Mapping[str, object]], columns: Sequence[str] = ()) -> None:
    """As TSV. Text that a spreadsheet would run as a formula gets a leading apostrophe; NaN is n/a, as in BIDS."""

    def cell(value: object) -> object:
        if isinstance(value, float):
            return "n/a" if np.isnan(value) else f"{value:.6g}"
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns or list(rows[0]), delimiter="\t", lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: cell(value) for key, value in row.items()} for row in rows)


def _rows(text: str) -> list[list[str]]:
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and not line.lstrip().startswith("#")]
    mark = next((mark for mark in "\t;," if lines and all(mark in line for line in lines[-2:])), None)
    # FreeSurfer's tables are aligned by eye, with spaces and tabs mixed.
    if mark == "\t" and all(map(_COLOUR.search, lines[-2:])):
        coloured = [line for line in lines if _COLOUR.search(line)]
        if any(line.count("\t") < 5 or "\t\t" in line for line in coloured) and all(
            len(_words(line)[-1].split()) == 1 for line in coloured
        ):
            mark = None
    # The space keeps apart the words of a quoted name that runs over two lines.
    rows = csv.reader((f"{line} " for line in lines), delimiter=mark) if mark else map(_words, lines)
    return [[field.strip() for field in row] for row in rows]


def _label(path: Path, field: str, are_decimals: bool) -> int | None:
    """A whole number, which pandas, NumPy and spreadsheets may write as 1.0, 1e+00 or 1,0."""
    if not _NUMBER.fullmatch(field):
        return None
    if _THOUSANDS.fullmatch(field) and not are_decimals:
        raise InputError(f"{path}: the mark in the label {field} could be for decimals or thousands. Leave it out.")
    value = Decimal(field.replace(",", "."))
    return int(value) if value == int(value) else None


def _words(line: str) -> list[str]:
    """The label, and the rest of the line without a trailing colour."""
    return _COLOUR.sub("", line).split(maxsplit=1)
