"""A protocol without an image: a named one, or the user's tables."""

from typing import Any

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.reading import PER_VOLUME, Tables, per_volume, read_protocol, tell


def choose_protocol(name: str | None, tables: Tables, notes: list[str] | None = None) -> Protocol:
    """Shapes and timings in `tables` replace those of a named protocol."""
    if name is None:
        return read_protocol(tables, notes)
    if tables.bval or tables.bvec or tables.grad:
        raise InputError(f"Both the protocol {name} and gradient tables are given. Give one or the other.")
    protocol = Protocol.named(name)
    inferred: list[str] = []
    given = {key: value for key in PER_VOLUME if (value := getattr(tables, key)) is not None}
    changes: dict[str, Any] = {key: per_volume(key, value, len(protocol), inferred) for key, value in given.items()}
    tell(inferred, notes)
    return Protocol(**protocol.to_dict() | changes)
