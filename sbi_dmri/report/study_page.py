"""What goes into a study's report.html."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sbi_dmri._version import __version__
from sbi_dmri.errors import InputError
from sbi_dmri.io.images.opening import read_all
from sbi_dmri.plots.effects import painted, subjects
from sbi_dmri.report.page import render
from sbi_dmri.results.study import Study
from sbi_dmri.studies.explanations import ARTEFACT

# These keep the page small; the tables hold everything. All are judgement.
_MOST_PICTURED = 12  # terms
_MOST_ROWS = 200  # of each of a term's tables
_MOST_PANELS = 8  # of the scans' own values, for a term with significant effects
_PANELS_WITHOUT_EFFECT = 2  # and for one without

_REFERENCES = (
    "Bell and McCaffrey 2002. Bias reduction in standard errors for linear regression with multi-stage samples. "
    "Survey Methodology 28:169.",
    "Benjamini and Hochberg 1995. Controlling the false discovery rate. J R Stat Soc B 57:289.",
    "Gagnon-Bartsch and Speed 2012. Using control genes to correct for unwanted variation in microarray data. "
    "Biostatistics 13:539.",
    "Rafipoor et al. 2022. Identifying microstructural changes in diffusion MRI; how to circumvent parameter "
    "degeneracy. NeuroImage 260:119452.",
    "Stephens 2017. False discovery rates: a new deal. Biostatistics 18:275.",
)


def write_report(path: Path, study: Study, record: dict[str, Any], atlas_file: Path | None) -> None:
    """The effects are painted on one scan's atlas."""
    atlas = _atlas(atlas_file) if atlas_file else None
    terms = []
    for index, (term, effects) in enumerate(study.effects.groupby("term", sort=False)):
        significant = effects[effects["significant"] == 1]
        section = {
            "name": term,
            "significant": significant.head(_MOST_ROWS).to_dict("records"),
            "count": len(significant),
            "changes": _changes(study.changes[study.changes["term"] == term]),
            "changed": study.changes.query("term == @term and changed == 1")["label"].nunique(),
            "forest": None,
            "subjects": None,
            "painted": None,
        }
        if index < _MOST_PICTURED and effects["effect"].notna().any():
            section["forest"] = study.figure(str(term))
            section["subjects"] = subjects(str(term), _panels(study, effects))
            if atlas is not None and np.isin(atlas[0], significant["label"]).any():
                section["painted"] = painted(effects, *atlas)
        terms.append(section)
    page = render(
        "study.html",
        record=record,
        terms=terms,
        factors={
            name: rows[rows["changed"] == 1].head(_MOST_ROWS).to_dict("records")
            for name, rows in study.factors.groupby("factor", sort=False)
        },
        ridge=_ridge(record),
        regions=study.effects["label"].nunique(),
        notes=[finding.message for finding in study.findings if finding.severity == "note"],
        methods=_methods(record),
        references=_REFERENCES,
    )
    path.write_text(page, encoding="utf-8", errors="backslashreplace")


def _atlas(file: Path) -> tuple[np.ndarray, np.ndarray | None] | None:
    """Its labels and affine."""
    try:
        labels, grid = read_all(file, np.float64)
    except InputError:  # a picture must not cost the tables
        return None
    return labels.reshape(grid.shape), grid.known_affine


def _changes(changes: pd.DataFrame) -> list[dict[str, Any]]:
    """The regions that changed, and then those whose likeliest explanation is an artefact."""
    likeliest = changes.loc[changes.groupby("label")["probability"].idxmax()]
    is_shown = (likeliest["changed"] == 1) | (likeliest["explanation"] == ARTEFACT)
    rows = []
    for label in likeliest[is_shown].sort_values("changed", ascending=False, kind="stable")["label"]:
        group = changes[changes["label"] == label]
        shares = dict(zip(group["explanation"], group["probability"], strict=True))
        rows.append(group.iloc[0].to_dict() | {"shares": shares})
    return rows[:_MOST_ROWS]


def _panels(study: Study, effects: pd.DataFrame) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The scans' own values, for the significant effects, or else for the clearest few."""
    significant = effects[effects["significant"] == 1]
    shown, count = (significant, _MOST_PANELS) if len(significant) else (effects, _PANELS_WITHOUT_EFFECT)
    clearest = shown.loc[(shown["p_positive"] - 0.5).abs().nlargest(count).index]
    panels = []
    for row in clearest.dropna(subset="effect").itertuples():
        values = study.values[(study.values["label"] == row.label) & (study.values["parameter"] == row.parameter)]
        column = study.design.loc[values["scan"].astype(str), row.term].to_numpy()
        title = f"{row.parameter}: {str(row.region)[:26]}"
        if not row.significant:
            title += "\n(not significant)"
        panels.append((title, column, values["region_mean"].to_numpy()))
    return panels


def _ridge(record: dict[str, Any]) -> str:
    """The assumption that an interval's width rests on, along a ridge."""
    widths = [f"{name} {width:.2g} {record['units'][name]}".rstrip() for name, width in record["ridge_widths"].items()]
    return (
        "Where the scans cannot tell parameters apart, the width of an interval rests on the assumption that they "
        f"change independently, with these standard deviations or more: {', '.join(widths)}. That is between two "
        "groups, or over two standard deviations of a covariate."
    )


def _methods(record: dict[str, Any]) -> str:
    codes = {finding["code"] for finding in record["findings"]}
    special = ""
    if "within_subjects" in codes:
        special += "Terms of time were estimated within subjects. "
    if any(finding["figures"].get("across_protocols") for finding in record["findings"]):
        special += (
            "A term that could not be told from the protocol was estimated from the regions' posteriors, with their "
            "whole uncertainty. "
        )
    return (
        f"Regional effects on the parameters of the model {record['model']} were estimated with sbi-dmri "
        f"{__version__}, from {len(record['scans'])} scans of {record['subjects']} subjects, with the design "
        f"{record['formula']}. "
        "Each region's mean rotational invariants, corrected for noise, were regressed on the design, with an "
        "intercept for each protocol and errors that are robust to unequal variances and clustered by subject "
        f"(Bell and McCaffrey 2002). {special}Artefacts that go with a term (the gain of each shell, the noise floor, "
        "blur, immobile water, and the spread within regions) were inferred from all regions together, and allowed for "
        "(compare Gagnon-Bartsch and Speed 2012). A change in the invariants was turned into one in the parameters "
        "through the model's derivatives, averaged over the region's posterior (compare Rafipoor et al. 2022). "
        f"Intervals are 90% credible intervals, with all parameters free to change. {_ridge(record)} "
        "For each term, regions that changed were found by a test of their invariants, at a false discovery rate of "
        f"{record['fdr']:g} (Benjamini and Hochberg 1995). Those of their parameters whose interval excluded zero were "
        "called significant, as long as the mean posterior probability of a false report stayed below that rate "
        "(Stephens 2017)."
    )
