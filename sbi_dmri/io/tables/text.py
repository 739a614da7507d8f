"""Decoding a user's file of text, whatever it was saved in."""

import codecs
import json
import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note

MOST_BYTES = 32 * 2**20  # judgement: a table of a million volumes would fit
COMMA_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,250, whose comma could also be a decimal mark
_DOS_END_OF_FILE = "\x1a"
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how ZIP files and Microsoft's compound files start
# What only a spreadsheet's archive holds: a member's name, its media type, and a stream's name.
_SPREADSHEETS = {
    ".xlsx": b"xl/workbook",
    ".ods": b"opendocument.spreadsheet",
    ".xls": "Workbook".encode("utf-16-le"),
}


def normalised_text(path: Path) -> str:
    """For callers that want numbers and keywords: variants of digits and signs become ASCII, and bad bytes pass."""
    data = _read_bytes(path)
    text = _checked(path, data.decode(_unicode_encoding(data), errors="replace"))
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def exact_text(path: Path) -> tuple[str, bool]:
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


def code_page_note(path: Path, symptom: str) -> Finding:
    """That `exact_text` assumed a code page, and the `symptom` by which the user can tell that it was the wrong one."""
    message = f"{path} is not in UTF-8, and was read as Windows-1252. If {symptom}, save it in UTF-8."
    return note("names_code_page", message, {"file": str(path), "encoding": "cp1252"})


def read_json_object(path: Path) -> dict[str, Any]:
    text = normalised_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: it is not valid JSON ({error}). Correct it, or move it away.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: it holds no JSON object. Correct it, or move it away.")
    return content


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > MOST_BYTES:
        raise InputError(f"{path}: it is over {MOST_BYTES >> 20} MB, the limit for text. Save voxels as .npy or NIfTI.")
    if data.startswith(_ARCHIVES):
        for suffix, mark in _SPREADSHEETS.items():
            if mark in data or path.suffix.lower() == suffix:
                raise InputError(f"{path}: it is a spreadsheet ({suffix}), not text. Save its sheet as TSV or CSV.")
    return data


def _unicode_encoding(data: bytes) -> str:
    return "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def _checked(path: Path, text: str) -> str:
    if "\0" in text:
        raise InputError(f"{path}: it is not a text table in UTF-8 or UTF-16. Save it as plain text in UTF-8.")
    return text.rstrip(_DOS_END_OF_FILE)
