"""The summary of all sessions: one table of regions, and the page that shows outliers."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.cohort.session import FAILED, Outcome, finished
from sbi_dmri.io import bids
from sbi_dmri.io.output.atomic import replacing

_OUTLIER_SCORE = 3.5  # robust standard deviations from the median; judgement
_FEWEST_SCANS = 5  # for any to be called an outlier; judgement
_DEVIATIONS_PER_MAD = 1.4826  # 1 / Φ⁻¹(3/4), for normal data
# Floors on the deviation, so that nothing stands out of a very uniform group by a hair.
_LEAST_RELATIVE_DEVIATION = 0.02  # of the median; judgement
_LEAST_DEVIATION = 0.002  # in the measure's own unit; judgement

Scan = dict[str, Any]  # its entry in its session's record, and what the page needs besides


def summarise(out: Path, outcomes: Sequence[Outcome]) -> list[str]:
    """Of every session that has a result, whichever run made it. Returns those left out, whose last attempt failed."""
    failures = _failures(out, outcomes)
    scans = [scan for session in bids.sessions(out) if session.name not in failures for scan in _scans(out, session)]
    with replacing(out / "regions.tsv") as file:
        _write_table(file, out, scans)
    page = _page(scans, failures)
    with replacing(out / "group.html") as file:
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    return sorted(failures)


def _failures(out: Path, outcomes: Sequence[Outcome]) -> dict[str, str]:
    """The message of each session that failed, now or earlier. Logs alone would miss those of a full disk."""
    logs = sorted((out / "logs").glob("sub-*.txt"))
    logged = {path.stem: path.read_text(encoding="utf-8", errors="replace").partition("\n")[0] for path in logs}
    return logged | {outcome.session.name: outcome.message for outcome in outcomes if outcome.state == FAILED}


def _scans(out: Path, session: bids.Session) -> list[Scan]:
    record = finished(out / session.folder)
    if record is None:
        return []
    scans = []
    for stem, entry in record["scans"].items():
        report = session.folder / f"{entry['prefix']}_report.html"
        link = report.as_posix() if report.name in record["files"] else None
        entry.setdefault("repairs", [])  # which the first release did not record
        scans.append(entry | {"name": stem, "session": session, "link": link, "settings": record["settings"]})
    return scans


def _page(scans: list[Scan], failures: dict[str, str]) -> str:
    from sbi_dmri.plots.group import strips
    from sbi_dmri.report.page import render

    names = list(dict.fromkeys(name for scan in scans for name in scan["figures"]))
    measures = {name: np.array([scan["figures"].get(name) for scan in scans], float) for name in names}
    scores = {name: _robust_scores(values) for name, values in measures.items()}
    for index, scan in enumerate(scans):
        scan["outlying"] = [name for name in names if abs(scores[name][index]) > _OUTLIER_SCORE]
        scan["differs"] = []
    for key, label in (("shells", "protocol"), ("posterior", "posterior"), ("settings", "options")):
        for scan in _unlike_most(scans, key):
            scan["differs"].append(label)
    figure = strips(measures, scores, [scan["name"] for scan in scans], _OUTLIER_SCORE) if scans else None
    return render("group.html", scans=scans, failures=failures, measures=names, figure=figure, fewest=_FEWEST_SCANS)


def _unlike_most(scans: list[Scan], key: str) -> list[Scan]:
    counts = Counter(str(scan[key]) for scan in scans)
    usual = max(counts, key=counts.__getitem__, default=None)
    return [scan for scan in scans if str(scan[key]) != usual]


def _robust_scores(values: np.ndarray) -> np.ndarray:
    """Modified z-scores, (x − median) / (1.4826 MAD), of [scans]; 0 where a value is missing."""
    if np.isfinite(values).sum() < _FEWEST_SCANS:
        return np.zeros(len(values))
    median = np.nanmedian(values)
    deviation = _DEVIATIONS_PER_MAD * np.nanmedian(np.abs(values - median))
    return np.nan_to_num(values - median) / max(deviation, _LEAST_RELATIVE_DEVIATION * abs(median), _LEAST_DEVIATION)


def _write_table(path: Path, out: Path, scans: list[Scan]) -> None:
    """The scans' tables, one below the other. Those that an earlier release wrote lack the last columns."""
    sources = [out / scan["session"].folder / f"{scan['prefix']}_regions.tsv" for scan in scans]
    widest = max(map(_heading, sources), key=len, default="")
    with path.open("w", encoding="utf-8", newline="") as table:
        if scans:
            table.write(f"participant_id\tsession_id\tscan\tmodel\t{widest}\n")
        for scan, source in zip(scans, sources, strict=True):
            session = scan["session"]
            session_id = f"ses-{session.session}" if session.session else "n/a"
            labels = f"sub-{session.subject}\t{session_id}\t{scan['name']}\t{scan['model']}"
            heading, *rows = source.read_text("utf-8").split("\n")[:-1]
            missing = "\tn/a" * (widest.count("\t") - heading.count("\t"))
            table.writelines(f"{labels}\t{row}{missing}\n" for row in rows)


def _heading(table: Path) -> str:
    with table.open(encoding="utf-8") as file:
        return file.readline().rstrip("\n")
