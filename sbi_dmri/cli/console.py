"""Output that any console can show: what its encoding lacks is spelled out, as `sigma` for σ."""

import codecs
import io
import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HANDLER = "sbi_dmri_spelled"
_SPELLINGS = {
    **dict.fromkeys("\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}", "u"),
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}─━", "-"),
    **dict.fromkeys("\N{PRIME}\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}", "'"),
    **dict.fromkeys("“”", '"'),
    **dict.fromkeys("·⊛•●■◆", "*"),
    **{"×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "≈": "~", "∝": "~", "→": "->", "←": "<-", "°": " deg"},
    **{"√": "sqrt", "∞": "inf", "∫": "integral ", "∂": "d", "∇": "grad ", "∥": "_par", "⊥": "_perp", "‖": "||"},
    **{"⟨": "<", "⟩": ">", "⌈": "ceil(", "⌉": ")", "\N{FRACTION SLASH}": "/"},
    **{"§": "section ", "λ": "lambda", "ß": "ss", "ø": "o"},
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


@contextmanager
def any_encoding() -> Iterator[None]:
    """Within it, nothing that is printed can fail to encode, whichever library prints it."""
    streams = {stream: stream.errors for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)}
    for stream in streams:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with suppress(OSError, ValueError):  # it flushes, perhaps into a closed pipe
                stream.reconfigure(errors=errors)


def as_shown(text: str) -> str:
    """As standard output will spell it, for columns whose width depends on that."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object
    spelled = ""
    for index in range(error.start, error.end):
        continues_power = index > 0 and _is_raised(text[index - 1])
        if _is_raised(text[index]) and not continues_power:
            spelled += "^"
        spelled += _in_ascii(text[index])
    return spelled, error.end


def _is_raised(character: str) -> bool:
    return unicodedata.decomposition(character).startswith("<super>")


def _in_ascii(character: str) -> str:
    if character.isascii() or character in _SPELLINGS:
        return _SPELLINGS.get(character, character)
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    if unicodedata.combining(character):
        return ""
    if (parts := unicodedata.normalize("NFKD", character)) != character:  # accents, indices, fractions
        return "".join(map(_in_ascii, parts))
    return character.encode("ascii", "backslashreplace").decode()


codecs.register_error(_HANDLER, _spell)


def printable(text: str) -> str:
    """File names must not be able to drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
