"""The scatter of a sample of voxels, and the smooth fields that run through it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.noise.residuals import voxel_variances
from sbi_dmri.scan.scan import Scan

_HIGHEST_DEGREE, _VOXELS_A_TERM = 4, 40


@dataclass(frozen=True)
class Scatter:
    """`log_sigma` [rows] is ln σ from each voxel's residuals alone, which is too high as often as too low."""

    rows: np.ndarray
    log_sigma: np.ndarray
    error: float  # of one voxel's


@dataclass(frozen=True)
class Field:
    """`values` are [voxels]; `error` is their typical standard error."""

    values: np.ndarray
    error: float


def sampled_scatter(scan: Scan, share: float = 1.0, high_shells: bool = False) -> Scatter | None:
    """None if no residuals are free of anatomy. They are taken to scatter by `share` of the floor's σ."""
    rows, coils = scan.sample(), scan.noise.magnitude_coils
    spatial = not is_table(scan.mask.shape)
    each = voxel_variances(scan.signal, scan.protocol, spatial, coils, rows, share, high_shells)
    if each is None or not each.clean or not (valid := (each.variance > 0) & (each.dof >= 1)).any():
        return None
    dof = each.dof[valid]
    log_sigma = np.log(each.variance[valid] * dof / special.chdtri(dof, 0.5)) / 2
    return Scatter(rows[valid], log_sigma, float(1 / np.sqrt(2 * np.median(dof))))


def smooth_field(scan: Scan, rows: np.ndarray, values: np.ndarray) -> Field:
    """The polynomial in position, of degree up to 4, that minimises Σ |values − field| over `rows`.

    Absolute errors let fluid and lesions pass, and a polynomial cannot follow anatomy. A table gets its median.
    """
    mask = scan.mask
    if is_table(mask.shape) or mask.ndim > 3:
        return Field(np.full(len(scan.status), np.median(values), np.float32), np.inf)
    positions = np.unravel_index(np.flatnonzero(mask)[rows], mask.shape)
    axes = [
        np.polynomial.legendre.legvander(
            (2 * (np.arange(length) - at.min()) / max(np.ptp(at), 1) - 1).clip(-1, 1),
            min(_HIGHEST_DEGREE, len(np.unique(at)) // 3),
        )
        for length, at in zip(mask.shape, positions, strict=True)
    ]
    coefficients = np.zeros([axis.shape[1] for axis in axes])
    degrees = np.indices(coefficients.shape).sum(0)
    affordable = [n for n in range(_HIGHEST_DEGREE + 1) if np.sum(degrees <= n) * _VOXELS_A_TERM <= len(rows)]
    terms = np.nonzero(degrees <= max(affordable, default=0))
    design = np.prod([axis[at][:, term] for axis, at, term in zip(axes, positions, terms, strict=True)], 0)
    fitted = np.full(len(rows), np.median(values))
    for _ in range(8):
        distance = np.abs(values - fitted)
        weighted = design.T / np.maximum(distance, 0.5 * np.median(distance) + 1e-9)
        coefficients[terms] = np.linalg.lstsq(weighted @ design, weighted @ values, rcond=1e-10)[0]
        fitted = design @ coefficients[terms]
    grid = coefficients.astype(np.float32)
    for axis in axes:
        grid = np.tensordot(grid, axis.astype(np.float32), (0, 1))
    error = 1.86 * np.median(np.abs(values - fitted)) * np.sqrt(design.shape[1] / len(rows))  # that of a median
    return Field(grid[mask].clip(fitted.min(), fitted.max()).astype(np.float32), float(error))
