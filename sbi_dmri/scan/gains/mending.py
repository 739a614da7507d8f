"""Mending a gain that changes within an echo time: fields and steps between series, and drift."""

from dataclasses import replace

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault, note, sentences
from sbi_dmri.scan.fluid import is_fluid_by_contrast
from sbi_dmri.scan.gains.course import LEAST_CHANGE, Step
from sbi_dmri.scan.gains.echoes import noise_level
from sbi_dmri.scan.gains.false_steps import LIKE_A_DROPOUT, checked_course
from sbi_dmri.scan.gains.fields import FieldGains, find_fields
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.outliers import without_local_dropouts
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Correction, VolumeGains
from sbi_dmri.scan.smooth_fields import positions

FEWEST_VOXELS = 20
MOST_VOLUMES = 1500  # at one echo time; the cost grows as their cube


def mend_gains(scan: Scan, settings: Settings) -> Scan:
    """Dropouts in a run of volumes look like a step, so whatever is found is sought again without them."""
    rows = scan.sample()
    mended = _mend(scan, settings, rows, scan.signal[rows])
    if (
        sentences(mended.findings) != sentences(scan.findings)
        and (sample := without_local_dropouts(scan, rows)) is not None
    ):
        return _mend(scan, settings, rows, sample)
    return mended


def _mend(scan: Scan, settings: Settings, rows: np.ndarray, sample: np.ndarray) -> Scan:
    protocol = scan.protocol
    for correction in scan.withheld:  # the gains between files have been warned of already
        correction.apply(sample, rows)
    tissue = _tissue(sample, protocol)
    rows, sample = rows[tissue], sample[tissue]
    corrections: list[Correction] = []
    gains, findings, unchecked = np.ones(len(protocol)), [], []
    for echo in protocol.echoes:
        if protocol.is_b0[echo].all():
            continue
        if not protocol.is_b0[echo].any():
            unchecked.append("At an echo time without b = 0, the gain was not checked for steps and drift.")
            continue
        if len(rows) < FEWEST_VOXELS or not 4 <= len(echo) <= MOST_VOLUMES:
            limits = f"{FEWEST_VOXELS} voxels or more, and 4 to {MOST_VOLUMES} volumes at an echo time"
            unchecked.append(f"The gain was not checked for steps and drift, which takes {limits}.")
            continue
        echo = np.sort(echo)
        part, signal = protocol.take(echo), sample[:, echo]
        files = {int(np.searchsorted(echo, run.volumes.min())) for run in scan.image.runs if len(run.volumes)}
        files, known = files - {0, len(echo)}, set[int]()
        fields = [] if is_table(scan.mask.shape) else find_fields(signal, positions(scan.mask, rows), part, files)
        for series, field in fields:
            # Its mean is left to the steps, which are told from drift.
            log_gains = field(positions(scan.mask, np.arange(len(scan.signal))))
            factors = np.exp(log_gains - log_gains[rows].mean()).astype(np.float32)
            signal[:, series] /= factors[rows, None]
            corrections.append(FieldGains(echo[series], factors))
            findings.append(_field_finding(echo[series], np.exp(log_gains[rows]), settings.repair))
            known |= {series.start, series.stop} - {len(echo)}
        course, rejected = checked_course(signal, part, files, known)
        doubtful = [step for step in course.steps if _may_be_dropout(step, signal, part)]
        rejected += [(step, step.witness) for step in doubtful if step.witness is not None]
        findings += [_doubt(step, dark, echo) for step, dark in rejected]
        course = replace(course, steps=tuple(step for step in course.steps if step not in doubtful))
        if fields or np.ptp(course.log_gains) >= LEAST_CHANGE:
            gains[echo] = np.exp(course.log_gains)
            reported = [step for step in course.steps if step.volume not in known or abs(step.size) >= LEAST_CHANGE]
            findings += [_step_finding(step, echo, settings.repair) for step in reported]
            if course.drift.any():
                findings.append(_drift_finding(course.drift, course.drift_error, echo, settings.repair))
        if np.ptp(np.flatnonzero(part.is_b0)) < part.is_b0.sum():
            unchecked.append(
                "The b = 0 volumes are not spread through the scan, so they cannot show drift or a change of gain. "
                "The shells were searched instead, but a step between two of them, a field or a drift may go unseen."
            )
    if settings.relaxation and _may_differ_by_echo(findings, protocol):
        message = (
            "The gain changed during the scan. That is mended within each echo time alone, so the echo times may be "
            "left on different scales, which would make the T2s and fractions wrong. If you can, correct it from "
            "b = 0 volumes of one echo time that are spread through the scan."
        )
        findings.append(Finding("echo_scale", message, {"witness": "course"}))
    findings += [note("gains_unchecked", message) for message in unchecked[:1]]
    corrections += [VolumeGains(gains)] if (gains != 1).any() else []
    if not (settings.repair and corrections):
        return scan.having(*findings, withheld=(*scan.withheld, *corrections))
    return scan.corrected(*corrections).having(*findings)


def _may_differ_by_echo(findings: list[Finding], protocol: Protocol) -> bool:
    """Echo times that take turns share a drift; those that follow one another do not."""
    codes = {finding.code for finding in findings}
    in_turns = all(np.ptp(echo) > 0.75 * len(protocol) for echo in protocol.echoes)
    return bool(codes & {"gain_step", "gain_field"}) or ("drift" in codes and not in_turns)


def _tissue(sample: np.ndarray, protocol: Protocol) -> np.ndarray:
    """The voxels that are neither air, which does not drift, nor fluid, which pulsates."""
    s0, weighted = (
        sample[:, volumes].mean(1, dtype=float) for volumes in (protocol.reference_groups[0], ~protocol.is_b0)
    )
    bright = s0 >= 0.5 * np.minimum(s0, np.percentile(s0, 98)).mean()
    return bright & ~is_fluid_by_contrast(weighted / s0, among=bright)


def _may_be_dropout(step: Step, signal: np.ndarray, protocol: Protocol) -> bool:
    """A large step that rests on one dark b = 0 needs the noise to have changed with it."""
    if step.witness is None or abs(step.size) < LIKE_A_DROPOUT or (step.witness >= step.volume) == (step.size > 0):
        return False
    sides = np.split(np.arange(len(protocol)), [step.volume])
    before, after = (noise_level(signal, protocol, side) if protocol.is_b0[side].any() else None for side in sides)
    return not (before and after and np.log(after[0] / before[0]) / step.size > 0.5)


def _doubt(step: Step, dark: int, echo: np.ndarray) -> Finding:
    volume, gain = int(echo[step.volume]), float(np.exp(step.size))
    message = (
        f"The gain may change by a factor of {gain:.2f} at volume {volume} (counted from 0), but only a dark volume "
        f"or a few say so, and the noise does not. Nothing was rescaled. Look at volume {echo[dark]}."
    )
    return Finding("gain_step", message, {"volume": volume, "gain": gain})


def _step_finding(step: Step, echo: np.ndarray, repair: bool) -> Finding:
    volume, gain, rivals = int(echo[step.volume]), float(np.exp(step.size)), echo[list(step.rivals)].tolist()
    seen = f"The gain changes by a factor of {gain:.3f} at volume {volume} (counted from 0), as when series are merged."
    if rivals:
        places = f"volume {rivals[0]}" if len(rivals) == 1 else f"others from {rivals[0]} to {rivals[-1]}"
        seen += (
            f" That is the likeliest place, but the signal would allow {places}: to settle it, give a file a series."
        )
    figures = {"volume": volume, "gain": gain, "error": gain * step.error, "other_places": rivals}
    return fault("gain_step", seen, "The volumes from there on were divided by that factor.", figures, repair)


def _drift_finding(drift: np.ndarray, error: float, echo: np.ndarray, repair: bool) -> Finding:
    low, high = int(drift.argmin()), int(drift.argmax())
    start, end = sorted((low, high))
    change = float(np.expm1(drift[end] - drift[start]))
    seen = (
        f"The signal drifts {'up' if change > 0 else 'down'} by {abs(change):.1%} from volume {echo[start]} "
        f"to volume {echo[end]} (counted from 0)."
    )
    figures = {"change": change, "error": error, "volumes": echo[[start, end]].tolist()}
    return fault("drift", seen, "Each volume was divided by the fitted drift.", figures, repair)


def _field_finding(volumes: np.ndarray, ratios: np.ndarray, repair: bool) -> Finding:
    low, high = np.percentile(ratios, [1, 99]).tolist()
    seen = (
        f"The gain of volumes {volumes[0]} to {volumes[-1]} (counted from 0) runs smoothly across the image, "
        f"from {low:.2f} to {high:.2f} times that of the first series."
    )
    figures = {"volumes": volumes[[0, -1]].tolist(), "lowest": low, "highest": high}
    return fault("gain_field", seen, "They were divided by that field.", figures, repair)
