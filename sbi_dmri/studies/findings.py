"""What a study has to tell: who is missing, and how each term was estimated. It gathers the other findings too."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.studies.associations import association_findings
from sbi_dmri.studies.comparisons import RegionPlan
from sbi_dmri.studies.effects import Effects
from sbi_dmri.studies.influence import influence_findings
from sbi_dmri.studies.repeats import Course
from sbi_dmri.studies.rivals import rival_findings
from sbi_dmri.studies.sources import Loaded, Source

_SESSION = re.compile(r"\bsession(_id)?\b")  # in the name of a term
_SETTINGS = {
    "model_options": "the options of their model",
    "free_water_diffusivity": "their free-water diffusivity",
    "ideal_tissue": "whether --ideal-tissue was given",
    "denoised": "whether they were denoised",
}


def study_findings(
    loaded: Loaded, left_out: Mapping[str, str], design: pd.DataFrame, effects: Effects
) -> Iterator[Finding]:
    """About the scans, then each term, then the regions, and last the explanations."""
    if left_out:
        yield Finding("left_out", f"{len(left_out)} left out: {with_reasons(left_out)}.", {"left_out": dict(left_out)})
    yield from _settings_differ(loaded.sources)
    yield from _several_protocols(loaded)
    for term in design.columns[1:]:
        yield from _term_extrapolated(term, design)
    subjects = np.array([source.subject for source in loaded.sources])
    plans = effects.plans
    yield from _change_over_time(design, subjects, plans, loaded.names)
    yield from influence_findings(loaded, design, subjects, plans)
    yield from association_findings(loaded, design, subjects, plans, effects.confounded)
    yield from _regions_missing(loaded)
    yield from _regions_untested(effects, loaded.names)
    yield from _regions_misfit(loaded)
    yield from rival_findings(effects, loaded)


def with_reasons(reasons: Mapping[str, str]) -> str:
    """The first few names for a message, each with its reason in brackets."""
    return listed([f"{name} ({why})" for name, why in reasons.items()])


def _settings_differ(sources: Sequence[Source]) -> Iterator[Finding]:
    first = sources[0]
    for key, value in first.settings.items():
        if others := [source.name for source in sources if _comparable(source.settings[key]) != _comparable(value)]:
            message = (
                f"{listed(others)} and {first.name} differ in {_SETTINGS.get(key, f'their {key}')}, which can "
                "bias a comparison. Fit all the scans with the same options."
            )
            yield Finding("settings_differ", message, {"setting": key, "scans": others})


def _comparable(setting: Any) -> Any:
    """Without the prior of C_s, which follows each scan's timing."""
    return {name: x for name, x in setting.items() if name != "C_s"} if isinstance(setting, dict) else setting


def _several_protocols(loaded: Loaded) -> Iterator[Finding]:
    counts = np.bincount(loaded.protocols)
    if len(counts) > 1:
        message = f"The scans have {len(counts)} protocols. Where it can, each term compares scans of one protocol."
        alone = [source.name for source in compress(loaded.sources, counts[loaded.protocols] == 1)]
        if alone:
            message += f" To such a comparison, a scan with a protocol of its own adds nothing: {listed(alone)}."
        yield note("several_protocols", message, {"scans": counts.tolist(), "alone": alone})


def _term_extrapolated(term: str, design: pd.DataFrame) -> Iterator[Finding]:
    """A term that interacts with a covariate is the effect where that is 0."""
    interactions = [column.split(":") for column in design.columns]
    partners = {factor for factors in interactions if term in factors for factor in factors} - {term}
    for partner in sorted(partners.intersection(design.columns)):
        values = design[partner]
        if values.nunique() > 2 and not values.min() <= 0 <= values.max():
            message = (
                f"With this interaction, {term} is the effect where {partner} is 0, which no subject has. Write "
                f"center({partner}) in the formula, for the effect at its mean."
            )
            yield Finding("term_extrapolated", message, {"term": term, "covariate": partner})


def _change_over_time(
    design: pd.DataFrame, subjects: np.ndarray, plans: Sequence[RegionPlan], names: Mapping[int, str]
) -> Iterator[Finding]:
    """Which terms were estimated within subjects, and which terms of time were not."""
    within = {}
    for index, term in enumerate(design.columns[1:]):
        course = Course.of(design[term].to_numpy(), subjects)
        between = [names[x] for plan in plans if not plan.comparisons[index].within_subjects for x in plan.labels]
        is_anywhere_within = any(plan.comparisons[index].within_subjects for plan in plans)
        if is_anywhere_within:
            within[term] = course.changing
        is_asked_for = _SESSION.search(term) or (course.changing and design.attrs.get("is_paired"))
        if between and (is_anywhere_within or course.is_longitudinal or is_asked_for):
            yield _time_between_subjects(term, course, between if is_anywhere_within else [])
        elif between and course.is_time:
            message = f"{term} changes in only {course.changing} of the subjects, so its effect compares subjects."
            yield note("cross_sectional", message, {"term": term, "subjects": course.changing})
    if within:
        which = with_reasons({term: f"{count} subjects" for term, count in within.items()})
        message = (
            f"Estimated from the change within subjects: {which}. For a slope between subjects, use a column that "
            "holds each one's first value, such as the age at baseline."
        )
        yield note("within_subjects", message, {"subjects": within})


def _time_between_subjects(term: str, course: Course, regions: Sequence[str]) -> Finding:
    """`regions` are those that it concerns, unless it concerns all."""
    if regions:
        cause, remedy = f"too few of them have {listed(regions)} twice", "Check the atlases."
    elif course.is_longitudinal and course.changing > 2:
        cause = "other terms change in step with it"
        remedy = "Keep one term of time, and give the others their values at baseline."
    else:
        cause = (
            f"it changes in only {course.changing} of them" if course.changing else "its sessions have different ones"
        )
        remedy = "Check that each subject keeps one identifier, and do not read it as a change."
    message = (
        f"{term} cannot be estimated within subjects, since {cause}. So differences between subjects may pass for a "
        f"change over time. {remedy}"
    )
    return Finding("time_between_subjects", message, {"term": term, "subjects": course.changing, "regions": regions})


def _regions_missing(loaded: Loaded) -> Iterator[Finding]:
    missing = {}
    for label, region in loaded.names.items():
        if sources := list(compress(loaded.sources, (label not in scan.places for scan in loaded.scans))):
            missing[region] = [source.name for source in sources]
    if missing:
        where = with_reasons({region: listed(scans) for region, scans in missing.items()})
        message = f"Some scans have no posterior for a region, and are left out of its test: {where}."
        yield Finding("regions_missing", message, {"scans": missing})


def _regions_untested(effects: Effects, names: Mapping[int, str]) -> Iterator[Finding]:
    if untested := {names[label]: why for label, why in effects.untested.items()}:
        message = f"Too few scans have these regions: {with_reasons(untested)}."
        yield Finding("regions_untested", message, {"why": untested})


def _regions_misfit(loaded: Loaded) -> Iterator[Finding]:
    misfit = {}
    for label, region in loaded.names.items():
        if sources := list(compress(loaded.sources, (scan.is_misfit(label) for scan in loaded.scans))):
            misfit[region] = [source.name for source in sources]
    if misfit:
        where = with_reasons({region: f"{len(scans)} scans" for region, scans in misfit.items()})
        message = (
            f"The model cannot explain {where}. They are kept, but a change there may get the wrong parameter's name."
        )
        yield Finding("regions_misfit", message, {"scans": misfit})
