"""Mending a gain that changes within an echo time: fields and steps between series, and drift."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault, note, sentences
from sbi_dmri.scan.fluid import is_fluid_by_contrast
from sbi_dmri.scan.gains.change_points import Step
from sbi_dmri.scan.gains.course import LEAST_CHANGE
from sbi_dmri.scan.gains.false_steps import DoubtfulStep, checked_course
from sbi_dmri.scan.gains.fields import FieldGains, find_fields
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.outliers import without_local_dropouts
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Correction, VolumeGains
from sbi_dmri.scan.smooth_fields import positions

# All judgement.
_FEWEST_VOXELS = 20
_FEWEST_VOLUMES = 4  # at one echo time
_MOST_VOLUMES = 1500  # at one echo time; the cost grows as their cube
_LEAST_BRIGHTNESS = 0.5  # of the mean S₀; darker voxels are taken for air
_BRIGHTEST = 98  # the percentile at which S₀ is capped for that mean
_INTERLEAVED = 0.75  # of the scan; echo times that all span more are acquired in turns

_BUNCHED_REFERENCES = (
    "The b = 0 volumes are not spread through the scan, so they cannot show drift or a change of gain. "
    "The shells were searched instead, but a step between two of them, a field or a drift may go unseen."
)


@dataclass(frozen=True, eq=False)
class _EchoGains:
    """What was found at one echo time. `gains` is [its volumes]."""

    fields: list[FieldGains]
    gains: np.ndarray
    findings: list[Finding]


def mend_gains(scan: Scan, settings: Settings) -> Scan:
    """Dropouts in consecutive volumes look like a step, so whatever is found is sought again without them."""
    rows = scan.sample()
    mended = _mend(scan, settings, rows, scan.signal[rows])
    if sentences(mended.findings) == sentences(scan.findings):
        return mended
    sample = without_local_dropouts(scan, rows)
    return mended if sample is None else _mend(scan, settings, rows, sample)


def _mend(scan: Scan, settings: Settings, rows: np.ndarray, sample: np.ndarray) -> Scan:
    """Going by `sample`, the signal of `rows`."""
    protocol = scan.protocol
    for correction in scan.withheld:  # the gains between files have been warned of already
        correction.apply(sample, rows)
    tissue = _is_tissue(sample, protocol)
    rows, sample = rows[tissue], sample[tissue]

    corrections: list[Correction] = []
    findings: list[Finding] = []
    unchecked: list[str] = []
    gains = np.ones(len(protocol))
    for echo in map(np.sort, protocol.echoes):
        is_b0 = protocol.is_b0[echo]
        if is_b0.all():
            continue
        if obstacle := _obstacle(is_b0, len(rows)):
            unchecked.append(obstacle)
            continue
        found = _examine_echo(scan, echo, rows, sample[:, echo], settings.repair)
        corrections += found.fields
        gains[echo] = found.gains
        findings += found.findings
        if np.ptp(np.flatnonzero(is_b0)) < is_b0.sum():
            unchecked.append(_BUNCHED_REFERENCES)

    if settings.relaxation and _may_differ_by_echo(findings, protocol):
        findings.append(_echo_scale_finding())
    if unchecked:
        findings.append(note("gains_unchecked", unchecked[0]))
    if (gains != 1).any():
        corrections.append(VolumeGains(gains))
    if settings.repair and corrections:
        return scan.corrected(*corrections).having(*findings)
    return scan.having(*findings, withheld=(*scan.withheld, *corrections))


def _is_tissue(sample: np.ndarray, protocol: Protocol) -> np.ndarray:
    """The voxels that are neither air, which does not drift, nor fluid, which pulsates."""
    s0 = sample[:, protocol.reference_groups[0]].mean(1, dtype=float)
    weighted = sample[:, ~protocol.is_b0].mean(1, dtype=float)
    bright = s0 >= _LEAST_BRIGHTNESS * np.minimum(s0, np.percentile(s0, _BRIGHTEST)).mean()
    return bright & ~is_fluid_by_contrast(weighted / s0, among=bright)


def _obstacle(is_b0: np.ndarray, n_voxels: int) -> str | None:
    """Why an echo time cannot be checked, if it cannot."""
    if not is_b0.any():
        return "At an echo time without b = 0, the gain was not checked for steps and drift."
    if n_voxels < _FEWEST_VOXELS or not _FEWEST_VOLUMES <= len(is_b0) <= _MOST_VOLUMES:
        limits = f"{_FEWEST_VOXELS} voxels or more, and {_FEWEST_VOLUMES} to {_MOST_VOLUMES} volumes at an echo time"
        return f"The gain was not checked for steps and drift, which takes {limits}."
    return None


def _examine_echo(scan: Scan, echo: np.ndarray, rows: np.ndarray, signal: np.ndarray, repair: bool) -> _EchoGains:
    """Fields first, which are divided out of `signal` [rows, the volumes of `echo`], and then steps and drift."""
    protocol = scan.protocol.take(echo)
    first_volumes = [run.volumes.min() for run in scan.image.runs if len(run.volumes)]
    files = set(np.searchsorted(echo, first_volumes).tolist()) - {0, len(echo)}

    fields, findings = [], []
    known: set[int] = set()
    found = [] if is_table(scan.mask.shape) else find_fields(signal, positions(scan.mask, rows), protocol, files)
    for series, field in found:
        log_gains = field(positions(scan.mask, np.arange(len(scan.signal))))
        # The field's mean is left to a step at its known start, so that it is told from drift.
        factors = np.exp(log_gains - log_gains[rows].mean()).astype(np.float32)
        signal[:, series] /= factors[rows, None]
        fields.append(FieldGains(echo[series], factors))
        findings.append(_field_finding(echo[series], np.exp(log_gains[rows]), repair))
        known |= {series.start, series.stop} - {len(echo)}

    course, doubts = checked_course(signal, protocol, files, known)
    findings += [_doubt_finding(doubt, echo) for doubt in doubts]
    if not fields and np.ptp(course.log_gains) < LEAST_CHANGE:
        return _EchoGains([], np.ones(len(echo)), findings)
    reported = [step for step in course.steps if step.volume not in known or abs(step.size) >= LEAST_CHANGE]
    findings += [_step_finding(step, echo, repair) for step in reported]
    if course.drift.any():
        findings.append(_drift_finding(course.drift, course.drift_error, echo, repair))
    return _EchoGains(fields, np.exp(course.log_gains), findings)


def _may_differ_by_echo(findings: list[Finding], protocol: Protocol) -> bool:
    """Echo times that take turns share a drift; those that follow one another do not."""
    codes = {finding.code for finding in findings}
    in_turns = all(np.ptp(echo) > _INTERLEAVED * len(protocol) for echo in protocol.echoes)
    return bool(codes & {"gain_step", "gain_field"}) or ("drift" in codes and not in_turns)


def _echo_scale_finding() -> Finding:
    message = (
        "The gain changed during the scan. That is mended within each echo time alone, so the echo times may be "
        "left on different scales, which would make the T2s and fractions wrong. If you can, correct it from "
        "b = 0 volumes of one echo time that are spread through the scan."
    )
    return Finding("echo_scale", message, {"witness": "course"})


def _doubt_finding(doubt: DoubtfulStep, echo: np.ndarray) -> Finding:
    volume = int(echo[doubt.step.volume])
    gain = float(np.exp(doubt.step.size))
    message = (
        f"The gain may change by a factor of {gain:.2f} at volume {volume} (counted from 0), but only a dark volume "
        f"or a few say so, and the noise does not. Nothing was rescaled. Look at volume {echo[doubt.dark_volume]}."
    )
    return Finding("gain_step", message, {"volume": volume, "gain": gain})


def _step_finding(step: Step, echo: np.ndarray, repair: bool) -> Finding:
    volume = int(echo[step.volume])
    gain = float(np.exp(step.size))
    rivals = echo[list(step.rivals)].tolist()
    seen = f"The gain changes by a factor of {gain:.3f} at volume {volume} (counted from 0), as when series are merged."
    if rivals:
        places = f"volume {rivals[0]}" if len(rivals) == 1 else f"others from {rivals[0]} to {rivals[-1]}"
        seen += (
            f" That is the likeliest place, but the signal would allow {places}: to settle it, give a file a series."
        )
    figures = {"volume": volume, "gain": gain, "error": gain * step.error, "other_places": rivals}
    return fault("gain_step", seen, "The volumes from there on were divided by that factor.", figures, repair)


def _drift_finding(drift: np.ndarray, error: float, echo: np.ndarray, repair: bool) -> Finding:
    start, end = sorted((int(drift.argmin()), int(drift.argmax())))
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
