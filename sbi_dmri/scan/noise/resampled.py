"""Recognising a resampled scan. Interpolating magnitudes lowers their scatter, and not their floor."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_dmri.findings import fault
from sbi_dmri.scan.noise.correlation import CLEARLY_LOWER, Sharing
from sbi_dmri.scan.noise.floor import sigma_over_scatter
from sbi_dmri.scan.noise.scatter import median_trend, sampled_scatter
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.simulators.noise import LEAST_SCATTER

# All are judgement.
_SCATTER_STEP = 0.05  # the scatter is rounded to this, so that the scans of a cohort share their posteriors
_AGREEMENT = 0.2  # two bounds whose logarithms differ by less confirm each other
_CONFIRMED_ERROR = 0.04  # relative, of the floor's σ
_UNCONFIRMED_ERROR = 0.08


@dataclass(frozen=True)
class Resampling:
    """`scatter` is a share of the floor's σ, which is known to the relative `error`."""

    scatter: float
    error: float
    figures: dict[str, float | None]


def find_resampling(scan: Scan, sharing: Sharing) -> Resampling | None:
    """The floor's σ is the lower of two upper bounds: from the neighbours' correlation, and from the darkest signal.

    The first is too high where the complex image was interpolated (zero-filling, partial Fourier) or upsampled, and
    the second where some signal is left everywhere, in which case the floor matters little.
    """
    coils = scan.noise.magnitude_coils
    if coils is None or not sharing.is_shared:
        return None
    by_correlation = min(sharing.factor, 1 / LEAST_SCATTER)
    factor = by_correlation  # the floor's σ over the scatter
    for _ in range(2):  # near the floor, what the residuals say depends a little on the answer
        sample = sampled_scatter(scan, 1 / factor)
        if sample is None:
            return None
        log_sigma = median_trend(scan.mask, sample.rows, sample.log_sigma).values[sample.rows]
        by_darkest = sigma_over_scatter(scan, sample.rows, np.exp(log_sigma.astype(float)) / factor, coils)
        factor = max(min(by_correlation, by_darkest), 1)
    if 1 / factor > CLEARLY_LOWER:
        return None
    confirmed = abs(np.log(by_darkest / sharing.factor)) < _AGREEMENT
    error = np.hypot(_CONFIRMED_ERROR if confirmed else _UNCONFIRMED_ERROR, sharing.error)
    figures = {"by_correlation": sharing.factor, "by_darkest_signal": by_darkest if np.isfinite(by_darkest) else None}
    return Resampling(1 / factor, float(error), figures)


def allow_for_resampling(scan: Scan, settings: Settings, resampling: Resampling) -> Scan:
    """Report it, and tell the posterior of the scatter if it can be told. `scan.sigma` is the caller's to set."""
    steps = round(resampling.scatter / _SCATTER_STEP)
    scatter = max(round(steps * _SCATTER_STEP, 2), LEAST_SCATTER)
    seen = (
        "Neighbouring voxels share their noise, as after resampling, and the scan scatters only "
        f"{scatter:g} times as much as the σ that sets its noise floor."
    )
    done = "The posterior is given both."
    if settings.trained_for:
        done = (
            "The posterior was trained for the full scatter, so it is given the floor's σ, and its intervals are wide."
        )
    finding = fault("resampled", seen, done, {"scatter": scatter} | resampling.figures, settings.repair)
    if not settings.repair:
        return scan.having(finding)
    noise = scan.noise if settings.trained_for else replace(scan.noise, scatter=scatter)
    return scan.having(replace(finding, severity="note"), noise=noise)
