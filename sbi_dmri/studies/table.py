"""Joining a study's scans with what is known of their subjects. Whoever is left out is named, with the reason."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import pandas as pd

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.io.tables.participants import PARTICIPANT, SESSION, Key, Table, is_missing, name_of, read_participants
from sbi_dmri.studies.columns import column_values
from sbi_dmri.studies.formula import resolved
from sbi_dmri.studies.sources import Source

_SESSION_COLUMNS = (SESSION, "session")  # a formula can name the session by either


@dataclass(frozen=True)
class Joined:
    """`table` has a row for each of `sources`, and the columns that the `formula` uses, spelt as it spells them."""

    sources: list[Source]
    table: pd.DataFrame
    left_out: dict[str, str]
    formula: str


def session_tables(roots: Sequence[Path], subjects: Collection[str], findings: list[Finding]) -> list[Table]:
    """ROOT/sessions.tsv, and ROOT/sub-X/sub-X_sessions.tsv, which has the last word."""
    shared = [root / "sessions.tsv" for root in roots]
    tables = [read_participants(path, findings) for path in shared if path.is_file()]
    for root, subject in product(roots, sorted(subjects)):
        path = root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        if path.is_file():
            tables.append(read_participants(path, findings, subject))
    return tables


def join(
    sources: Sequence[Source], participants: Table, sessions: Sequence[Table], formula: str, findings: list[Finding]
) -> Joined:
    """A cell in one of the tables of `sessions` overrides that of `participants`."""
    scanned = {source.key for source in sources}
    participants = _with_leading_zeros(participants, scanned, findings)
    sessions = [_with_leading_zeros(table, scanned, findings) for table in sessions]
    tables = [participants, *sessions]
    formula, named = resolved(formula, _columns(tables, scanned), participants.source)
    used = [column for column in named if column != PARTICIPANT]
    by_session = _merged_rows(sessions)

    with_results = scanned | {(subject, "") for subject, _ in scanned}
    left_out = {
        name_of(key): "there is no result for it"
        for key in (*participants.rows, *by_session)
        if key not in with_results
    }
    kept = []
    rows = []
    for source in sources:
        subject, session = source.key
        row = participants.rows.get(source.key) or participants.rows.get((subject, ""))
        session_name = f"ses-{session}" if session else ""
        # A table's own column "session" overrides the scan's name, but its identifier of the session does not.
        cells = {"session": session_name} | (row or {}) | by_session.get(source.key, {}) | {SESSION: session_name}
        if why := source.trouble or _reason(source, row is not None, cells, used, participants.source):
            left_out[source.name] = why
        else:
            kept.append(source)
            rows.append(cells)
    if not kept:
        name = sources[0].name
        raise InputError(f"None of the {len(sources)} scans can be used. {name} is left out because {left_out[name]}.")
    values = {}
    for column in used:
        by_scan = {source.name: row[column] for source, row in zip(kept, rows, strict=True)}
        levels = list(dict.fromkeys(level for table in tables for level in table.levels.get(column, [])))
        origin = next((table.source for table in tables if column in table.columns), participants.source)
        values[column] = column_values(column, by_scan, levels, origin, findings)
    return Joined(kept, pd.DataFrame(values, index=range(len(kept))), left_out, formula)


def _columns(tables: Sequence[Table], scanned: set[Key]) -> list[str]:
    """Those that a formula may name."""
    columns = [PARTICIPANT, *(name for table in tables for name in table.columns)]
    if any(session for _, session in scanned):
        columns += _SESSION_COLUMNS
    return list(dict.fromkeys(columns))


def _merged_rows(tables: Sequence[Table]) -> dict[Key, dict[str, str]]:
    """A later table overrides an earlier one."""
    merged: dict[Key, dict[str, str]] = {}
    for table in tables:
        for key, cells in table.rows.items():
            merged.setdefault(key, {}).update(cells)
    return merged


def _reason(source: Source, is_listed: bool, cells: Mapping[str, str], used: Sequence[str], table: str) -> str | None:
    """Why a scan is left out, if it is."""
    if source.regions is None:
        return (
            "it has no region posteriors. To get them, run its `fit` or `cohort` again with this release, with "
            "--labels ATLAS and --overwrite, and with a model that has no fascicles"
        )
    if not is_listed:
        return f"it is not listed in {table}"
    missing = [name for name in used if is_missing(cells.get(name, ""))]
    return f"its {' and '.join(missing)} is n/a" if missing else None


def _with_leading_zeros(table: Table, scanned: set[Key], findings: list[Finding]) -> Table:
    """A spreadsheet turns 007 into 7. That is undone where only one subject or session can be meant."""
    rows, changed = {}, []
    subjects = {subject for subject, _ in scanned}
    for written, row in table.rows.items():
        subject = _padded(written[0], subjects)
        sessions = {session for who, session in scanned if who == subject} if written[1] else set()
        key = subject, _padded(written[1], sessions)
        if key in rows:
            raise InputError(f"{table.source}: {name_of(key)} is listed twice. Keep one row.")
        rows[key] = row
        if key != written:
            changed.append(f"{name_of(written)} as {name_of(key)}")
    if changed:
        message = f"{table.source} has lost the leading zeros of identifiers. It was read with {listed(changed)}."
        findings.append(note("identifiers_padded", message, {"read": changed}))
    return replace(table, rows=rows)


def _padded(label: str, known: set[str]) -> str:
    if label in known or not label.isdecimal():
        return label
    meant = [other for other in known if other.isdecimal() and int(other) == int(label)]
    return meant[0] if len(meant) == 1 else label
