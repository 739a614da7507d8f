"""What a study has to tell: who is missing, what else goes with a term, and what the protocol cannot decide."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.studies.effects import Effects
from sbi_dmri.studies.explanations import NONE, SEVERAL
from sbi_dmri.studies.scans import ScanRegions, stacked
from sbi_dmri.studies.sources import Source

_LEVEL, _SNR_CHANGE = 0.01, 0.1  # a term goes with SNR if it does at this level, and by this share over its range
_RIVAL, _WORTHWHILE = 0.1, 1.5  # the probability of a second explanation that matters; a shell's least gain
_SETTINGS = {
    "model_options": "the options of their model",
    "free_water_diffusivity": "their free-water diffusivity",
    "ideal_tissue": "whether --ideal-tissue was given",
    "denoised": "whether they were denoised",
}
_SHAPES = {1: "linear", -0.5: "planar", 0: "spherical"}


def scan_findings(sources: Sequence[Source], left_out: Mapping[str, str], protocols: np.ndarray) -> list[Finding]:
    findings = []
    if left_out:
        reasons = listed([f"{name} ({why})" for name, why in left_out.items()])
        findings.append(Finding("left_out", f"{len(left_out)} left out: {reasons}.", {"left_out": dict(left_out)}))
    for key, value in sources[0].settings.items():
        if others := [source.name for source in sources if _comparable(source.settings[key]) != _comparable(value)]:
            message = (
                f"{listed(others)} and {sources[0].name} differ in {_SETTINGS.get(key, f'their {key}')}, which can "
                "bias a comparison. Fit all the scans with the same options."
            )
            findings.append(Finding("settings_differ", message, {"setting": key, "scans": others}))
    counts = np.bincount(protocols)
    if len(counts) > 1:
        message = f"The scans have {len(counts)} protocols. Where it can, each term compares scans of one protocol."
        if alone := [source.name for source, index in zip(sources, protocols, strict=True) if counts[index] == 1]:
            message += f" To such a comparison, a scan with a protocol of its own adds nothing: {listed(alone)}."
        findings.append(note("several_protocols", message, {"scans": counts.tolist(), "alone": alone}))
    return findings


def confounds(
    design: pd.DataFrame, sources: Sequence[Source], protocols: np.ndarray, across: set[str]
) -> list[Finding]:
    """The terms that go with the SNR, with repairs, or with the protocol."""
    log_snr = np.log([source.snr or np.nan for source in sources])
    repaired, known, findings = np.array([bool(x.repairs) for x in sources]), np.isfinite(log_snr), []
    for term in design.columns[1:]:
        column = design[term].to_numpy()
        partners = {x for other in design.columns if term in other.split(":") for x in other.split(":")} - {term}
        for partner in sorted(partners.intersection(design.columns)):
            if design[partner].nunique() > 2 and not design[partner].min() <= 0 <= design[partner].max():
                message = (
                    f"With this interaction, {term} is the effect where {partner} is 0, which no subject has. Write "
                    f"center({partner}) in the formula, for the effect at its mean."
                )
                findings.append(Finding("term_extrapolated", message, {"term": term, "covariate": partner}))
        if _goes_with(column[known], log_snr[known]):
            factor = float(np.exp(stats.linregress(column[known], log_snr[known]).slope * np.ptp(column)))
            if abs(np.log(factor)) > _SNR_CHANGE:
                message = (
                    f"{term} goes with the SNR: scans at its highest value have {factor:.2f} times the SNR of those "
                    "at its lowest. The noise is allowed for, but not its cause, such as motion."
                )
                findings.append(Finding("term_follows_snr", message, {"term": term, "factor": factor}))
        if _goes_with(column, repaired):
            message = f"{term} goes with whether a scan was repaired. What the repairs leave may pass for its effect."
            findings.append(Finding("term_follows_repairs", message, {"term": term}))
        if term in across or any(_goes_with(column, protocols == index) for index in np.unique(protocols)[:8]):
            outcome = "It is estimated within protocols, from fewer comparisons."
            if term in across:
                outcome = (
                    "It is estimated across protocols, so its intervals hold each one's whole error, and are wide."
                )
            figures = {"term": term, "across_protocols": term in across}
            findings.append(Finding("term_follows_protocol", f"{term} goes with the protocol. {outcome}", figures))
    return findings


def region_findings(
    effects: Effects, scans: Sequence[ScanRegions], sources: Sequence[Source], names: Mapping[int, str]
) -> list[Finding]:
    named = list(zip((source.name for source in sources), scans, strict=True))
    absent = {names[k]: who for k in names if (who := [name for name, scan in named if k not in scan.places])}
    misfit = {names[k]: who for k in names if (who := [n for n, x in named if k in x.places and x.misfit[x.places[k]]])}
    untested, findings = {names[label]: why for label, why in effects.untested.items()}, []
    if absent:
        where = listed([f"{region} ({listed(who)})" for region, who in absent.items()])
        message = f"Some scans have no posterior for a region, and are left out of its test: {where}."
        findings.append(Finding("regions_missing", message, {"scans": absent}))
    if untested:
        where = listed([f"{region} ({why})" for region, why in untested.items()])
        findings.append(Finding("regions_untested", f"Too few scans have these regions: {where}.", {"why": untested}))
    if misfit:
        where = listed([f"{region} ({len(who)} scans)" for region, who in misfit.items()])
        message = (
            f"The model cannot explain {where}. They are kept, but a change there may get the wrong parameter's name."
        )
        findings.append(Finding("regions_misfit", message, {"scans": misfit}))
    return findings


def undecided(
    effects: Effects,
    scans: Sequence[ScanRegions],
    settings: Mapping[str, Any],
    names: Mapping[int, str],
    parameters: Sequence[str],
) -> list[Finding]:
    """One for each pair of parameters that rival each other somewhere. `scans` are those of the commonest protocol."""
    rivals: dict[tuple[int, int], list[tuple[int, str]]] = {}
    for label, by_term in effects.effects.items():
        for term, effect in by_term.items():
            singles = sorted((x for x in effect.explanations if x not in (NONE, SEVERAL)), key=effect.explanations.get)  # type: ignore[arg-type]
            if effects.changed[label, term] and len(singles) > 1 and effect.explanations[singles[-2]] >= _RIVAL:
                first, second = sorted(map(int, singles[-2:]))
                rivals.setdefault((first, second), []).append((label, term))
    findings = []
    for indices, places in rivals.items():
        pair, label = (parameters[indices[0]], parameters[indices[1]]), places[0][0]
        where = listed([f"{names[label]} ({term})" for label, term in places])
        advice, shell = "More subjects or a richer protocol would help.", None
        if having := [scan for scan in scans if label in scan.places]:
            tissue = dict(zip(parameters, stacked(having, label, "means").mean(0).tolist(), strict=True))
            shell = _shell(settings, having[0].statistics, tissue, pair)
        if shell and shell["gain"] < _WORTHWHILE:
            advice = "No further shell would help much, but more subjects would."
        elif shell:
            timing = f" and Δ = {shell['big_delta']:g} ms" if shell["big_delta"] else ""
            advice = (
                f"A {_SHAPES[shell['bshape']]} shell at b = {shell['b']:.0f} s/mm²{timing} would tell them apart best; "
                "`sbi-dmri design` scores a protocol that has it."
            )
        message = f"These data cannot tell a change in {pair[0]} from one in {pair[1]}, in {where}. {advice}"
        findings.append(
            Finding("explanations_undecided", message, {"parameters": pair, "where": places, "shell": shell})
        )
    return findings


def _shell(
    settings: Mapping[str, Any], statistics: np.ndarray, tissue: Mapping[str, float], pair: tuple[str, str]
) -> dict[str, Any] | None:
    """None for a user's own model, whose code a study does not run."""
    from sbi_dmri.simulators.catalogue import built_in
    from sbi_dmri.studies.telling_shell import protocol_of_shells, telling_shell

    shells = statistics[statistics[:, 0] == 0, 1:]
    prior = {name: [x["low"], x["high"]] if "low" in x else x["value"] for name, x in settings["prior"].items()}
    try:
        kind = built_in(settings["model"])
        model = kind(protocol_of_shells(shells), prior, settings["free_water_diffusivity"], settings["model_options"])
        return vars(telling_shell(model, shells, tissue, pair))
    except InputError:
        return None


def _comparable(setting: Any) -> Any:
    """The prior of C_s follows each scan's timing."""
    return {name: x for name, x in setting.items() if name != "C_s"} if isinstance(setting, dict) else setting


def _goes_with(column: np.ndarray, measure: np.ndarray) -> bool:
    measure = measure.astype(float)
    if len(column) < 4 or np.ptp(column) == 0 or np.ptp(measure) < 1e-6:
        return False
    return bool(stats.pearsonr(column, measure).pvalue < _LEVEL)
