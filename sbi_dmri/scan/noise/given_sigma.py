"""A σ that the user gives, checked against the scan's residuals: its shape across the image, and its level."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.noise import floor
from sbi_dmri.scan.noise.correlation import measure_sharing
from sbi_dmri.scan.noise.scatter import Field, Scatter, sampled_scatter, smooth_field
from sbi_dmri.scan.scan import Scan, Settings, Sigma
from sbi_dmri.scan.status import Status

_MISMATCH = 1.4  # of the level
# The ratio of a field's 95th percentile to its 5th. Resampling itself lowers the scatter unevenly.
_UNEVEN, _UNEVEN_RESAMPLED = 1.35, 1.5
_LEAST_INTERPOLATED = 0.35  # the scatter after a shift by half a voxel along three axes
_NOISE_FREE = 0.05  # of the σ given; residuals below this show nothing of a map


def with_given(scan: Scan, sigma: ArrayLike) -> Scan:
    values = np.asarray(sigma, dtype=np.float32)
    if values.ndim and values.shape != scan.mask.shape:
        raise InputError(f"σ has shape {values.shape} and the image {scan.mask.shape}. Give a number or a map.")
    values = np.broadcast_to(values, scan.mask.shape)[scan.mask]
    if not (valid := np.isfinite(values) & (values > 0)).any():
        raise InputError("σ is nowhere a positive number. Give it in the image's units, or leave it out.")
    if not scan.noise.known:
        message = "This posterior was trained without σ, so the σ given only screens out noisy voxels."
        scan = scan.having(Finding("sigma_unused", message))
    return scan.excluding(~valid, Status.NO_SIGMA).having(sigma=Sigma(values, 0.0, "given"))


def check_given(scan: Scan, settings: Settings) -> Scan:
    assert scan.sigma is not None
    if not scan.usable.any() or (sample := sampled_scatter(scan)) is None:
        return scan
    sharing, is_map = measure_sharing(scan), np.size(settings.sigma) > 1  # type: ignore[arg-type]
    interpolated, expected_lower = floor.is_shared(sharing), settings.denoised or scan.noise.scatter < 1
    log_ratio = sample.log_sigma - np.log(scan.sigma.values[sample.rows])
    ratio = float(np.exp(np.median(log_ratio)))
    margin = _MISMATCH * (1 + 3 * sample.error / np.sqrt(len(sample.rows)))

    unexplained = ratio < max(0.9 / sharing.factor, _LEAST_INTERPOLATED)
    denoised = settings.denoised or (floor.may_be_denoised(sharing) and unexplained)
    if denoised:
        if is_map:
            message = "Denoising lowers the scatter unevenly, so the shape of the σ map could not be checked."
            scan = scan.having(note("sigma_map_unchecked", message))
    elif ratio > _NOISE_FREE:
        field, middle = _common_field(scan, sample)
        low, high = np.percentile(field.values[sample.rows], [5, 95]) + middle
        if high - low > max(np.log(_UNEVEN_RESAMPLED if interpolated else _UNEVEN), 8 * field.error):
            # Only raw residuals can tell the level, and a grossly wrong one is the user's to explain.
            keeps_level = interpolated or expected_lower or not 1 / margin <= ratio <= margin
            scan = _uneven(scan, field, 0 if keeps_level else middle, (low, high), is_map, settings.repair)

    if ratio > margin:
        message = (
            f"The scan scatters {ratio:.1f} times as much as the σ given, so the intervals are too narrow. "
            "Check that σ is in the image's units, or leave it out."
        )
        return scan.having(Finding("sigma_too_small", message, {"ratio": ratio}))
    if expected_lower:
        return scan
    if interpolated and scan.noise.known and not denoised:
        resampling = floor.find_resampling(scan, sharing)
        if resampling and ratio > _MISMATCH * resampling.scatter:
            return scan.having(floor.floor_above_given(resampling, ratio))
        lowest = resampling.scatter if resampling else 1 if scan.noise.magnitude_coils else 1 / sharing.factor
        if lowest / margin <= ratio <= floor.CLEARLY_LOWER and lowest < 1:
            return floor.allow_for_resampling(scan, settings, floor.Resampling(ratio, 0, {}))
    if ratio < 1 / margin:
        message = (
            f"The scan scatters only {ratio:.2f} times as much as the σ given. If it was denoised, that is "
            "right, and --denoised says so; if not, check σ."
        )
        return scan.having(Finding("sigma_too_large", message, {"ratio": ratio}))
    return scan


def _common_field(scan: Scan, sample: Scatter) -> tuple[Field, float]:
    """The smooth part of ln(scatter/σ) about its median, as far as low and high b-values agree on it, and that median.

    A bias field scales all volumes alike, while motion and pulsation add scatter mostly at low b.
    """
    assert scan.sigma is not None
    parts, middles, error = [], [], 0.0
    for each in (sample, sampled_scatter(scan, high_shells=True) or sample):
        field = smooth_field(scan, each.rows, each.log_sigma - np.log(scan.sigma.values[each.rows]))
        middles.append(float(np.median(field.values[each.rows])))
        parts.append(field.values - middles[-1])
        error = max(error, field.error)
    # The lesser of the two, and 0 where their signs differ.
    common = np.clip(parts[0], np.minimum(parts[1], 0), np.maximum(parts[1], 0))
    return Field(common, error), min(middles, key=abs)


def _uneven(scan: Scan, field: Field, level: float, ends: tuple[float, float], is_map: bool, repair: bool) -> Scan:
    """σ becomes σ exp(field + level). `ends` are the logarithms of the low and high scatter over σ."""
    assert scan.sigma is not None
    figures = {"low": float(np.exp(ends[0])), "high": float(np.exp(ends[1]))}
    seen = f"Across the image, the scan scatters from {figures['low']:.2f} to {figures['high']:.2f} times as much as"
    if not is_map:
        message = f"{seen} the σ given, so some intervals are too narrow or too wide. Give a map, or leave σ out."
        return scan.having(Finding("sigma_uneven", message, figures))
    seen += " its σ map says, as if the map were made before a bias field was corrected."
    scan = scan.having(fault("sigma_map", seen, "The map was multiplied by that smooth field.", figures, repair))
    if not repair or scan.sigma is None:
        return scan
    values = scan.sigma.values * np.exp(field.values + level)
    return scan.having(sigma=replace(scan.sigma, values=values, method="given, and matched to the scan's residuals"))
