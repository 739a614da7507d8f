"""A σ that the user gives, checked against the scan's residuals: its shape across the image, and its level.

The null hypothesis of both checks is that the residuals scatter as σ says. Real scans never quite do, so a departure
must be both significant and large.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.noise.correlation import CLEARLY_LOWER, Sharing, measure_sharing
from sbi_dmri.scan.noise.resampled import Resampling, allow_for_resampling, find_resampling
from sbi_dmri.scan.noise.scatter import Scatter, Trend, median_trend, sampled_scatter
from sbi_dmri.scan.scan import Scan, Settings, Sigma
from sbi_dmri.scan.status import Status

_LEAST_INTERPOLATED = 0.35  # 2^(−3/2), the scatter after a linear shift by half a voxel along three axes

# All of these are judgement.
_MISMATCH = 1.4  # the factor by which the level may be off
_LEVEL_Z = 3  # standard errors of a mean beyond that, which are 2.4 of the median: a one-sided level of 1%
_UNEVEN = 1.35  # the factor by which the shape may vary, from its 5th percentile to its 95th
_UNEVEN_RESAMPLED = 1.5  # since resampling itself lowers the scatter unevenly
_SHAPE_Z = 8  # standard errors between those percentiles, which chance alone puts about 3.3 apart
_EXPLAINED = 0.9  # of the scatter that interpolation should leave; less than this points to denoising
_NOISE_FREE = 0.05  # of the σ given; residuals below this show nothing of a map


@dataclass(frozen=True)
class _Comparison:
    """How the residuals compare with the σ given.

    Attributes:
        ratio: the median of their scatter over σ.
        tolerance: the factor by which `ratio` may differ from what is expected.
        declared_lower: whether the user has said that they scatter less than σ.
        denoised: whether the scan is said to be denoised, or looks it.
    """

    ratio: float
    tolerance: float
    sharing: Sharing
    declared_lower: bool
    denoised: bool


def with_given_sigma(scan: Scan, sigma: ArrayLike, settings: Settings) -> Scan:
    """`sigma` is a number or a map. Only a map is ever changed."""
    given = Sigma(_in_mask(sigma, scan.mask), 0.0, "given")
    valid = np.isfinite(given.values) & (given.values > 0)
    if not valid.any():
        raise InputError("σ is nowhere a positive number. Give it in the image's units, or leave it out.")
    if not scan.noise.known:
        message = "This posterior was trained without σ, so the σ given only screens out noisy voxels."
        scan = scan.having(Finding("sigma_unused", message))
    scan = scan.excluding(~valid, Status.NO_SIGMA).having(sigma=given)
    sample = sampled_scatter(scan) if scan.usable.any() else None
    if sample is None:
        return scan

    comparison = _compare(scan, given, sample, settings)
    is_map = np.size(sigma) > 1
    if comparison.denoised and is_map:
        message = "Denoising lowers the scatter unevenly, so the shape of the σ map could not be checked."
        scan = scan.having(note("sigma_map_unchecked", message))
    if not comparison.denoised and comparison.ratio > _NOISE_FREE:
        scan = _check_shape(scan, given, sample, comparison, is_map, settings.repair)
    return _check_level(scan, comparison, settings)


def _in_mask(sigma: ArrayLike, mask: np.ndarray) -> np.ndarray:
    values = np.asarray(sigma, dtype=np.float32)
    if values.ndim and values.shape != mask.shape:
        raise InputError(f"σ has shape {values.shape} and the image {mask.shape}. Give a number or a map.")
    return np.broadcast_to(values, mask.shape)[mask]


def _log_ratio(sample: Scatter, given: Sigma) -> np.ndarray:
    return sample.log_sigma - np.log(given.values[sample.rows])


def _compare(scan: Scan, given: Sigma, sample: Scatter, settings: Settings) -> _Comparison:
    ratio = float(np.exp(np.median(_log_ratio(sample, given))))
    sharing = measure_sharing(scan)
    below_interpolation = ratio < max(_EXPLAINED / sharing.factor, _LEAST_INTERPOLATED)
    return _Comparison(
        ratio,
        tolerance=_MISMATCH * (1 + _LEVEL_Z * sample.error / np.sqrt(len(sample.rows))),
        sharing=sharing,
        declared_lower=settings.denoised or scan.noise.scatter < 1,
        denoised=settings.denoised or (sharing.may_be_denoised and below_interpolation),
    )


def _check_shape(
    scan: Scan, given: Sigma, sample: Scatter, comparison: _Comparison, is_map: bool, repair: bool
) -> Scan:
    """Report a smooth trend in scatter/σ, and multiply a map by it."""
    trend, log_level = _common_trend(scan, given, sample)
    low, high = np.percentile(trend.values[sample.rows], [5, 95]) + log_level
    allowed = _UNEVEN_RESAMPLED if comparison.sharing.is_shared else _UNEVEN
    if high - low <= max(np.log(allowed), _SHAPE_Z * trend.error):
        return scan

    figures = {"low": float(np.exp(low)), "high": float(np.exp(high))}
    seen = f"Across the image, the scan scatters from {figures['low']:.2f} to {figures['high']:.2f} times as much as"
    if not is_map:
        message = f"{seen} the σ given, so some intervals are too narrow or too wide. Give a map, or leave σ out."
        return scan.having(Finding("sigma_uneven", message, figures))
    seen += " its σ map says, as if the map were made before a bias field was corrected."
    scan = scan.having(fault("sigma_map", seen, "The map was multiplied by that smooth field.", figures, repair))
    if not repair:
        return scan
    # Only raw residuals can tell the level, and a grossly wrong one is the user's to explain.
    is_raw = not comparison.sharing.is_shared and not comparison.declared_lower
    is_close = 1 / comparison.tolerance <= comparison.ratio <= comparison.tolerance
    log_factor = trend.values + log_level if is_raw and is_close else trend.values
    method = "given, and matched to the scan's residuals"
    return scan.having(sigma=replace(given, values=given.values * np.exp(log_factor), method=method))


def _common_trend(scan: Scan, given: Sigma, sample: Scatter) -> tuple[Trend, float]:
    """The trend of ln(scatter/σ) about its median, as far as low and high b-values agree on it, and that median.

    A bias field scales all volumes alike, while motion and pulsation add scatter mostly at low b.
    """

    def centred_trend(sample: Scatter) -> tuple[Trend, float]:
        trend = median_trend(scan.mask, sample.rows, _log_ratio(sample, given))
        median = float(np.median(trend.values[sample.rows]))
        return Trend(trend.values - median, trend.error), median

    low_b, low_b_median = centred_trend(sample)
    high_b, high_b_median = centred_trend(sampled_scatter(scan, high_shells=True) or sample)
    # The minmod function: the lesser of the two, and 0 where their signs differ.
    common = np.clip(low_b.values, np.minimum(high_b.values, 0), np.maximum(high_b.values, 0))
    return Trend(common, max(low_b.error, high_b.error)), min(low_b_median, high_b_median, key=abs)


def _check_level(scan: Scan, comparison: _Comparison, settings: Settings) -> Scan:
    ratio = comparison.ratio
    if ratio > comparison.tolerance:
        message = (
            f"The scan scatters {ratio:.1f} times as much as the σ given, so the intervals are too narrow. "
            "Check that σ is in the image's units, or leave it out."
        )
        return scan.having(Finding("sigma_too_small", message, {"ratio": ratio}))
    if comparison.declared_lower:
        return scan
    if resampled := _as_resampled(scan, comparison, settings):
        return resampled
    if ratio < 1 / comparison.tolerance:
        message = (
            f"The scan scatters only {ratio:.2f} times as much as the σ given. If it was denoised, that is "
            "right, and --denoised says so; if not, check σ."
        )
        return scan.having(Finding("sigma_too_large", message, {"ratio": ratio}))
    return scan


def _as_resampled(scan: Scan, comparison: _Comparison, settings: Settings) -> Scan | None:
    """The σ given should be that of the floor, from before resampling. None if resampling explains nothing."""
    ratio, sharing = comparison.ratio, comparison.sharing
    if not sharing.is_shared or not scan.noise.known or comparison.denoised:
        return None
    if scan.noise.magnitude_coils is None:
        expected = 1 / sharing.factor  # there is no floor to confirm it
    elif resampling := find_resampling(scan, sharing):
        expected = resampling.scatter
        if ratio > _MISMATCH * expected:
            return scan.having(_sigma_below_floor(ratio / expected))
    else:
        return None
    if expected / comparison.tolerance <= ratio <= CLEARLY_LOWER:
        return allow_for_resampling(scan, settings, Resampling(ratio, 0, {}))
    return None


def _sigma_below_floor(excess: float) -> Finding:
    message = (
        f"The scan looks resampled, and its noise floor is that of a σ {excess:.1f} times the one given. Give the σ "
        "of the scan before resampling, or leave it out."
    )
    return Finding("sigma_below_floor", message, {"ratio": excess})
