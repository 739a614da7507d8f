"""JSON sidecars, and the timings that converters put into them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.tables.text import decoded

# Keys in lower case, without underscores.
_KEYS = {
    "te": re.compile("echotime"),
    "small_delta": re.compile("(diff(usion)?gradient)?(small|little)delta|diff(usion)?gradient(pulse)?duration(time)?"),
    "big_delta": re.compile("(diff(usion)?gradient)?(big|large)delta|diff(usion)?gradient(pulse)?separation(time)?"),
}


def read_sidecar(path: Path) -> dict[str, Any]:
    text = decoded(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: it is not valid JSON ({error}). Correct it, or move it away.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: it holds no JSON object. Correct it, or move it away.")
    return content


def timing(name: str, fields: Mapping[str, Any], source: object) -> tuple[str, np.ndarray] | None:
    """The key that gives the timing `name`, and its one or many values, in whatever unit they were written."""
    matches = []
    for key, value in fields.items():
        if _KEYS[name].fullmatch(key.lower().replace("_", "")) and value not in (None, "n/a", ""):
            try:
                values = np.array(value.split(",") if isinstance(value, str) else value, float).ravel()
            except (TypeError, ValueError, OverflowError):
                values = np.empty(0)
            if isinstance(value, bool) or not values.size or not np.isfinite(values).all():
                raise InputError(f"{source}: {key} is {str(value)[:40]!r}. Give a number, or one for each volume.")
            matches.append((key, values))
    for key, values in matches[1:]:
        first = matches[0][1]
        if values.size != first.size or not any(np.allclose(values * unit, first) for unit in (1, 1e3, 1e-3)):
            raise InputError(f"{source}: {matches[0][0]} and {key} disagree. Remove one of them.")
    return matches[0] if matches else None
