"""Bringing the files of one acquisition to one scale, by their b = 0 volumes."""

from collections.abc import Iterable

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.series import Series, mean_images
from sbi_dmri.scan.signal import VolumeGains
from sbi_dmri.scan.smooth_fields import VOXELS_PER_TERM, polynomials, positions, robust_fit

CONTRAST_LIMIT = 0.08  # how much the ratio of two runs may differ between dark tissue and bright
_FEWEST_VOXELS = 50
_ALONG_FIBRES = 2.5  # µm²/ms
_NEGLIGIBLE = 0.02  # in ln gain
_DROPPED_OUT = 0.85  # of the typical level of a run's references


def match_runs(scan: Scan, settings: Settings) -> Scan:
    gains, findings = run_gains(scan.image, scan.protocol, settings.repair)
    if (gains == 1).all():
        return scan.having(*findings)
    if not settings.repair:
        return scan.having(*findings, withheld=(VolumeGains(gains),))
    return scan.corrected(VolumeGains(gains)).having(*findings)


def run_gains(image: Series, protocol: Protocol, repair: bool = True) -> tuple[np.ndarray, list[Finding]]:
    """What each volume is to be divided by: g = exp median ln(S₀ of its run / S₀ of the first), over bright voxels.

    A gain scales the noise too, so one factor a run leaves one σ, and S₀ is then measured by all runs together.
    Runs at other echo times are normalised voxel by voxel instead, and keep their scale.
    `repair` is whether the caller will divide, which the findings say.
    """
    gains, findings, every = np.ones(len(protocol)), [], np.arange(len(protocol))
    for echo in protocol.echoes if len(image.runs) > 1 else ():
        members = {run: np.isin(every, np.intersect1d(run.volumes, echo)) for run in image.runs}
        references = {run: b0 for run, volumes in members.items() if (b0 := volumes & protocol.is_b0).any()}
        if not references:
            continue
        first, *others = references
        for run in (run for run, volumes in members.items() if volumes.any() and run not in references):
            message = f"{run.name} has no b = 0, and is taken to be scaled as {first.name}."
            findings.append(note("run_without_b0", message))
        first_s0 = _reference_image(image, references[first]) if others else np.empty(0)
        for run in others:
            gain = _ratio(run.name, _reference_image(image, references[run]), first.name, first_s0)
            if (doubt := _by_direction(protocol, references[run], references[first])) > _NEGLIGIBLE:
                message = (
                    f"The references of {run.name} and {first.name} are weighted differently. If all fibres are "
                    f"parallel, the gain between the two files may be off by up to {np.expm1(doubt):.0%}."
                )
                findings.append(note("gains_unchecked", message))
            if abs(np.log(gain)) < doubt:
                continue  # it is left to the search for steps, which knows how far the fibres agree
            gains[run.volumes] = gain
            if gain != 1 and not repair:
                seen = f"The b = 0 signal of {run.name} is {gain:.4g} times that of {first.name}."
                findings.append(fault("run_gain", seen, "", {"gain": gain}, repaired=False))
            elif gain != 1:
                message = f"{run.name} is divided by {gain:.4g}, to match the b = 0 of {first.name}."
                findings.append(Finding("run_gain", message, {"gain": gain}, "note", repaired=True))
    return gains, findings


def _by_direction(protocol: Protocol, first: np.ndarray, second: np.ndarray) -> float:
    """The most by which ln S can differ between two sets of weighted references, for their b-tensors alone."""
    if protocol.bvecs is None or not protocol.is_weighted_reference[first | second].any():
        return 0.0
    difference = (protocol.btensors[first].mean(0) - protocol.btensors[second].mean(0)) / 1000
    return _ALONG_FIBRES * float(np.linalg.norm(difference, 2))


def _reference_image(image: Series, references: np.ndarray) -> np.ndarray:
    """The mean of one run's `references`, without those that have dropped out."""
    total, levels = np.zeros(image.shape[:-1], order="F"), []
    for volume in image.volumes(references):
        finite = np.where(np.isfinite(volume), volume, 0)
        total += finite
        values = finite.ravel("K")[:: finite.size // (10 * SAMPLE) | 1]
        levels.append(values.clip(0, np.quantile(values, 0.99, method="lower")).mean(dtype=float))
    dark = np.array(levels) < _DROPPED_OUT * np.quantile(levels, 0.5, method="higher")
    if total.size < _FEWEST_VOXELS or not dark.any():
        return total / len(levels)
    sound = references.copy()
    sound[references] = ~dark
    return mean_images(image, sound)[0]


def _ratio(name: str, s0: np.ndarray, first_name: str, first_s0: np.ndarray) -> float:
    """1 unless the runs differ by more than their noise could explain. Medians, since slices may be blank."""
    if not (valid := (s0 > 0) & (first_s0 > 0)).any():
        raise InputError(f"{name} and {first_name} have no b = 0 signal in common. Leave one of them out.")
    both, logs = np.sqrt(s0[valid] * first_s0[valid]), np.log(s0[valid] / first_s0[valid])
    bright = np.zeros(s0.shape, bool)
    ceiling = np.quantile(both, 0.99, method="lower")  # or one spike would be all that is bright
    bright[valid] = (both >= np.minimum(both, ceiling).mean() / 2) & (both <= 10 * ceiling)
    both, logs = both[bright[valid]], logs[bright[valid]]
    middle = float(np.median(logs))
    error = 1.86 * np.median(np.abs(logs - middle)) / np.sqrt(len(logs))  # of the median of normal values
    if len(logs) >= _FEWEST_VOXELS:
        dark, light = _dark_and_light(both, logs)
        limit = CONTRAST_LIMIT + 15 * error
        if abs(light - dark) > limit and _contrast_beyond_field(bright, both, logs) > limit:
            raise InputError(
                f"{name}: its b = 0 signal is {np.exp(dark):.2f} times that of {first_name} in dark tissue, and "
                f"{np.exp(light):.2f} times in bright, so their contrasts differ. If their echo times do, give each "
                "with --te; if not, check that they are aligned, and have one TR."
            )
    # A few voxels say little about their noise.
    return float(np.exp(middle)) if abs(middle) > max(4 * error, 0.05 * (len(logs) < 8), 1e-4) else 1.0


def inferred_gains(findings: Iterable[Finding]) -> list[str]:
    """The sentences that belong with what was inferred from the files."""
    return [finding.message for finding in findings if finding.code in ("run_gain", "run_without_b0")]


def _dark_and_light(brightness: np.ndarray, logs: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(brightness, [40, 90])
    return float(np.median(logs[brightness <= low])), float(np.median(logs[brightness >= high]))


def _contrast_beyond_field(mask: np.ndarray, brightness: np.ndarray, logs: np.ndarray) -> float:
    """How ln ratio differs between dark and bright voxels, once a smooth field, fitted beside ln S₀, is taken off."""
    rows = np.arange(0, len(logs), len(logs) // SAMPLE + 1)
    brightness, logs, points = brightness[rows], logs[rows], positions(mask, rows)
    designs = [] if is_table(mask.shape) else [polynomials(points, degree) for degree in (3, 2, 1)]
    design = next((x for x in designs if VOXELS_PER_TERM * x.shape[1] <= len(rows)), np.ones((len(rows), 1)))
    coefficients = robust_fit(np.column_stack([design, np.log(brightness / brightness.mean())]), logs)
    dark, light = _dark_and_light(brightness, logs - design @ coefficients[:-1])
    return abs(light - dark)
