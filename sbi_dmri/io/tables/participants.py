"""participants.tsv and sessions.tsv, as BIDS has them and as spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.tables.levels import declared_levels
from sbi_dmri.io.tables.text import COMMA_THOUSANDS, code_page_note, exact_text

PARTICIPANT = "participant_id"
SESSION = "session_id"
_EXCEL_ERRORS = {"#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#null!", "#name?"}
_MISSING = {"", "n/a", "na", "nan", "n.a.", "<na>", "null"} | _EXCEL_ERRORS
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,2})?")
_POINT_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
_UNBOUNDED = re.compile(r"(?i)[+-]?(inf|infinity|∞|[\d.,]+e[+-]?\d{3,})")
MOST_CODES = 4  # judgement: a column with more distinct numbers than this is a measurement

Key = tuple[str, str]  # the labels of a subject and a session, without prefixes; the session's may be empty


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text. `rows` are under their subject, and their session if the table has those.

    `levels` are those that a sidecar declares, by column.
    """

    source: str
    columns: list[str]
    rows: dict[Key, dict[str, str]]
    levels: dict[str, list[str]] = field(default_factory=dict)


def read_participants(path: Path, findings: list[Finding], subject: str | None = None) -> Table:
    """A table with the column participant_id; or one `subject`'s own, with session_id.

    Its sidecar is the JSON file of the same name. A subject's table also inherits the dataset's sessions.json.
    """
    text, is_legacy = exact_text(path)
    if is_legacy:
        findings.append(code_page_note(path, "names are misspelt"))
    key = PARTICIPANT if subject is None else SESSION
    for delimiter in "\t;,|":
        lines = _split(path, text, delimiter)
        start = next((index for index, line in enumerate(lines) if key in map(_heading, line)), None)
        if start is not None and (len(lines[start]) > 1 or subject is not None):
            table = table_of(str(path), lines[start], lines[start + 1 :], subject)
            inherited = [] if subject is None else [path.parent.parent / "sessions.json"]
            sidecars = [*inherited, path.with_suffix(".json")]
            return replace(table, levels=declared_levels(sidecars, table.columns, findings))
    raise InputError(
        f"{path}: no line names the column {key} and another. Give a heading, and separate the columns by tabs, "
        "semicolons or commas."
    )


def _split(path: Path, text: str, delimiter: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    try:
        return list(reader)
    except csv.Error as error:
        raise InputError(f"{path}: it cannot be read as a table ({error}). Check its quotation marks.") from error


def table_of(source: str, heading: Sequence[str], lines: Sequence[Sequence[str]], subject: str | None = None) -> Table:
    names = [_heading(name) if _heading(name) in (PARTICIPANT, SESSION) else _plain(name) for name in heading]
    if doubled := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{source}: two columns are named {doubled[0]!r}. Rename one.")
    if subject is None and PARTICIPANT not in names:
        raise InputError(f"{source} has no column {PARTICIPANT}. Add one.")
    rows: dict[Key, dict[str, str]] = {}
    for line in lines:
        is_blank = not "".join(line).strip()
        if is_blank or line[0].lstrip().startswith("#") or list(line) == list(heading):
            continue
        has_extra_cells = bool("".join(line[len(names) :]).strip())
        has_swallowed_rows = any("\n" in cell and "\t" in cell for cell in line)  # after an unclosed quotation mark
        if has_extra_cells or has_swallowed_rows:
            raise InputError(
                f"{source}: the row that starts {line[0][:30]!r} has more cells than the heading. Check its "
                "separators, decimal commas and quotation marks."
            )
        row = dict.fromkeys(names, "") | dict(zip(names, map(_plain, line), strict=False))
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
    subject, session = key
    return f"sub-{subject}_ses-{session}" if session else f"sub-{subject}"


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.replace("−", "-")))


def typed(column: str, cells: Mapping[str, str], source: str, is_factor: bool = False) -> list[float] | list[str]:
    """Numbers if they all are, and otherwise levels. `cells` are under their scans' names; none is missing.

    Text that looks like a faulty measurement is refused, unless the column is known to be a factor.
    """
    texts = [_plain(cell) for cell in cells.values()]
    figures = [text.replace("−", "-") for text in texts]
    others = {name: text for name, text in zip(cells, figures, strict=True) if not _NUMBER.fullmatch(text)}
    if not others:
        return _numbers(column, figures, source)
    has_overflowed = len(others) < len(cells) and any(map(_UNBOUNDED.fullmatch, others.values()))
    if not is_factor and (has_overflowed or _is_measurement(texts, figures)):
        name, cell = next(iter(others.items()))
        raise InputError(
            f"{source}: the {column} of {name} is {cell!r}, which is not a plain number. Give one, or n/a."
        )
    _refuse_two_spellings(column, cells, source)
    return texts


def _is_measurement(texts: list[str], figures: list[str]) -> bool:
    """Codes such as 1, 2 and 2b are levels. Ages with one 89+ among them are not, nor are ages such as 31y."""
    if len(set(filter(_NUMBER.fullmatch, figures))) > MOST_CODES:
        return True
    are_mostly_distinct = len(set(texts)) > max(MOST_CODES, len(texts) / 2)
    return are_mostly_distinct and all(re.search(r"\d", text) for text in texts)


def _refuse_two_spellings(column: str, cells: Mapping[str, str], source: str) -> None:
    spellings: dict[str, tuple[str, str]] = {}
    for name, cell in cells.items():
        first, other = spellings.setdefault("".join(_plain(cell).casefold().split()), (name, cell))
        if _plain(other) != _plain(cell):
            raise InputError(
                f"{source}: the {column} of {name} is {cell!r}, and that of {first} is {other!r}. They differ only by "
                "case or spaces; write them alike."
            )


def _numbers(column: str, texts: list[str], source: str) -> list[float]:
    with_comma = [text for text in texts if "," in text]
    with_point = [text for text in texts if "." in text]
    has_hundreds = any(len(text) == 3 and text.isdigit() for text in texts)
    doubtful = []
    if all(map(COMMA_THOUSANDS.fullmatch, with_comma)):
        doubtful += with_comma
    if has_hundreds and all(map(_POINT_THOUSANDS.fullmatch, with_point)):  # 1.250 beside 980 may well be 1250
        doubtful += with_point
    if doubtful:
        raise InputError(
            f"{source}: in the column {column}, the mark in {doubtful[0]} could be for decimals or thousands. Write "
            "it with a decimal point, and no mark for thousands."
        )
    return [float(text.replace(",", ".")) for text in texts]


def _heading(name: str) -> str:
    return re.sub(r"[\s.-]+", "_", _plain(name).lstrip("#").strip().casefold())


def _plain(cell: str) -> str:
    """With single spaces, and without characters of no width."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\ufeff", "").split())
