"""participants.tsv and sessions.tsv, as BIDS has them and as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.io.tables.text import decoded_words

PARTICIPANT, SESSION = "participant_id", "session_id"
_MISSING = {
    "",
    "n/a",
    "na",
    "nan",
    "#n/a",
    "n.a.",
    "<na>",
    "null",
    "#value!",
    "#div/0!",
    "#ref!",
    "#num!",
    "#null!",
    "#name?",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_DOTTED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")

Key = tuple[str, str]  # the labels of a subject and a session, without prefixes; the session's may be empty


@dataclass(frozen=True)
class Table:
    """Cells are text as it was written. `rows` are under their subject, and their session if the table has those."""

    source: str
    columns: list[str]
    rows: dict[Key, dict[str, str]]


def read_participants(path: Path, findings: list[Finding], subject: str | None = None) -> Table:
    """A table with the column participant_id; or one `subject`'s own, with session_id."""
    text, is_legacy = decoded_words(path)
    if is_legacy:
        message = f"{path} is not in UTF-8, and was read as Windows-1252. If names are misspelt, save it in UTF-8."
        findings.append(note("names_code_page", message, {"file": str(path), "encoding": "cp1252"}))
    key = PARTICIPANT if subject is None else SESSION
    for mark in "\t;,|":
        try:
            lines = list(csv.reader(io.StringIO(text, newline=None), delimiter=mark, skipinitialspace=mark != "\t"))
        except csv.Error as error:
            raise InputError(f"{path}: it cannot be read as a table ({error}). Check its quotation marks.") from error
        start = next((i for i, line in enumerate(lines) if key in map(_heading, line)), None)
        if start is not None and (len(lines[start]) > 1 or subject is not None):
            return table_of(str(path), lines[start], lines[start + 1 :], subject)
    raise InputError(
        f"{path}: no line names the column {key} and another. Give a heading, and separate the columns by tabs, "
        "semicolons or commas."
    )


def table_of(source: str, heading: Sequence[str], lines: Sequence[Sequence[str]], subject: str | None = None) -> Table:
    names = [_heading(name) if _heading(name) in (PARTICIPANT, SESSION) else _plain(name) for name in heading]
    if doubled := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{source}: two columns are named {doubled[0]!r}. Rename one.")
    if subject is None and PARTICIPANT not in names:
        raise InputError(f"{source} has no column {PARTICIPANT}. Add one.")
    rows: dict[Key, dict[str, str]] = {}
    for line in lines:
        if not "".join(line).strip() or line[0].lstrip().startswith("#") or list(line) == list(heading):
            continue
        if "".join(line[len(names) :]).strip() or any("\n" in cell and "\t" in cell for cell in line):
            raise InputError(
                f"{source}: the row that starts {line[0][:30]!r} has more cells than the heading. Check its "
                "separators, decimal commas and quotation marks."
            )
        row = dict.fromkeys(names, "") | dict(zip(names, line, strict=False))
        key = subject or label_of(row[PARTICIPANT], "sub"), label_of(row.get(SESSION, ""), "ses")
        if not key[0]:
            raise InputError(f"{source}: the row {' '.join(line).strip()[:40]!r} has no {PARTICIPANT}. Give it one.")
        if key in rows:
            raise InputError(f"{source}: {name_of(key)} is listed twice. Keep one row, or add the column {SESSION}.")
        rows[key] = row
    if not rows and subject is None:
        raise InputError(f"{source} lists nobody. Give a row for each subject.")
    return Table(source, [name for name in names if name and name not in (PARTICIPANT, SESSION)], rows)


def label_of(identifier: str, entity: str) -> str:
    return "" if is_missing(identifier) else re.sub(f"(?i)^{entity}-", "", _plain(identifier))


def name_of(key: Key) -> str:
    return f"sub-{key[0]}" + f"_ses-{key[1]}" * bool(key[1])


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def typed(column: str, cells: Mapping[str, str], source: str) -> list[float] | list[str]:
    """Numbers if they all are, and otherwise levels. `cells` are under their scans' names; none is missing."""
    texts = [_plain(cell) for cell in cells.values()]
    figures = [text.replace("−", "-") for text in texts]
    numbers = [text for text in figures if _NUMBER.fullmatch(text)]
    if len(numbers) == len(texts):
        return _numbers(column, numbers, source)
    # Codes such as 1, 2 and 2b are levels; ages with one 89+ among them are not.
    if len(set(numbers)) > 4 or (len(set(texts)) > max(4, len(texts) / 2) and all(re.search(r"\d", x) for x in texts)):
        name, cell = next((k, x) for k, x in zip(cells, figures, strict=True) if not _NUMBER.fullmatch(x))
        raise InputError(
            f"{source}: the {column} of {name} is {cell!r}, which is not a plain number. Give one, or n/a."
        )
    spellings: dict[str, tuple[str, str]] = {}
    for name, cell in cells.items():
        first, other = spellings.setdefault("".join(_plain(cell).casefold().split()), (name, cell))
        if unicodedata.normalize("NFC", other) != unicodedata.normalize("NFC", cell):
            raise InputError(
                f"{source}: the {column} of {name} is {cell!r}, and that of {first} is {other!r}. They differ only by "
                "case or spaces; write them alike."
            )
    return texts


def _numbers(column: str, texts: list[str], source: str) -> list[float]:
    commas, points = ([text for text in texts if mark in text] for mark in ",.")
    doubtful = commas if all(map(_THOUSANDS.fullmatch, commas)) else []
    # 1.250 among 980 and 1.100 is a thousand and more.
    if all(map(_DOTTED.fullmatch, points)) and any(len(text) == 3 and text.isdigit() for text in texts):
        doubtful = doubtful or points
    if doubtful:
        raise InputError(
            f"{source}: in the column {column}, the mark in {doubtful[0]} could be for decimals or thousands. Write "
            "it with a decimal point, and no mark for thousands."
        )
    return [float(text.replace(",", ".")) for text in texts]


def _heading(name: str) -> str:
    return re.sub(r"[\s-]+", "_", _plain(name).lstrip("#").strip().casefold())


def _plain(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").split())
