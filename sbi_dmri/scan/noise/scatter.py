"""The scatter of a sample of voxels, and its trend across the image."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.noise.residuals import voxel_variances
from sbi_dmri.scan.robust import least_absolute_fit
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.smooth_fields import HIGHEST_DEGREE, Basis, SmoothField, coordinates_across

_VOXELS_PER_TERM = 40  # the fewest that a trend may have; judgement
_PLANES_PER_DEGREE = 3  # the fewest along an axis; judgement
_MEDIAN_ERROR = 1.86  # √(π/2)/Φ⁻¹(3/4): the standard error of a median of n normal values, in MAD/√n


@dataclass(frozen=True)
class Scatter:
    """`log_sigma` [rows] is ln σ from each voxel's residuals alone, which is too high as often as too low."""

    rows: np.ndarray
    log_sigma: np.ndarray
    error: float  # the standard error of one voxel's


@dataclass(frozen=True)
class Trend:
    """`values` are [voxels]; `error` is their typical standard error."""

    values: np.ndarray
    error: float


def sampled_scatter(scan: Scan, share: float = 1.0, high_shells: bool = False) -> Scatter | None:
    """None if no residuals are free of anatomy. They are taken to scatter by `share` of the floor's σ."""
    rows = scan.sample()
    spatial = not is_table(scan.mask.shape)
    alone = voxel_variances(scan.signal, scan.protocol, spatial, scan.noise.magnitude_coils, rows, share, high_shells)
    if alone is None or not alone.clean:
        return None
    valid = (alone.variance > 0) & (alone.dof >= 1)
    if not valid.any():
        return None
    dof = alone.dof[valid]
    chi2_median = special.chdtri(dof, 0.5)
    log_sigma = np.log(alone.variance[valid] * dof / chi2_median) / 2
    return Scatter(rows[valid], log_sigma, float(1 / np.sqrt(2 * np.median(dof))))


def median_trend(mask: np.ndarray, rows: np.ndarray, values: np.ndarray) -> Trend:
    """The smooth field through `values` at some `rows` of the mask's voxels. A table gets its median.

    It is fitted by median regression, which fluid and lesions do not move, and has the highest degree affordable.
    """
    if is_table(mask.shape) or mask.ndim > 3:
        return Trend(np.full(np.count_nonzero(mask), np.median(values), np.float32), np.inf)
    indices = np.unravel_index(np.flatnonzero(mask)[rows], mask.shape)
    by_axis = [min(HIGHEST_DEGREE, len(np.unique(along)) // _PLANES_PER_DEGREE) for along in indices]
    for degree in range(HIGHEST_DEGREE, -1, -1):
        basis = Basis.up_to(degree, by_axis)
        if _VOXELS_PER_TERM * len(basis) <= len(rows):
            break
    design = basis.at(np.column_stack([coordinates_across(along, along) for along in indices]))
    coefficients = least_absolute_fit(design, values)
    fitted = design @ coefficients
    field = SmoothField(basis, coefficients, (float(fitted.min()), float(fitted.max())))
    grid = [coordinates_across(along, np.arange(size)) for along, size in zip(indices, mask.shape, strict=True)]
    error = _MEDIAN_ERROR * np.median(np.abs(values - fitted)) * np.sqrt(len(basis) / len(rows))
    return Trend(field.on_grid(grid)[mask], float(error))
