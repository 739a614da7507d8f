"""A protocol without an image: a named one, or the user's tables."""

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients import PER_VOLUME, Tables, per_volume, read_protocol


def choose_protocol(name: str | None, tables: Tables) -> Protocol:
    """Shapes and timings in `tables` replace those of a named protocol."""
    if name is None:
        return read_protocol(tables)
    if tables.bval or tables.bvec or tables.grad:
        raise InputError(f"Both the protocol {name} and gradient tables are given. Give one or the other.")
    protocol = Protocol.named(name)
    changes = {key: per_volume(key, getattr(tables, key), len(protocol)) for key in PER_VOLUME}
    return Protocol(**protocol.to_dict() | {key: value for key, value in changes.items() if value is not None})
