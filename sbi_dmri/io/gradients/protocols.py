"""From the schemes of one or several runs to their protocol, and from a protocol back to files."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import TIMINGS, Protocol, reference_volumes
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients import units
from sbi_dmri.io.gradients.frames import ZERO_LENGTH
from sbi_dmri.io.gradients.schemes import Scheme, read_scheme
from sbi_dmri.io.gradients.sources import NO_BVECS, PER_VOLUME, Tables, located
from sbi_dmri.io.gradients.timings import add_timings, per_volume

_SPHERICAL_BELOW = 0.05  # |b-tensor shape|; judgement
_VOLUMES_PER_TRACE = 7  # at least: a trace image is the mean of six directions or more
# How many volumes of one shell, without b-vectors, are taken for directions and not for repeated averages.
_PERHAPS_DIRECTIONS = 6  # the fewest that determine a tensor
_SURELY_DIRECTIONS = 20  # judgement
_MAX_B_MARGIN = 1.02  # judgement: a shell's mean b may be 2% above its nominal value


def choose_protocol(name: str | None, tables: Tables, notes: list[str] | None = None) -> Protocol:
    """A named one, or else that of the `tables`. Their shapes and timings replace those of a named protocol."""
    if name is None:
        return read_protocol(tables, notes)
    if tables.bval or tables.bvec or tables.grad:
        raise InputError(f"Both the protocol {name} and gradient tables are given. Give one or the other.")
    protocol = Protocol.named(name)
    arguments = protocol.to_dict()
    inferred: list[str] = []
    for key in PER_VOLUME:
        if (given := getattr(tables, key)) is not None:
            arguments[key] = per_volume(key, given, len(protocol), inferred)
    log_inferred(inferred, notes)
    return Protocol(**arguments)


def read_protocol(tables: Tables, notes: list[str] | None = None, b0_threshold: float | None = None) -> Protocol:
    """From tables alone. What had to be inferred is logged, and added to `notes`."""
    tables = located(tables)
    scheme = read_scheme(tables)
    complete(scheme, tables, {})
    [trace] = trace_volumes([scheme], b0_threshold)
    if trace.any():
        scheme.note(f"its last {trace.sum()} volume(s) have no direction, and are left out as the scanner's trace")
    log_inferred(scheme.notes, notes)
    return to_protocol([scheme], ~trace, b0_threshold)


def write_protocol(protocol: Protocol, stem: Path) -> None:
    """As the files that `read_protocol` finds beside an image of that stem."""
    tables = {"bval": protocol.bvals} | {name: getattr(protocol, name) for name in TIMINGS}
    if protocol.bvecs is not None:
        tables["bvec"] = (protocol.bvecs * (protocol.bvals > 0)[:, None]).T
    if any(shell.bshape != 1 for shell in protocol.shells):
        tables["bshape"] = protocol.bshape
    for extension, table in tables.items():
        if table is not None:
            np.savetxt(stem.with_suffix(f".{extension}"), np.atleast_2d(table), fmt="%.10g")


def log_inferred(inferred: Sequence[str], notes: list[str] | None = None) -> None:
    """And add them to `notes`, for a record."""
    for sentence in inferred:
        logging.getLogger("sbi_dmri").info(sentence)
    if notes is not None:
        notes.extend(inferred)


def complete(scheme: Scheme, tables: Tables, header: Mapping[str, Any], is_attenuated: bool = True) -> None:
    """Convert `scheme` to our units, and add the shapes and timings of `tables` and of an image's `header`."""
    if not np.isfinite(scheme.bvals).all() or (scheme.bvals < 0).any():
        raise InputError(f"{scheme.source}: some b-values are negative or not numbers. Correct them.")
    units.convert(scheme, is_attenuated)
    add_timings(scheme, tables, header)


def trace_volumes(schemes: Sequence[Scheme], b0_threshold: float | None) -> list[np.ndarray]:
    """Those at the end of each run that are weighted but have no direction: the scanner's averages of its shells."""
    bvals = np.concatenate([scheme.bvals for scheme in schemes])
    all_have_te = all("te" in scheme.per_volume for scheme in schemes)
    te = np.concatenate([scheme.per_volume["te"] for scheme in schemes]) if all_have_te else None
    try:
        is_b0 = reference_volumes(bvals, te, b0_threshold)
    except InputError as error:
        raise InputError(f"{_sources(schemes)}: {error}") from error
    weighted_by_run = np.split(~is_b0, np.cumsum([len(scheme.bvals) for scheme in schemes])[:-1])
    return [_trace_of_run(scheme, weighted) for scheme, weighted in zip(schemes, weighted_by_run, strict=True)]


def _trace_of_run(scheme: Scheme, weighted: np.ndarray) -> np.ndarray:
    no_volumes = np.zeros(len(scheme.bvals), bool)
    if scheme.bvecs is None:
        return no_volumes
    undirected = weighted & ~(np.linalg.norm(scheme.bvecs, axis=1) > ZERO_LENGTH)  # or NaN
    spherical = weighted & (np.abs(scheme.per_volume.get("bshape", 1)) < _SPHERICAL_BELOW)
    # As a b-matrix, a trace image is the one volume that looks spherical. Several are true spherical encodings.
    trace = undirected | spherical if spherical.sum() == 1 else undirected & ~spherical
    count = int(trace.sum())
    are_few = 0 < count <= len(trace) / _VOLUMES_PER_TRACE
    are_last = trace[-count:].all()
    are_one_per_shell = len(np.unique(scheme.bvals[trace])) == count
    return trace if are_few and are_last and are_one_per_shell else no_volumes


def to_protocol(schemes: Sequence[Scheme], kept: np.ndarray, b0_threshold: float | None) -> Protocol:
    """The `kept` volumes of `complete` runs, as one acquisition."""
    by_run = [
        {"bvals": scheme.bvals, "bvecs": scheme.bvecs, "bshape": np.ones(len(scheme.bvals))} | scheme.per_volume
        for scheme in schemes
    ]
    joined: dict[str, Any] = {}
    for name in ("bvals", "bvecs", *PER_VOLUME):
        parts: list[Any] = [run.get(name) for run in by_run]
        lacking = [scheme for scheme, part in zip(schemes, parts, strict=True) if part is None]
        if not lacking:
            joined[name] = np.concatenate(parts)[kept]
        elif len(lacking) < len(schemes):
            raise InputError(f"{lacking[0].source}: this run has no {name}, but others do. Give it for all.")
    try:
        return Protocol(**joined, b0_threshold=b0_threshold)
    except InputError as error:
        raise InputError(f"{_sources(schemes)}: {error}") from error


def _sources(schemes: Sequence[Scheme]) -> str:
    return "; ".join(dict.fromkeys(scheme.source for scheme in schemes))


def volumes_up_to(protocol: Protocol, max_b: float | None) -> np.ndarray:
    """Which volumes are b = 0, or in a shell that reaches no higher than `max_b`, give or take its jitter."""
    used = protocol.is_b0.copy()
    for shell in protocol.shells:
        used[shell.volumes] = max_b is None or shell.bval <= _MAX_B_MARGIN * max_b
    if not used[~protocol.is_b0].any():
        raise InputError(f"There is no shell up to b = {max_b:g} s/mm². Raise --max-b.")
    return used


def missing_bvecs(protocol: Protocol, image: Path) -> list[Finding]:
    """Dozens of averages of one shell are too rare to be assumed. Spherical encodings need no direction."""
    shells = [shell for shell in protocol.shells if abs(shell.bshape) > _SPHERICAL_BELOW]
    if protocol.bvecs is not None or not shells:
        return []
    largest = max(shells, key=len)
    if len(largest) < _PERHAPS_DIRECTIONS:
        return []
    seen = f"{image}: {len(largest)} volumes have b = {largest.bval:.0f}, and there are no b-vectors"
    if len(largest) >= _SURELY_DIRECTIONS:
        raise InputError(
            f"{seen}, so most likely the .bvec is missing. Give --bvec. If they are direction averages after all, give "
            f"--bvec {NO_BVECS}, and their timings if those differ; if spherical encodings, --bshape 0."
        )
    message = (
        f"{seen}. They are taken as direction averages, which --bvec {NO_BVECS} confirms; if the .bvec is missing, "
        "give it as --bvec."
    )
    return [Finding("bvecs_missing", message, {"volumes": len(largest)})]
