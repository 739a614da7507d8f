"""The names of an atlas's regions."""

import csv
import re
from decimal import Decimal
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.tables.text import code_page_note, exact_text

_LABEL = re.compile(r"\+?\d+([.,]\d*)?([eE][+-]?\d{1,2})?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_COLOUR = re.compile(r"(\s+\d+){4}\s*(#.*)?$")  # FreeSurfer's R G B A, and any comment


def read_names(path: Path, findings: list[Finding] | None = None) -> dict[int, str]:
    """A table with the columns `index` and `name`, or lines of a label and its name, as FreeSurfer's.

    That its code page had to be assumed is added to `findings`.
    """
    text, is_legacy = exact_text(path)
    rows = _rows(text)
    label_column, name_column = _pop_headings(rows)
    written_labels = [row[label_column] for row in rows if len(row) > label_column]
    # 1.000 could be a thousand, unless every label is written with those three decimals.
    are_decimals = len(rows) > 1 and all(label.endswith(".000") for label in written_labels)
    names: dict[int, str] = {}
    for row in rows:
        has_both = len(row) > max(label_column, name_column)
        label = _label(path, row[label_column], are_decimals) if has_both else None
        if label is None or label in names:
            raise InputError(
                f"{path}: {' '.join(row)[:40]!r} is not a new label and its name. Give one of each a line."
            )
        names[label] = " ".join(row[name_column].split()) or str(label)
    if not names:
        raise InputError(f"{path} names no region. Give a label and its name on each line.")
    accented = [name for name in names.values() if not name.isascii()]
    if is_legacy and accented and findings is not None:
        findings.append(code_page_note(path, f"{accented[0]!r} is misspelt"))
    return names


def _pop_headings(rows: list[list[str]]) -> tuple[int, int]:
    """Remove the leading rows that hold no number, and return the columns of the labels and of the names."""
    columns = 0, 1
    while rows and not any(map(_LABEL.fullmatch, rows[0])):
        heading = [field.lower() for field in rows.pop(0)]
        if {"index", "name"} <= set(heading):
            columns = heading.index("index"), heading.index("name")
    return columns


def _rows(text: str) -> list[list[str]]:
    lines = [line for line in text.splitlines() if line.strip(" \t,;") and not line.lstrip().startswith("#")]
    if delimiter := _delimiter(lines):
        # The space keeps apart the words of a quoted name that runs over two lines.
        rows = list(csv.reader((f"{line} " for line in lines), delimiter=delimiter))
    else:
        rows = [_label_and_rest(line) for line in lines]
    return [[field.strip() for field in row] for row in rows]


def _delimiter(lines: list[str]) -> str | None:
    """Judged by the last two lines, since the first may be titles. None if any white space separates the fields."""
    for delimiter in "\t;,":
        if all(delimiter in line for line in lines[-2:]):
            return None if delimiter == "\t" and _is_aligned_by_eye(lines) else delimiter
    return None


def _is_aligned_by_eye(lines: list[str]) -> bool:
    """As FreeSurfer's tables are: a label, one word and a colour, with spaces and tabs mixed."""
    if not all(map(_COLOUR.search, lines[-2:])):
        return False
    coloured = [line for line in lines if _COLOUR.search(line)]
    has_six_tabbed_columns = all(line.count("\t") >= 5 and "\t\t" not in line for line in coloured)
    return not has_six_tabbed_columns and all(len(_label_and_rest(line)[-1].split()) == 1 for line in coloured)


def _label_and_rest(line: str) -> list[str]:
    """Without a trailing colour."""
    return _COLOUR.sub("", line).split(maxsplit=1)


def _label(path: Path, field: str, are_decimals: bool) -> int | None:
    """A whole number, which pandas, NumPy and spreadsheets may write as 1.0, 1e+00 or 1,0."""
    if not _LABEL.fullmatch(field):
        return None
    if _THOUSANDS.fullmatch(field) and not are_decimals:
        raise InputError(f"{path}: the mark in the label {field} could be for decimals or thousands. Leave it out.")
    value = Decimal(field.replace(",", "."))
    return int(value) if value == int(value) else None
