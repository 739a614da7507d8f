"""The BIDS Apps' filter file: a PyBIDS query for each kind of image, of which `dwi` is ours."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.io.bids.layout import LABEL
from sbi_dmri.io.tables.text import read_json_object

# PyBIDS' names, and those in file names.
_SHORT = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    "description": "desc",
}
_SAME_IN_BOTH = ("task", "run", "echo", "part", "chunk", "space", "cohort", "datatype", "suffix", "extension")
_ENTITIES = {*_SHORT, *_SHORT.values(), *_SAME_IN_BOTH}
_INDICES = ("run", "echo", "chunk")
_EXAMPLE = '{"dwi": {"acquisition": "multishell"}}'


@dataclass(frozen=True)
class Filter:
    """The values allowed for entities, and for fields of the sidecars. None stands for absent, and "*" for present."""

    entities: dict[str, list[Any]] = field(default_factory=dict)
    fields: dict[str, list[Any]] = field(default_factory=dict)

    def allows_name(self, image: Path, entities: Mapping[str, str]) -> bool:
        named = {**entities, "datatype": "dwi", "suffix": "dwi", "extension": image.name.partition(".")[2]}
        return all(_allowed(_label(key, named.get(key)), values) for key, values in self.entities.items())

    def allows_fields(self, fields: Mapping[str, Any]) -> bool:
        return all(_allowed(fields.get(key), values) for key, values in self.fields.items())


def read_filter(path: Path) -> Filter:
    queries = read_json_object(path)
    for kind, query in queries.items():
        if not isinstance(query, dict) or (kind != "dwi" and kind.strip().lower() == "dwi"):
            raise InputError(f"{path}: {kind!r} is not a kind of image with its query. Write it as {_EXAMPLE}.")
    if "dwi" not in queries:
        logging.getLogger("sbi_dmri").warning('%s has no entry "dwi", so it leaves no scan out.', path)
    selection = Filter()
    for name, wanted in queries.get("dwi", {}).items():
        _check_name(path, name)
        values = _checked_values(path, name, wanted)
        key = _SHORT.get(name, name)
        if key in selection.entities:
            raise InputError(f"{path}: it gives {key} under two names. Remove one.")
        if name in _ENTITIES:
            selection.entities[key] = [_label(key, value) for value in values]
            for label in selection.entities[key]:
                if label not in (None, "*", "nii.gz") and not LABEL.fullmatch(label):
                    raise InputError(f"{path}: {name} {label!r} can match nothing. Give a label of letters and digits.")
        else:
            selection.fields[key] = values
    return selection


def _check_name(path: Path, name: str) -> None:
    # The fields of sidecars are capitalised, but "Run" is a misspelt entity.
    is_field = name[:1].isupper() and name.lower() not in _ENTITIES
    if name not in _ENTITIES and not is_field:
        known = ", ".join(sorted([*_SHORT, *_SAME_IN_BOTH]))
        raise InputError(f"{path}: {name!r} is not an entity of a diffusion scan. Choose from {known}.")


def _checked_values(path: Path, name: str, wanted: Any) -> list[Any]:
    values = wanted if isinstance(wanted, list) else [wanted]
    types = (str, int) if name in _ENTITIES else (str, int, float, bool)
    if not values or not all(value is None or type(value) in types for value in values):
        raise InputError(
            f'{path}: {name} is {str(wanted)[:40]}. Give a label, null for none, "*" for any, or a list of those.'
        )
    return values


def _label(key: str, value: object) -> str | None:
    """In the form in which labels are compared: run-01 is run 1, and the dot of an extension is optional."""
    if value is None:
        return None
    text = str(value).removeprefix("." if key == "extension" else f"{key}-")
    return (text.lstrip("0") or "0") if key in _INDICES and text.isdecimal() else text


def _allowed(value: object, values: list[Any]) -> bool:
    return value in values or (value is not None and "*" in values)
