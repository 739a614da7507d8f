"""Recognising a scan that was denoised before it came here, and finding its σ.

MP-PCA removes the noise that lies outside the few components it keeps. Those hold the shells' means and low
harmonics, so the features stay nearly as noisy as they were, and the floor stays too, while the residuals that
σ is estimated from shrink several times. A denoised scan therefore needs the σ of the original.
"""

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.scan.noise.correlation import adjacent_cosine
from sbi_dmri.scan.noise.floor import sigma_in_fluid
from sbi_dmri.scan.noise.scatter import sampled_scatter
from sbi_dmri.scan.scan import Scan, Sigma

# All are judgement.
_LEAST_COSINE = 0.15  # between the residuals of neighbours, once denoised
_LEAST_SHRINKAGE = 2.0  # the floor's σ over that of the residuals, once denoised
_FLOOR_ERROR = 0.1  # relative, of a σ read from the floor

_REMEDY = "Give the original scan's σ as --sigma, such as dwidenoise's map"


def as_declared_denoised(scan: Scan) -> Scan:
    """With the σ of its floor."""
    sigma = sigma_in_fluid(scan)
    if sigma is None:
        raise InputError(f"Denoising hides σ, and no fluid shows the noise floor at high b. {_REMEDY}.")
    return _with_floor_sigma(scan, sigma, "is")


def as_apparently_denoised(scan: Scan) -> Scan | None:
    """With the σ of its floor in place of the estimated one, or a warning if it shows none. None if it looks raw."""
    if scan.sigma is None or adjacent_cosine(scan) < _LEAST_COSINE:
        return None
    sigma = sigma_in_fluid(scan)
    if sigma is None:
        message = (
            "Neighbouring voxels share their noise, as after denoising or interpolation. If the scan was "
            f"denoised, its intervals are far too narrow. {_REMEDY}."
        )
        return scan.having(Finding("shared_noise", message))
    if sigma <= _LEAST_SHRINKAGE * np.median(scan.sigma.values[scan.usable]):
        return None
    return _with_floor_sigma(scan, sigma, "looks")


def floor_exceeds_resampling(scan: Scan, factor: float) -> bool:
    """Whether the floor's σ is far above `factor` times the scatter, which is all that resampling explains."""
    sigma = sigma_in_fluid(scan)
    sample = None if sigma is None else sampled_scatter(scan)
    if sigma is None or sample is None:
        return False
    return bool(sigma > _LEAST_SHRINKAGE * factor * np.exp(np.median(sample.log_sigma)))


def _with_floor_sigma(scan: Scan, sigma: float, verb: str) -> Scan:
    message = (
        f"The scan {verb} denoised, so one σ for all voxels, {sigma:.3g}, is read "
        f"from the noise floor in fluid. {_REMEDY}, for one that follows the coils."
    )
    method = "estimated from the noise floor in fluid, since the scan is denoised"
    uniform = Sigma(np.full(len(scan.status), sigma, np.float32), _FLOOR_ERROR, method)
    return scan.having(Finding("sigma_from_floor", message, {"sigma": sigma}), sigma=uniform)
