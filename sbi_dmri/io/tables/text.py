"""Tables of numbers, as scanners, scripts and spreadsheets write them."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError

LARGEST = 32 * 2**20  # bytes; a table of a million volumes would fit
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?nan", re.IGNORECASE)
# As Excel, BIDS and R write it.
_MISSING = re.compile(r"(?<![^\s,;\"])(#N/A|#(DIV/0|VALUE|NUM|REF|NULL)!|#NAME\?|n/a|N/A|NA)(?![^\s,;\"])")
_DOTTED = re.compile(r"[1-9]\d?\.\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def read_table(path: Path) -> np.ndarray:
    """[rows, columns]. Comments (# or %), blank lines and lines of words above the numbers are skipped."""
    lines = [re.split("[#%]", _MISSING.sub("nan", line))[0] for line in decoded(path).splitlines()]
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip(" \t,;\"'")]
    while numbered and _is_heading(numbered[0][1]):
        del numbered[0]
    if not numbered:
        raise InputError(f"{path}: it holds no numbers. Check that this is the right file.")
    # Commas are decimal marks only where something else separates the fields.
    decimal_comma = not any("." in line for _, line in numbered) and any(
        re.search(r"\d,\d", line) and re.search(r"\d\s*;\s*[-+\d]|\d\s+[-+\d]", line) for _, line in numbered
    )
    split = {number: _fields(line, decimal_comma) for number, line in numbered}
    fields = [field for row in split.values() for field in row]
    dotted = [field for field in fields if _DOTTED.fullmatch(field)]
    rest = [field for field in fields if not _DOTTED.fullmatch(field)]
    if dotted and all(field.isdigit() and len(field) <= 3 for field in rest) and any(len(field) == 3 for field in rest):
        raise InputError(f"{path}: the point in {dotted[0]} could mark decimals or thousands. Write it with no mark.")
    settled = any("," in field and not _GROUPED.fullmatch(field) for field in fields)  # as by 0,707
    rows = [_numbers(path, number, row, settled) for number, row in split.items()]
    for (number, _), row in zip(numbered, rows, strict=True):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(row)} values, but line {numbered[0][0]} has {len(rows[0])}. "
                "Give every line the same number."
            )
    return np.array(rows)


def read_vector(path: Path) -> np.ndarray:
    """One value per volume, written as a row or as a column."""
    table = read_table(path)
    if min(table.shape) != 1:
        raise InputError(
            f"{path}: it is a table of {table.shape[0]}×{table.shape[1]} values. Give one row or one column, "
            "with a point as the decimal mark."
        )
    return table.ravel()


def write_table(path: Path, table: np.ndarray) -> None:
    np.savetxt(path, np.atleast_2d(table), fmt="%.10g")


def decoded(path: Path) -> str:
    """For callers that read only numbers: letters of another code page are let through."""
    data = _read_bytes(path)
    text = _checked(path, data.decode(_unicode_encoding(data), errors="replace"))
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def decoded_words(path: Path) -> tuple[str, bool]:
    """The text letter for letter, and whether it is no Unicode and was read as Windows-1252, as Excel saves it."""
    data = _read_bytes(path)
    encoding = _unicode_encoding(data)
    with suppress(UnicodeDecodeError):
        return _checked(path, data.decode(encoding)), False
    # A byte-order mark, or any letter that is valid UTF-8, shows damaged Unicode rather than a code page.
    if encoding != "utf-16" and data.decode("utf-8", errors="ignore").isascii():
        with suppress(UnicodeDecodeError):
            return _checked(path, data.decode("cp1252")), True
    raise InputError(f"{path}: it is not wholly in UTF-8, UTF-16 or Windows-1252. Save it as plain text in UTF-8.")


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > LARGEST:
        raise InputError(f"{path}: it is over {LARGEST >> 20} MB, the limit for text. Save voxels as .npy or NIfTI.")
    return data


def _unicode_encoding(data: bytes) -> str:
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _checked(path: Path, text: str) -> str:
    if "\0" in text:
        raise InputError(f"{path}: it is not a text table in UTF-8 or UTF-16. Save it as plain text in UTF-8.")
    return text.rstrip("\x1a")


def _fields(line: str, decimal_comma: bool) -> list[str]:
    separator = r"\s*;\s*|\s+" if decimal_comma else r"\s*[;,]\s*|\s+"
    return [field.strip("\"'") for field in re.split(separator, line.strip().rstrip(",; \t"))]


def _is_heading(line: str) -> bool:
    first, *rest = _fields(line, False)
    if len(rest) >= 5 and all(map(_NUMBER.fullmatch, rest)):  # a row of data with one bad value
        return False
    return first[:1].isalpha() and not _NUMBER.fullmatch(first) and not first.lower().startswith("inf")


def _numbers(path: Path, number: int, fields: list[str], settled: bool) -> list[float]:
    values = []
    for field in fields:
        if _GROUPED.fullmatch(field) and not settled:
            raise InputError(
                f"{path}: on line {number}, the comma in {field} could mark decimals or thousands. "
                "Write it with a point, or with no mark."
            )
        if not _NUMBER.fullmatch(field.replace(",", ".")):
            raise InputError(f"{path}: line {number} has {field[:30]!r} where a number should be. Correct it.")
        values.append(float(field.replace(",", ".")))
    return values
