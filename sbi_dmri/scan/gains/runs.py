"""Bringing the files of one acquisition to one scale, by their b = 0 volumes."""

from collections.abc import Iterable

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.series import Run, Series, mean_images
from sbi_dmri.scan.signal import VolumeGains
from sbi_dmri.scan.smooth_fields import VOXELS_PER_TERM, polynomials, positions, robust_fit

_MEDIAN_ERROR = 1.86  # √(π/2) × 1.483: the median of n normal values has a standard error of this × MAD / √n
_SIGNIFICANT = 4  # standard errors of ln gain; equal gains are then taken to differ once in 16,000 times

# All that follow are judgement.
_LEAST_GAIN = 1e-4  # in ln gain
_FEWEST_FOR_ERROR = 8  # voxels; fewer say little about their noise
_LEAST_GAIN_IN_FEW = 0.05  # in ln gain, for fewer than those
_CEILING = 0.99  # the quantile at which an image is capped for its mean, so that a spike does not set that
_SPIKE = 10  # times that quantile; a brighter voxel is no tissue
_DROPPED_OUT = 0.85  # of the median level of a run's references
_ALONG_FIBRES = 2.5  # µm²/ms, the most by which diffusivity differs between directions
_NEGLIGIBLE_BIAS = 0.02  # in ln gain

# Whether two runs have one contrast.
_FEWEST_FOR_CONTRAST = 50  # voxels
_DARK_AND_BRIGHT = (40, 90)  # the percentiles of S₀ below and above which tissue counts as such
_CONTRAST_LIMIT = 0.08  # by how much ln ratio may differ between those
_CONTRAST_ERRORS = 15  # and by so many more standard errors of the median over all voxels


def match_runs(scan: Scan, settings: Settings) -> Scan:
    gains, findings = run_gains(scan.image, scan.protocol, settings.repair)
    if (gains == 1).all():
        return scan.having(*findings)
    if not settings.repair:
        return scan.having(*findings, withheld=(VolumeGains(gains),))
    return scan.corrected(VolumeGains(gains)).having(*findings)


def inferred_gains(findings: Iterable[Finding]) -> list[str]:
    """The sentences that belong with what was inferred from the files."""
    return [finding.message for finding in findings if finding.code in ("run_gain", "run_without_b0")]


def run_gains(image: Series, protocol: Protocol, repair: bool = True) -> tuple[np.ndarray, list[Finding]]:
    """What each volume is to be divided by: g = exp median ln(S₀ of its run / S₀ of the first), over bright voxels.

    A gain scales the noise too, so one factor a run leaves one σ, and S₀ is then measured by all runs together.
    Runs at other echo times are normalised voxel by voxel instead, and keep their scale.
    `repair` is whether the caller will divide, which the findings say.
    """
    gains = np.ones(len(protocol))
    findings: list[Finding] = []
    if len(image.runs) < 2:
        return gains, findings
    for echo in protocol.echoes:
        references, without_references = _references_by_run(image, protocol, echo)
        if not references:
            continue
        first, *others = references
        for run in without_references:
            message = f"{run.name} has no b = 0, and is taken to be scaled as {first.name}."
            findings.append(note("run_without_b0", message))
        if not others:
            continue
        first_s0 = _reference_image(image, references[first])
        for run in others:
            gain = _gain(run.name, _reference_image(image, references[run]), first.name, first_s0)
            bias = _largest_bias(protocol, references[run], references[first])
            if bias > _NEGLIGIBLE_BIAS:
                findings.append(_bias_note(run, first, bias))
            if abs(np.log(gain)) < bias:
                continue  # it is left to the search for steps, which knows how far the fibres agree
            gains[run.volumes] = gain
            if gain != 1:
                findings.append(_gain_finding(run, first, gain, repair))
    return gains, findings


def _references_by_run(image: Series, protocol: Protocol, echo: np.ndarray) -> tuple[dict[Run, np.ndarray], list[Run]]:
    """At one echo time: which of all volumes are each run's references; and the runs that have none."""
    references, without_references = {}, []
    for run in image.runs:
        volumes = np.isin(np.arange(len(protocol)), np.intersect1d(run.volumes, echo))
        if (volumes & protocol.is_b0).any():
            references[run] = volumes & protocol.is_b0
        elif volumes.any():
            without_references.append(run)
    return references, without_references


def _largest_bias(protocol: Protocol, first: np.ndarray, second: np.ndarray) -> float:
    """The most by which ln S can differ between two sets of weighted references, for their b-tensors alone."""
    if protocol.bvecs is None or not protocol.is_weighted_reference[first | second].any():
        return 0.0
    difference = (protocol.btensors[first].mean(0) - protocol.btensors[second].mean(0)) / 1000
    return _ALONG_FIBRES * float(np.linalg.norm(difference, 2))


def _reference_image(image: Series, references: np.ndarray) -> np.ndarray:
    """The mean of one run's `references`, without those that have dropped out."""
    total = np.zeros(image.shape[:-1], order="F")
    stride = total.size // (10 * SAMPLE) | 1  # odd, so that it does not keep to a few columns of the image
    levels = []
    for volume in image.volumes(references):
        finite = np.where(np.isfinite(volume), volume, 0)
        total += finite
        levels.append(_capped_mean(finite.ravel("K")[::stride]))
    dark = np.array(levels) < _DROPPED_OUT * np.quantile(levels, 0.5, method="higher")
    if not dark.any():
        return total / len(levels)
    sound = references.copy()
    sound[references] = ~dark
    return mean_images(image, sound)[0]


def _capped_mean(values: np.ndarray) -> float:
    return float(values.clip(0, np.quantile(values, _CEILING, method="lower")).mean(dtype=float))


def _gain(name: str, s0: np.ndarray, first_name: str, first_s0: np.ndarray) -> float:
    """1 unless the runs differ by more than their noise could explain. Medians, since slices may be blank."""
    valid = (s0 > 0) & (first_s0 > 0)
    if not valid.any():
        raise InputError(f"{name} and {first_name} have no b = 0 signal in common. Leave one of them out.")
    brightness = np.sqrt(s0[valid] * first_s0[valid])
    is_spike = brightness > _SPIKE * np.quantile(brightness, _CEILING, method="lower")
    is_tissue = (brightness >= _capped_mean(brightness) / 2) & ~is_spike
    tissue = np.zeros(s0.shape, bool)
    tissue[valid] = is_tissue
    brightness = brightness[is_tissue]
    log_ratios = np.log(s0[tissue] / first_s0[tissue])
    log_gain = float(np.median(log_ratios))
    error = _MEDIAN_ERROR * np.median(np.abs(log_ratios - log_gain)) / np.sqrt(len(log_ratios))
    if len(log_ratios) >= _FEWEST_FOR_CONTRAST:
        dark, bright = _in_dark_and_bright(brightness, log_ratios)
        limit = _CONTRAST_LIMIT + _CONTRAST_ERRORS * error
        if abs(bright - dark) > limit and _contrast_beyond_field(tissue, brightness, log_ratios) > limit:
            raise InputError(
                f"{name}: its b = 0 signal is {np.exp(dark):.2f} times that of {first_name} in dark tissue, and "
                f"{np.exp(bright):.2f} times in bright, so their contrasts differ. If their echo times do, give each "
                "with --te; if not, check that they are aligned, and have one TR."
            )
    least = _LEAST_GAIN if len(log_ratios) >= _FEWEST_FOR_ERROR else _LEAST_GAIN_IN_FEW
    return float(np.exp(log_gain)) if abs(log_gain) > max(_SIGNIFICANT * error, least) else 1.0


def _in_dark_and_bright(brightness: np.ndarray, log_ratios: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(brightness, _DARK_AND_BRIGHT)
    return float(np.median(log_ratios[brightness <= low])), float(np.median(log_ratios[brightness >= high]))


def _contrast_beyond_field(mask: np.ndarray, brightness: np.ndarray, log_ratios: np.ndarray) -> float:
    """How ln ratio differs between dark and bright voxels, once a smooth field, fitted beside ln S₀, is taken off."""
    rows = np.arange(0, len(log_ratios), len(log_ratios) // SAMPLE + 1)
    brightness, log_ratios = brightness[rows], log_ratios[rows]
    design = _field_design(mask, rows)
    coefficients = robust_fit(np.column_stack([design, np.log(brightness / brightness.mean())]), log_ratios)
    dark, bright = _in_dark_and_bright(brightness, log_ratios - design @ coefficients[:-1])
    return abs(bright - dark)


def _field_design(mask: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The polynomials of the highest degree, up to 3, that the voxels suffice for; [rows, terms]."""
    if not is_table(mask.shape):
        for degree in (3, 2, 1):
            design = polynomials(positions(mask, rows), degree)
            if VOXELS_PER_TERM * design.shape[1] <= len(rows):
                return design
    return np.ones((len(rows), 1))


def _bias_note(run: Run, first: Run, bias: float) -> Finding:
    message = (
        f"The references of {run.name} and {first.name} are weighted differently. If all fibres are "
        f"parallel, the gain between the two files may be off by up to {np.expm1(bias):.0%}."
    )
    return note("gains_unchecked", message)


def _gain_finding(run: Run, first: Run, gain: float, repair: bool) -> Finding:
    """Files often differ in gain, so once that is mended it is only a note."""
    if repair:
        message = f"{run.name} is divided by {gain:.4g}, to match the b = 0 of {first.name}."
        return Finding("run_gain", message, {"gain": gain}, "note", repaired=True)
    seen = f"The b = 0 signal of {run.name} is {gain:.4g} times that of {first.name}."
    return fault("run_gain", seen, "", {"gain": gain}, repaired=False)
