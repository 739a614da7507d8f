"""What belongs to the whole derivative dataset: its description, one table, and the page that shows outliers."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri._version import __version__
from sbi_dmri.cohort.session import FAILED, Cohort, Outcome, finished
from sbi_dmri.errors import InputError
from sbi_dmri.io.bids import dataset as bids
from sbi_dmri.io.output.atomic import STAGING, replacing
from sbi_dmri.io.output.folder import write_json

OUTLIER, FEWEST = 3.5, 5  # robust standard deviations from the median; scans
_DESCRIPTION, _NAME = "dataset_description.json", "sbi-dmri"
_IGNORED = ("run.json", "*.html", "*regions.tsv", "*regions.npz", "*_dwimap.*", "logs/")


def prepare(cohort: Cohort, model: str) -> None:
    """Claim the output folder, unless it holds something else."""
    out, described = cohort.out, cohort.out / _DESCRIPTION
    if out.is_file() or (
        out.is_dir() and any(not path.name.startswith((STAGING, ".bidsignore")) for path in out.iterdir())
    ):
        try:
            made_by = json.loads(described.read_text(encoding="utf-8"))["GeneratedBy"][0]
        except (OSError, ValueError, LookupError, TypeError):
            made_by = {}
        if not isinstance(made_by, dict) or made_by.get("Name") != _NAME:
            raise InputError(f"{out} holds something that `cohort` did not write. Choose another OUT_DIR.")
        if made_by.get("Model") not in (None, model) and not cohort.overwrite:
            raise InputError(f"{out} holds maps of {made_by['Model']}. Choose another OUT_DIR, or add --overwrite.")
    description: dict[str, Any] = {
        "Name": "Posterior maps of microstructure",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
    }
    generator = {"Name": _NAME, "Version": __version__, "Model": model}
    description |= {"DatasetLinks": {bids.SOURCE: cohort.root.as_uri()}}
    with replacing(described) as file:
        write_json(file, description | {"GeneratedBy": [generator], "SourceDatasets": [{"URL": cohort.root.as_uri()}]})
    if not (out / ".bidsignore").exists():
        with replacing(out / ".bidsignore") as file:
            file.write_text("\n".join(_IGNORED) + "\n")


def summarise(cohort: Cohort, outcomes: Sequence[Outcome]) -> list[str]:
    """Of every session that has a result, whichever run made it. Returns those left out, whose last attempt failed."""
    from sbi_dmri.plots.group import strips
    from sbi_dmri.report.page import render

    logs = sorted((cohort.out / "logs").glob("sub-*.txt"))
    failures = {path.stem: path.read_text(encoding="utf-8", errors="replace").partition("\n")[0] for path in logs}
    failures |= {outcome.session.name: outcome.message for outcome in outcomes if outcome.state == FAILED}
    scans = []
    for session in bids.sessions(cohort.out):
        if session.name not in failures and (record := finished(cohort.out / session.folder)):
            for stem, scan in record["scans"].items():
                report = session.folder / f"{scan['prefix']}_report.html"
                link = report.as_posix() if report.name in record["files"] else None
                scans.append(scan | {"name": stem, "session": session, "link": link, "settings": record["settings"]})
    with replacing(cohort.out / "regions.tsv") as file:
        _write_table(file, cohort.out, scans)
    measures = {key: _measure(scans, key) for key in dict.fromkeys(key for scan in scans for key in scan["figures"])}
    scores = {key: robust_scores(values) for key, values in measures.items()}
    for index, scan in enumerate(scans):
        scan.setdefault("repairs", [])  # which the first release did not record
        scan["outlying"] = [key for key, score in scores.items() if abs(score[index]) > OUTLIER]
    for key, label in (("shells", "protocol"), ("posterior", "posterior"), ("settings", "options")):
        usual = Counter(str(scan[key]) for scan in scans).most_common(1)
        for scan in scans:
            scan.setdefault("differs", []).extend([label] * (str(scan[key]) != usual[0][0]))
    figure = strips(measures, scores, [scan["name"] for scan in scans], OUTLIER) if scans else None
    page = render("group.html", scans=scans, failures=failures, measures=list(measures), figure=figure, fewest=FEWEST)
    with replacing(cohort.out / "group.html") as file:
        file.write_text(page, encoding="utf-8", errors="backslashreplace")
    return sorted(failures)


def robust_scores(values: np.ndarray) -> np.ndarray:
    """Distances from the median, in standard deviations as the median absolute deviation gives them.

    That is taken as at least 2% of the median, and 0.002, so that nothing stands out of a very uniform group by a hair.
    """
    if np.isfinite(values).sum() < FEWEST:
        return np.zeros(len(values))
    median = np.nanmedian(values)
    return np.nan_to_num(values - median) / max(
        1.4826 * np.nanmedian(np.abs(values - median)), 0.02 * abs(median), 0.002
    )


def _measure(scans: Sequence[Mapping[str, Any]], key: str) -> np.ndarray:
    return np.array([scan["figures"].get(key) for scan in scans], float)


def _write_table(path: Path, out: Path, scans: Sequence[Mapping[str, Any]]) -> None:
    """Sessions that an earlier release fitted lack the last columns."""
    tables = [out / scan["session"].folder / f"{scan['prefix']}_regions.tsv" for scan in scans]
    with path.open("w", encoding="utf-8", newline="") as table:
        widest = max(map(_heading, tables), key=len, default="")
        table.write(f"participant_id\tsession_id\tscan\tmodel\t{widest}\n" * bool(scans))
        for scan, source in zip(scans, tables, strict=True):
            session, (heading, *rows) = scan["session"], source.read_text("utf-8").split("\n")[:-1]
            missing = "\tn/a" * (widest.count("\t") - heading.count("\t"))
            labels = f"sub-{session.subject}\t{f'ses-{session.session}' if session.session else 'n/a'}\t{scan['name']}"
            table.writelines(f"{labels}\t{scan['model']}\t{row}{missing}\n" for row in rows)


def _heading(table: Path) -> str:
    with table.open(encoding="utf-8") as file:
        return file.readline().rstrip("\n")
