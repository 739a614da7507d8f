"""Tables of numbers, with any separator and either decimal mark."""

import re
from collections.abc import Collection
from itertools import dropwhile
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.tables.text import COMMA_THOUSANDS, normalised_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?nan", re.IGNORECASE)
# A whole field that Excel, BIDS or R writes for a missing value.
_MISSING = re.compile(r"(?<![^\s,;\"])(#N/A|#(DIV/0|VALUE|NUM|REF|NULL)!|#NAME\?|n/a|N/A|NA)(?![^\s,;\"])")
_POINT_THOUSANDS = re.compile(r"[1-9]\d?\.\d{3}")
_NUMBERS_OF_A_ROW = 5  # judgement: a word and so many numbers are data with one bad value, and no heading


def read_table(path: Path) -> np.ndarray:
    """[rows, columns]. Comments (# or %), blank lines and lines of words above the numbers are skipped."""
    return read_headed_table(path)[1]


def read_headed_table(path: Path) -> tuple[list[str], np.ndarray]:
    """The words of the line just above the numbers, in lower case, and the table. A pipe can be read only once."""
    headings, lines = _headings_and_data(path)
    heading = _fields(headings[-1].lower(), has_decimal_commas=False) if headings else []
    has_decimal_commas = _has_decimal_commas(lines.values())
    fields = {number: _fields(line, has_decimal_commas) for number, line in lines.items()}
    every_field = [field for row in fields.values() for field in row]
    _refuse_point_thousands(path, every_field)
    # One field such as 0,707 shows that 1,000 is not a thousand.
    commas_are_certain = any("," in field and not COMMA_THOUSANDS.fullmatch(field) for field in every_field)
    rows = {number: _numbers(path, number, row, commas_are_certain) for number, row in fields.items()}
    first = min(rows)
    for number, row in rows.items():
        if len(row) != len(rows[first]):
            raise InputError(
                f"{path}: line {number} has {len(row)} values, but line {first} has {len(rows[first])}. "
                "Give every line the same number."
            )
    return heading, np.array(list(rows.values()))


def read_vector(path: Path) -> np.ndarray:
    """One value per volume, written as a row or as a column."""
    table = read_table(path)
    if min(table.shape) != 1:
        raise InputError(
            f"{path}: it is a table of {table.shape[0]}×{table.shape[1]} values. Give one row or one column, "
            "with a point as the decimal mark."
        )
    return table.ravel()


def _headings_and_data(path: Path) -> tuple[list[str], dict[int, str]]:
    """The lines of data are under their numbers in the file."""
    # Missing values go first, since #N/A would look like a comment.
    lines = [re.split("[#%]", _MISSING.sub("nan", line))[0] for line in normalised_text(path).splitlines()]
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;\"'")]
    data = dict(dropwhile(lambda numbered: _is_heading(numbered[1]), filled))
    if not data:
        raise InputError(f"{path}: it holds no numbers. Check that this is the right file.")
    return [line for number, line in filled if number not in data], data


def _is_heading(line: str) -> bool:
    first, *rest = _fields(line, has_decimal_commas=False)
    if len(rest) >= _NUMBERS_OF_A_ROW and all(map(_NUMBER.fullmatch, rest)):
        return False
    return first[:1].isalpha() and not _NUMBER.fullmatch(first) and not first.lower().startswith("inf")


def _has_decimal_commas(lines: Collection[str]) -> bool:
    """Commas are decimal marks only where there is no point, and semicolons or spaces separate the fields."""
    if any("." in line for line in lines):
        return False
    return any(re.search(r"\d,\d", line) and re.search(r"\d\s*;\s*[-+\d]|\d\s+[-+\d]", line) for line in lines)


def _fields(line: str, has_decimal_commas: bool) -> list[str]:
    separator = r"\s*;\s*|\s+" if has_decimal_commas else r"\s*[;,]\s*|\s+"
    return [field.strip("\"'") for field in re.split(separator, line.strip().rstrip(",; \t"))]


def _refuse_point_thousands(path: Path, fields: list[str]) -> None:
    """As in `0 500 1.000 2.500`, where all else is a whole number below a thousand, and some are hundreds."""
    dotted = [field for field in fields if _POINT_THOUSANDS.fullmatch(field)]
    rest = [field for field in fields if not _POINT_THOUSANDS.fullmatch(field)]
    if dotted and all(map(str.isdigit, rest)) and max(map(len, rest), default=0) == 3:
        raise InputError(f"{path}: the point in {dotted[0]} could mark decimals or thousands. Write it with no mark.")


def _numbers(path: Path, line_number: int, fields: list[str], commas_are_certain: bool) -> list[float]:
    values = []
    for field in fields:
        if COMMA_THOUSANDS.fullmatch(field) and not commas_are_certain:
            raise InputError(
                f"{path}: on line {line_number}, the comma in {field} could mark decimals or thousands. "
                "Write it with a point, or with no mark."
            )
        with_point = field.replace(",", ".")
        if not _NUMBER.fullmatch(with_point):
            raise InputError(f"{path}: line {line_number} has {field[:30]!r} where a number should be. Correct it.")
        values.append(float(with_point))
    return values
