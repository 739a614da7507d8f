"""The report's first lines: how far to trust the maps where the model applies, and what to do next."""

import math
from dataclasses import dataclass

import numpy as np

from sbi_dmri.diagnostics.maps import MUCH_MISFIT
from sbi_dmri.findings import listed
from sbi_dmri.report.next_shell import next_shell
from sbi_dmri.report.readings import EVERYWHERE, Readings, TissueClass
from sbi_dmri.report.tissue import TISSUE
from sbi_dmri.results.result import Result

SOME_MISFIT, MOST_MISFIT = 0.05, 0.5  # of the voxels
_SHAPES = {1.0: "an ordinary shell", -0.5: "a shell of planar encoding", 0.0: "a shell of spherical encoding"}
_NEIGHBOURS, _EXCESS, _SMALLEST_SLICE = 3, 0.25, 100  # slices on each side; a share of misfits; voxels
_WORTHWHILE = 0.85  # a shell is named if it would leave at most this share of some interval


@dataclass(frozen=True)
class Verdict:
    """In `steps`, commands stand between backticks."""

    tone: str
    headline: str
    detail: str
    steps: list[str]


def verdict(result: Result, readings: Readings) -> Verdict:
    judged, overall = readings.judged, result.record["misfit"]["share"]
    place = "these voxels" if judged.name == EVERYWHERE else judged.name
    detail = f"The model explains {1 - overall:.0%} of the {result.record['voxels']['fitted']:,} voxels fitted"
    detail += "." if judged.share == 1 else f", and {1 - judged.misfit:.0%} of those in {place}."
    if readings.lacking:
        merged = judged.name == TISSUE and all(each.name == "fluid" for each in readings.others)
        why = "these gradient directions cannot pick out" if merged else "was hardly seen"
        detail += f" It is made for {readings.lacking}, which {why}, so it is judged in {place}."
    if judged.misfit > MOST_MISFIT or (overall > MOST_MISFIT and judged.misfit > MUCH_MISFIT):
        return Verdict("bad", "Do not trust these maps.", detail, _misfit_steps(result))
    if judged.misfit > MUCH_MISFIT or overall > MOST_MISFIT:
        return Verdict("care", "The model fails in many voxels.", detail, _misfit_steps(result))

    shown = {p.name: judged.readings[p.name] for p in result._posterior.model.shown}
    good, weak, empty = ([name for name, x in shown.items() if x.tone == tone] for tone in ("good", "care", "bad"))
    groups = (("take care with", weak), ("the prior dominates", empty))
    if doubts := "; ".join(f"{words} {', '.join(names)}" for words, names in groups if names):
        detail = f"{doubts[0].upper()}{doubts[1:]}. {detail}"
    if result.record.get("learned_prior"):
        detail += " The prior was learned from this scan, and what it taught counts as data."
    steps = _sharper_steps(result, judged, weak + empty) if doubts else []
    if some_misfit := max(judged.misfit, overall) > SOME_MISFIT:
        steps.insert(0, "Leave out the voxels where qc/misfit is 1. The viewer below marks them.")

    caution = _caution(result, some_misfit)
    if slices := _odd_slices(result):
        where = f"{'ijk'[result._scan.slice_axis]} = {listed([str(index) for index in slices])}"
        caution = f"Look at the slice{'s' * (len(slices) > 1)} {where}, where misfit stands out. {caution}"
    if good:
        tone = "care" if caution or 2 * len(good) < len(shown) else "good"
        headline = f"In {place}, the data inform {', '.join(good)}."
    elif weak:
        tone, headline = "care", f"In {place}, the data inform these maps only in part."
    else:
        tone, headline = "bad", f"In {place}, these maps show mainly the prior."
    if caution:
        return Verdict(tone, f"{caution.strip()} {headline}", detail, steps)
    return Verdict(tone, headline, f"{detail} There are no warnings.", steps)


def _caution(result: Result, some_misfit: bool) -> str:
    if alarms := [finding for finding in result.findings if finding.severity == "warning"]:
        mended = all(finding.repaired for finding in alarms)
        return "The scan had faults; look at the repairs." if mended else "Read the warnings before using these maps."
    return "Leave out the voxels flagged in qc/misfit." if some_misfit else ""


def _odd_slices(result: Result) -> list[int]:
    """Those with a much larger share of misfits than their neighbours. One slice hardly moves the scan's share."""
    shape, axis = result.status.shape, result._scan.slice_axis
    if len(shape) != 3 or min(shape) == 1:
        return []
    slices = result._placement.fitted // math.prod(shape[axis + 1 :]) % shape[axis]
    counts = np.bincount(slices)
    large = np.flatnonzero(counts >= _SMALLEST_SLICE)
    shares = np.bincount(slices, result._scores > 1)[large] / counts[large]
    usual = [np.median(shares[max(0, i - _NEIGHBOURS) : i + _NEIGHBOURS + 1]) for i in range(len(large))]
    return large[shares - usual > _EXCESS].tolist()


def _misfit_steps(result: Result) -> list[str]:
    look = "Look in the viewer below for where the misfit voxels lie. Whole slices point to a fault of the scan"
    steps = [f"{look}, a rim to the mask, and one tissue to the model; `sbi-dmri compare` tests other models."]
    return ["Read the warnings: they name the likely causes."] * bool(result.warnings) + steps


def _sharper_steps(result: Result, judged: TissueClass, doubtful: list[str]) -> list[str]:
    """Only what this model allows, and what the user has not done already."""
    model, steps = result._posterior.model, []
    if result._regions is not None and not model.has_fascicles:
        steps.append("Quote the regions' means in the table below, rather than single voxels or averages of a map.")
    elif not model.has_fascicles:
        steps.append(
            "For the mean of a region, fit again with `--labels ATLAS`. Its voxels together say more than each alone, "
            "whereas an average of a map keeps the lean towards the prior."
        )
    if not model.has_fascicles and "learned_prior" not in result.record:
        steps.append(
            "For maps that lean less on the usual prior, add `--learn-prior`, which learns one from the scan. The "
            "estimates are then usually closer, but their intervals need not be narrower."
        )
    command = "`sbi-dmri design`, whose `--help` says how to give it protocols"
    shell = next_shell(model, {name: x.median for name, x in judged.readings.items()}, judged.snr, doubtful)
    if shell is None:
        return [*steps, f"For a future scan, score other protocols with {command}."]
    helped = [name for name in sorted(shell.widths, key=shell.widths.__getitem__) if shell.widths[name] <= _WORTHWHILE]
    if not helped:
        return [*steps, f"No one further shell would help much at this SNR. Score whole protocols with {command}."]
    timing = f" and Δ = {shell.big_delta:g} ms" if shell.big_delta else ""
    advice = (
        f"In a future scan, {_SHAPES[shell.bshape]} at b = {shell.b:.0f} s/mm²{timing} would help most, "
        f"above all with {', '.join(helped[:3])}. That is a rough estimate; check it with {command}."
    )
    return [*steps, advice]
