"""From the region posteriors of many scans to what differs between their subjects."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, recorded
from sbi_dmri.io.output.folder import check_output, output_folder, versions
from sbi_dmri.io.tables.participants import Table, label_of, name_of, read_participants, table_of
from sbi_dmri.io.tables.writing import write_rows
from sbi_dmri.results.study import Study
from sbi_dmri.studies.design import design_matrix
from sbi_dmri.studies.effects import estimate
from sbi_dmri.studies.findings import study_findings, with_reasons
from sbi_dmri.studies.sources import Loaded, Source, find_scans, key_in, load
from sbi_dmri.studies.table import Joined, join, session_tables

if TYPE_CHECKING:
    from sbi_dmri.results.result import Result

PathLike = str | os.PathLike[str]


def study(
    results: "PathLike | Sequence[PathLike] | Mapping[str, Result]",
    participants: PathLike | pd.DataFrame | Mapping[str, Sequence[Any]],
    formula: str,
    *,
    fdr: float = 0.05,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Study:
    """The effect of each term of `formula` on each region and parameter, and which parameter explains it.

    Args:
        results: the output of `cohort --labels`; folders of `fit --labels`, or one that holds them; or results of
            `fit(labels=…)`, under identifiers such as "sub-01" or "sub-01_ses-2".
        participants: participants.tsv, or such a table. Its sidecar and any sessions.tsv of its dataset are read too.
        formula: terms of that table's columns, such as "group + age + sex".
        fdr: the false discovery rate, among all regions and parameters of a term.
        out: a folder for the tables and the report.
    """
    if not 0 < fdr < 1:
        raise InputError(f"The false discovery rate is {fdr:g}. Give a share between 0 and 1, such as 0.05.")
    if out is not None:
        check_output(Path(out), overwrite, "study")
    findings: list[Finding] = []
    table, roots = _participants(participants, findings)
    folders = []
    if isinstance(results, Mapping):
        sources = [_in_memory(identifier, result) for identifier, result in results.items()]
    else:
        folders = [Path(results)] if isinstance(results, str | os.PathLike) else list(map(Path, results))
        sources = find_scans(folders, {subject for subject, _ in table.rows})
    if not sources:
        raise InputError("There are no results. Give those of each subject.")
    keys = [source.key for source in sources]
    sessions = session_tables(roots, {subject for subject, session in keys if session}, findings)
    joined = join(sources, table, sessions, formula, findings)
    _check_one_model(joined.sources)
    design = _design(joined, table.source, findings)

    loaded = load(joined.sources)
    findings += loaded.findings
    subjects = np.array([source.subject for source in joined.sources])
    effects = estimate(loaded.scans, loaded.protocols, subjects, design, loaded.prior_deviations, fdr)
    findings += study_findings(loaded, joined.left_out, design, effects)
    units = {name: joined.sources[0].settings["units"][name] for name in loaded.parameters}
    outcome = Study(effects, loaded.names, units, design, _values(loaded), joined.left_out, announce(findings))
    if out is not None:
        inputs = {"results": [str(folder.absolute()) for folder in folders], "participants": table.source}
        _write(Path(out), overwrite, outcome, joined.sources, {"formula": formula, "fdr": fdr, "inputs": inputs})
    return outcome


def _check_one_model(sources: Sequence[Source]) -> None:
    model = sources[0].settings["model"]
    for source in sources:
        if source.settings["model"] != model:
            raise InputError(
                f"{source.name} was fitted with {source.settings['model']}, but {sources[0].name} with {model}. "
                "Give the results of one model."
            )


def _design(joined: Joined, table_name: str, findings: list[Finding]) -> pd.DataFrame:
    """With the scans' names as its index. A refusal says who was left out, since that may be its cause."""
    try:
        design = design_matrix(joined.formula, joined.table, [source.subject for source in joined.sources], findings)
    except InputError as error:
        left_out = f" Left out: {with_reasons(joined.left_out)}." if joined.left_out else ""
        raise InputError(f"{table_name}: {error}{left_out}") from error
    return design.set_axis([source.name for source in joined.sources])


def _participants(participants: Any, findings: list[Finding]) -> tuple[Table, list[Path]]:
    """The table, and the BIDS folder that it lies in if it is a file."""
    if isinstance(participants, str | os.PathLike):
        return read_participants(Path(participants), findings), [Path(participants).parent]
    frame = pd.DataFrame(participants)
    frame = frame.reset_index() if frame.index.name == "participant_id" else frame
    cells = frame.astype(object).where(frame.notna(), "").map(str).to_numpy().tolist()
    return table_of("the table of participants", list(map(str, frame.columns)), cells), []


def _in_memory(identifier: str, result: "Result") -> Source:
    from sbi_dmri.results.result import Result
    from sbi_dmri.results.stored_regions import region_file

    key = key_in(str(identifier)) or (label_of(str(identifier), "sub"), "")
    if not isinstance(result, Result) or result._inner.regions is None:
        raise InputError(f"The result of {identifier} has no regions. Give one from `fit(…, labels=…)`.")
    return Source.of(key, name_of(key), result.record, region_file(result._inner), None)


def _values(loaded: Loaded) -> pd.DataFrame:
    """`Study.values`. It can have a million rows, so it is built by column, and its names are categorical."""
    scans, parameters = loaded.scans, loaded.parameters
    labels = np.concatenate([list(scan.places) for scan in scans]).repeat(len(parameters))
    index = np.repeat(np.arange(len(scans)), [scan.means.size for scan in scans])
    columns = {
        "scan": pd.Categorical.from_codes(index, [source.name for source in loaded.sources]),
        "label": labels,
        "region": pd.Series(labels).map(loaded.names).astype("category"),
        "parameter": pd.Categorical.from_codes(np.arange(len(labels)) % len(parameters), parameters),
        "region_mean": np.concatenate([scan.means.ravel() for scan in scans]),
        "region_std": np.concatenate([np.sqrt(scan.covariances.diagonal(0, 1, 2)).ravel() for scan in scans]),
    }
    return pd.DataFrame(columns)


def _write(out: Path, overwrite: bool, outcome: Study, sources: Sequence[Source], request: dict[str, Any]) -> None:
    from sbi_dmri.report.study_page import write_report

    first = sources[0]
    record = {
        **recorded(outcome.findings),
        **request,
        "model": first.settings["model"],
        "units": first.settings["units"],
        "terms": list(outcome.design.columns[1:]),
        "scans": list(outcome.design.index),
        "subjects": len({source.subject for source in sources}),
        "left_out": outcome.left_out,
        "ridge_widths": outcome.ridge_widths,
        "versions": versions(),
    }
    with output_folder(out, overwrite, "study", record) as folder:
        for name, table in (("effects", outcome.effects), ("changes", outcome.changes), ("factors", outcome.factors)):
            write_rows(folder / f"{name}.tsv", table.to_dict("records"), list(table.columns))
        write_report(folder / "report.html", outcome, record, first.atlas)
