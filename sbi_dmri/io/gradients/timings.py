"""The shape and timings of each volume: from options, from files, and from what converters put into sidecars."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import TIMINGS
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.schemes import Scheme
from sbi_dmri.io.gradients.sources import PER_VOLUME, PathLike, Tables, option_of
from sbi_dmri.io.tables.numeric import read_vector
from sbi_dmri.io.tables.text import read_json_object

# The sidecars' keys, in lower case and without underscores.
_KEYS = {
    "te": re.compile("echotime"),
    "small_delta": re.compile("(diff(usion)?gradient)?(small|little)delta|diff(usion)?gradient(pulse)?duration(time)?"),
    "big_delta": re.compile("(diff(usion)?gradient)?(big|large)delta|diff(usion)?gradient(pulse)?separation(time)?"),
}
# A timing is in seconds if its largest value is below this. Judgement: no scan has so short a time in ms.
_SECONDS_BELOW = {"small_delta": 0.2, "big_delta": 1.0, "te": 2.0}


def add_timings(scheme: Scheme, tables: Tables, header: Mapping[str, Any]) -> None:
    """And shapes. Those of `tables` come first, then the scheme's own, then the sidecars', and last the `header`'s."""
    n_volumes = len(scheme.bvals)
    fallbacks = [(str(path), read_json_object(path)) for path in reversed(tables.sidecars)]
    for name in PER_VOLUME:
        if (given := getattr(tables, name)) is not None:
            scheme.per_volume[name] = per_volume(name, given, n_volumes, scheme.notes)
        elif name in TIMINGS and name not in scheme.per_volume:
            for source, fields in [*fallbacks, (scheme.source, header)]:
                if stated := _stated_timing(name, fields, source):
                    key, written = stated
                    values, in_seconds = _in_ms(name, written)
                    scheme.per_volume[name] = _broadcast(f"{source}: {key}", values, n_volumes)
                    scheme.notes.append(f"{source}: {key} is taken as {name}, in {'s' if in_seconds else 'ms'}.")
                    break


def per_volume(name: str, given: PathLike | ArrayLike, n_volumes: int, notes: list[str]) -> np.ndarray:
    """From numbers, or from a file of them. Timings come out in ms."""
    source = option_of(name)
    try:
        values = np.array(str(given) if isinstance(given, Path) else given, float).ravel()
    except (TypeError, ValueError):
        if not isinstance(given, str | Path):
            raise InputError(f"{name} is not a table of numbers. Give a number, or one per volume.") from None
        source = str(given)
        values = read_vector(Path(given))
    values, in_seconds = _in_ms(name, _broadcast(f"{source} ({name})", values, n_volumes))
    if in_seconds:
        notes.append(f"{source}: {name} is taken as seconds.")
    return values


def _stated_timing(name: str, fields: Mapping[str, Any], source: str) -> tuple[str, np.ndarray] | None:
    """The key that gives the timing `name`, and its one or many values, in whatever unit they were written."""
    stated = [
        (key, _numbers(source, key, value))
        for key, value in fields.items()
        if _KEYS[name].fullmatch(key.lower().replace("_", "")) and value not in (None, "n/a", "")
    ]
    if not stated:
        return None
    first_key, first = stated[0]
    for key, values in stated[1:]:
        if values.size != first.size or not any(np.allclose(values * unit, first) for unit in (1, 1e3, 1e-3)):
            raise InputError(f"{source}: {first_key} and {key} disagree. Remove one of them.")
    return first_key, first


def _numbers(source: str, key: str, value: Any) -> np.ndarray:
    try:
        values = np.array(value.split(",") if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError, OverflowError):
        values = np.empty(0)
    if isinstance(value, bool) or not values.size or not np.isfinite(values).all():
        raise InputError(f"{source}: {key} is {str(value)[:40]!r}. Give a number, or one for each volume.")
    return values


def _in_ms(name: str, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """A timing in ms, and whether it was in seconds. Shapes pass as they are."""
    if name in _SECONDS_BELOW and 0 < values.max() < _SECONDS_BELOW[name]:
        return np.round(1000 * values, 9), True
    return values, False


def _broadcast(source: str, values: np.ndarray, n_volumes: int) -> np.ndarray:
    if len(values) not in (1, n_volumes):
        raise InputError(f"{source} has {len(values)} values for {n_volumes} volumes. Give one, or one per volume.")
    return np.broadcast_to(values, n_volumes)
