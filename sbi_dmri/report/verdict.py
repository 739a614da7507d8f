"""The report's first lines: how far to trust the maps where the model applies, and what to do next."""

import math
from dataclasses import dataclass

import numpy as np

from sbi_dmri.diagnostics.maps import MUCH_MISFIT
from sbi_dmri.findings import listed
from sbi_dmri.report.next_shell import next_shell
from sbi_dmri.report.readings import EVERYWHERE, Reading, Readings, TissueClass
from sbi_dmri.report.tissue import FLUID, TISSUE
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.simulators.model import Model

# All are judgement.
SOME_MISFIT = 0.05  # of the voxels; with more, the user is told to leave them out
MOST_MISFIT = 0.5  # of the voxels; with more, the maps are not to be trusted
_SMALLEST_SLICE = 100  # voxels; a smaller one is not judged
_NEIGHBOURS = 3  # slices on each side, with which one is compared
_EXCESS = 0.25  # of a slice's voxels: how many more misfits than its neighbours make it odd
_WORTHWHILE = 0.85  # a shell is named if it would leave at most this share of some interval

_SHAPES = {1.0: "an ordinary shell", -0.5: "a shell of planar encoding", 0.0: "a shell of spherical encoding"}
_QUOTE_REGIONS = "Quote the regions' means in the table below, rather than single voxels or averages of a map."
_GIVE_LABELS = (
    "For the mean of a region, fit again with `--labels ATLAS`. Its voxels together say more than each alone, "
    "whereas an average of a map keeps the lean towards the prior."
)
_LEARN_PRIOR = (
    "For maps that lean less on the usual prior, add `--learn-prior`, which learns one from the scan. The "
    "estimates are then usually closer, but their intervals need not be narrower."
)


@dataclass(frozen=True)
class Verdict:
    """In `steps`, commands stand between backticks."""

    tone: str
    headline: str
    detail: str
    steps: list[str]


def verdict(fitted: FittedScan, readings: Readings) -> Verdict:
    judged = readings.judged
    place = "these voxels" if judged.name == EVERYWHERE else judged.name
    overall_misfit = fitted.record["misfit"]["share"]
    detail = _how_much_is_explained(fitted, readings, place)
    if judged.misfit > MOST_MISFIT or (overall_misfit > MOST_MISFIT and judged.misfit > MUCH_MISFIT):
        return Verdict("bad", "Do not trust these maps.", detail, _misfit_steps(fitted))
    if judged.misfit > MUCH_MISFIT or overall_misfit > MOST_MISFIT:
        return Verdict("care", "The model fails in many voxels.", detail, _misfit_steps(fitted))

    shown = {p.name: judged.readings[p.name] for p in fitted.model.shown}
    informed, weak, uninformed = (_with_tone(shown, tone) for tone in ("good", "care", "bad"))
    steps = []
    some_misfit = max(judged.misfit, overall_misfit) > SOME_MISFIT
    if some_misfit:
        steps.append("Leave out the voxels where qc/misfit is 1. The viewer below marks them.")
    if weak or uninformed:
        detail = f"{_doubts(weak, uninformed)} {detail}"
        steps += _sharper_steps(fitted, judged, weak + uninformed)
    if fitted.record.get("learned_prior"):
        detail += " The prior was learned from this scan, and what it taught counts as data."

    cautions = _cautions(fitted, some_misfit)
    if not cautions:
        detail += " There are no warnings."
    if informed:
        tone = "care" if cautions or 2 * len(informed) < len(shown) else "good"
        headline = f"In {place}, the data inform {', '.join(informed)}."
    elif weak:
        tone, headline = "care", f"In {place}, the data inform these maps only in part."
    else:
        tone, headline = "bad", f"In {place}, these maps show mainly the prior."
    return Verdict(tone, " ".join([*cautions, headline]), detail, steps)


def _how_much_is_explained(fitted: FittedScan, readings: Readings, place: str) -> str:
    judged, record = readings.judged, fitted.record
    text = f"The model explains {1 - record['misfit']['share']:.0%} of the {record['voxels']['fitted']:,} voxels fitted"
    text += "." if judged.share == 1 else f", and {1 - judged.misfit:.0%} of those in {place}."
    if readings.lacking:
        is_unsorted = judged.name == TISSUE and all(each.name == FLUID for each in readings.others)
        why = "these gradient directions cannot pick out" if is_unsorted else "was hardly seen"
        text += f" It is made for {readings.lacking}, which {why}, so it is judged in {place}."
    return text


def _with_tone(readings: dict[str, Reading], tone: str) -> list[str]:
    return [name for name, reading in readings.items() if reading.tone == tone]


def _doubts(weak: list[str], uninformed: list[str]) -> str:
    clauses = {"take care with": weak, "the prior dominates": uninformed}
    text = "; ".join(f"{words} {', '.join(names)}" for words, names in clauses.items() if names)
    return f"{text[0].upper()}{text[1:]}."


def _cautions(fitted: FittedScan, some_misfit: bool) -> list[str]:
    """The sentences that come before the headline."""
    cautions = []
    if slices := _odd_slices(fitted):
        noun = "slices" if len(slices) > 1 else "slice"
        where = f"{'ijk'[fitted.scan.slice_axis]} = {listed([str(index) for index in slices])}"
        cautions.append(f"Look at the {noun} {where}, where misfit stands out.")
    warnings = [finding for finding in fitted.findings if finding.severity == "warning"]
    if not all(finding.repaired for finding in warnings):
        cautions.append("Read the warnings before using these maps.")
    elif warnings:
        cautions.append("The scan had faults; look at the repairs.")
    elif some_misfit:
        cautions.append("Leave out the voxels flagged in qc/misfit.")
    return cautions


def _odd_slices(fitted: FittedScan) -> list[int]:
    """Those with a much larger share of misfits than their neighbours. One slice hardly moves the scan's share."""
    shape, axis = fitted.status.shape, fitted.scan.slice_axis
    if len(shape) != 3 or min(shape) == 1:
        return []
    slices = fitted.placement.fitted // math.prod(shape[axis + 1 :]) % shape[axis]
    counts = np.bincount(slices)
    large = np.flatnonzero(counts >= _SMALLEST_SLICE)
    shares = np.bincount(slices, fitted.is_misfit)[large] / counts[large]
    usual = [np.median(shares[max(0, i - _NEIGHBOURS) : i + _NEIGHBOURS + 1]) for i in range(len(large))]
    return large[shares - usual > _EXCESS].tolist()


def _misfit_steps(fitted: FittedScan) -> list[str]:
    look = (
        "Look in the viewer below for where the misfit voxels lie. Whole slices point to a fault of the scan, a rim to "
        "the mask, and one tissue to the model; `sbi-dmri compare` tests other models."
    )
    return ["Read the warnings: they name the likely causes.", look] if fitted.warnings else [look]


def _sharper_steps(fitted: FittedScan, judged: TissueClass, doubtful: list[str]) -> list[str]:
    """Only what this model allows, and what the user has not done already."""
    steps = []
    if not fitted.model.has_fascicles:
        steps.append(_GIVE_LABELS if fitted.regions is None else _QUOTE_REGIONS)
        if "learned_prior" not in fitted.record:
            steps.append(_LEARN_PRIOR)
    return [*steps, _future_scan(fitted.model, judged, doubtful)]


def _future_scan(model: Model, judged: TissueClass, doubtful: list[str]) -> str:
    command = "`sbi-dmri design`, whose `--help` says how to give it protocols"
    median_tissue = {name: reading.median for name, reading in judged.readings.items()}
    shell = next_shell(model, median_tissue, judged.snr, doubtful)
    if shell is None:
        return f"For a future scan, score other protocols with {command}."
    helped = [name for name in sorted(shell.widths, key=shell.widths.__getitem__) if shell.widths[name] <= _WORTHWHILE]
    if not helped:
        return f"No one further shell would help much at this SNR. Score whole protocols with {command}."
    timing = f" and Δ = {shell.big_delta:g} ms" if shell.big_delta else ""
    return (
        f"In a future scan, {_SHAPES[shell.bshape]} at b = {shell.b:.0f} s/mm²{timing} would help most, "
        f"above all with {', '.join(helped[:3])}. That is a rough estimate; check it with {command}."
    )
