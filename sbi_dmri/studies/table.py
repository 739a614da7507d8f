"""Joining a study's scans with what is known of their subjects. Whoever is left out is named, with the reason."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.io.tables.participants import SESSION, Key, Table, is_missing, name_of, read_participants, typed
from sbi_dmri.studies.design import variables
from sbi_dmri.studies.sources import Source

_SESSION_COLUMNS = (SESSION, "session")  # a formula can name the session by either


@dataclass(frozen=True)
class Joined:
    """`table` has a row for each of `sources`, and the columns that the formula uses."""

    sources: list[Source]
    table: pd.DataFrame
    left_out: dict[str, str]


def session_tables(roots: Sequence[Path], subjects: Collection[str], findings: list[Finding]) -> list[Table]:
    """ROOT/sessions.tsv, and ROOT/sub-X/sub-X_sessions.tsv, which has the last word."""
    shared = [read_participants(path, findings) for root in roots if (path := root / "sessions.tsv").is_file()]
    paths = ((root / f"sub-{x}" / f"sub-{x}_sessions.tsv", x) for root in roots for x in sorted(subjects))
    return shared + [read_participants(path, findings, subject) for path, subject in paths if path.is_file()]


def join(
    sources: Sequence[Source], participants: Table, sessions: Sequence[Table], formula: str, findings: list[Finding]
) -> Joined:
    participants, *sessions = (
        _matched(x, {source.key for source in sources}, findings) for x in (participants, *sessions)
    )
    columns = [name for table in (participants, *sessions) for name in table.columns]
    columns += _SESSION_COLUMNS * any(source.key[1] for source in sources)
    used = variables(formula, list(dict.fromkeys(columns)), participants.source)
    by_session: dict[Key, dict[str, str]] = {}
    for table in sessions:
        for key, facts in table.rows.items():
            by_session.setdefault(key, {}).update(facts)
    scanned = {key for source in sources for key in (source.key, (source.key[0], ""))}
    left_out = {
        name_of(key): "there is no result for it" for key in (*participants.rows, *by_session) if key not in scanned
    }
    kept, rows = [], []
    for source in sources:
        row = participants.rows.get(source.key) or participants.rows.get((source.key[0], ""))
        session = f"ses-{source.key[1]}" if source.key[1] else ""
        cells = {"session": session} | (row or {}) | by_session.get(source.key, {}) | {SESSION: session}
        if why := source.trouble or _reason(source, row is not None, cells, used, participants.source):
            left_out[source.name] = why
        else:
            kept.append(source)
            rows.append(cells)
    if not kept:
        name = sources[0].name
        raise InputError(f"None of the {len(sources)} scans can be used. {name} is left out because {left_out[name]}.")
    values = {
        name: typed(name, {source.name: row[name] for source, row in zip(kept, rows, strict=True)}, participants.source)
        for name in used
    }
    return Joined(kept, pd.DataFrame(values, index=range(len(kept))), left_out)


def _reason(source: Source, is_listed: bool, cells: Mapping[str, str], used: Sequence[str], table: str) -> str | None:
    if source.regions is None:
        return (
            "it has no region posteriors. To get them, run its `fit` or `cohort` again with this release, with "
            "--labels ATLAS and --overwrite, and with a model that has no fascicles"
        )
    if not is_listed:
        return f"it is not listed in {table}"
    missing = [name for name in used if is_missing(cells.get(name, ""))]
    return f"its {' and '.join(missing)} is n/a" if missing else None


def _matched(table: Table, scanned: set[Key], findings: list[Finding]) -> Table:
    """A spreadsheet turns 007 into 7. That is undone where only one subject or session can be meant."""
    rows, changed = {}, []
    subjects = {subject for subject, _ in scanned}
    for written, row in table.rows.items():
        subject = _padded(written[0], subjects)
        key = subject, written[1] and _padded(written[1], {session for who, session in scanned if who == subject})
        if key in rows:
            raise InputError(f"{table.source}: {name_of(key)} is listed twice. Keep one row.")
        rows[key] = row
        changed += [f"{name_of(written)} as {name_of(key)}"] * (key != written)
    if changed:
        message = f"{table.source} has lost the leading zeros of identifiers. It was read with {listed(changed)}."
        findings.append(note("identifiers_padded", message, {"read": changed}))
    return replace(table, rows=rows)


def _padded(label: str, known: set[str]) -> str:
    if label in known or not label.isdecimal():
        return label
    meant = [other for other in known if other.isdecimal() and int(other) == int(label)]
    return meant[0] if len(meant) == 1 else label
