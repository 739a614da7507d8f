"""Estimating σ from the scan's own residuals."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.interpolation import stand_in_weights
from sbi_dmri.scan.noise.pooling import pooled
from sbi_dmri.scan.noise.sources import ENOUGH_DOF, Source, high_b_sources, low_b_sources, total_dof
from sbi_dmri.scan.signal import Signal
from sbi_dmri.simulators.magnitude import magnitude_variance

_FALSE_ALARM = 1e-4  # the level of the test for pulsation, in each voxel; judgement
_FLOOR_ROUNDS = 4  # of the fixed-point iteration that allows for the noise floor; judgement
_SQUARE_OVERFLOWS = 1e17  # a sum of squares of larger samples may not fit float32
_AT_ONCE = 4096  # voxels


@dataclass(frozen=True)
class NoiseEstimate:
    """`sigma` and its relative standard `error` are [voxels]. A `caveat` says that anatomy may be in it.

    `spared` counts the voxels whose σ would have been far higher, had wild scatter in or near them been counted.
    """

    sigma: np.ndarray
    error: np.ndarray
    method: str
    caveat: str | None
    spared: int = 0


@dataclass(frozen=True)
class Variances:
    """σ² from each voxel alone, and its degrees of freedom, [voxels]. If `clean`, no anatomy is in it.

    `pulsating` counts the voxels whose σ comes from the high shells, since their b = 0 volumes scatter far more.
    """

    variance: np.ndarray
    dof: np.ndarray
    method: str
    clean: bool
    pulsating: int


def estimate_sigma(
    signal: np.ndarray | Signal,
    protocol: Protocol,
    mask: np.ndarray,
    coils: int | None = 1,
    rows: np.ndarray | None = None,
    scatter: float = 1.0,
) -> NoiseEstimate | None:
    """From `signal` [voxels in `mask`, volumes], or None if the protocol has too little redundancy.

    `coils` is 1 for Rician noise and None for Gaussian. With `rows`, the voxels are those rows of `signal`.
    The residuals are taken to scatter by `scatter` times the σ that sets the floor, which is the one returned.
    """
    spatial = not is_table(mask.shape)
    if rows is None:
        rows = np.arange(len(signal))
    alone = voxel_variances(signal, protocol, spatial, coils, rows, scatter)
    if alone is None:
        return None
    variance, dof = alone.variance, alone.dof
    method = alone.method
    spared = 0
    if spatial and len(rows) and dof.max() < ENOUGH_DOF:
        variance, dof, spared = pooled(variance, dof, mask, ENOUGH_DOF)
        method += ", pooled over neighbouring voxels"
    uninformed = dof < 1
    if uninformed.any() and not uninformed.all():
        variance[uninformed] = np.median(variance[~uninformed])
    caveat = "The shells have too few directions to tell noise from fine angular detail, so σ may be too high."
    return NoiseEstimate(
        sigma=np.minimum(np.sqrt(variance), np.finfo(np.float32).max),
        error=1 / np.sqrt(2 * np.maximum(dof, 1)),
        method=method,
        caveat=None if alone.clean else caveat,
        spared=max(spared, alone.pulsating),
    )


def voxel_variances(
    signal: np.ndarray | Signal,
    protocol: Protocol,
    spatial: bool,
    coils: int | None,
    rows: np.ndarray,
    scatter: float,
    high_shells: bool = False,
) -> Variances | None:
    """From the lowest b-values, or else the `high_shells`.

    Fluid pulsates at b = 0 and is dark at high b. So where b = 0 volumes are used, each voxel gets a one-sided F test,
    at the level `_FALSE_ALARM`, of the null hypothesis that its low b-values and its high shells have the same σ.
    A voxel that fails takes the variance of its high shells.
    """
    high = high_b_sources(protocol, spatial)
    sources = high if high_shells else low_b_sources(protocol, spatial)
    if not sources:
        return None
    full_dof = total_dof(sources)
    tested = bool(high) and sources[0].b == 0
    critical_ratio = special.fdtri(full_dof, total_dof(high), 1 - _FALSE_ALARM) if tested else np.inf
    weights = cache(partial(stand_in_weights, protocol))
    variances = np.empty(len(rows))
    dofs = np.empty(len(rows), np.float32)

    def estimate(start: int) -> int:
        """Fills in one block of voxels, and returns how many of them pulsate."""
        part = slice(start, start + _AT_ONCE)
        block = signal[rows[part]]
        aside = signal.set_aside(rows[part]) if isinstance(signal, Signal) else None
        if aside is not None:
            aside = aside * weights()
        variances[part], dofs[part] = _variance(block, aside, sources, coils, scatter)
        if not tested:
            return 0
        # Allowing for the floor and for outliers only raises a variance, so most voxels are cleared without that work.
        lower_bound, _ = _variance(block, None, high, None, scatter)
        suspects = np.flatnonzero(variances[part] > critical_ratio * lower_bound)
        steady, steady_dof = _variance(
            block[suspects], None if aside is None else aside[suspects], high, coils, scatter
        )
        failed = (steady > 0) & (variances[start + suspects] > critical_ratio * steady)
        pulsating = start + suspects[failed]
        variances[pulsating] = steady[failed]
        dofs[pulsating] = np.minimum(steady_dof[failed], full_dof)  # pooling sizes its window by the largest
        return len(pulsating)

    pulsating = sum(side_by_side(estimate, range(0, len(rows), _AT_ONCE)))
    kinds = dict.fromkeys("repeated b = 0 volumes" if source.b == 0 else "shell residuals" for source in sources)
    method = f"{' and '.join(kinds)} ({full_dof} degrees of freedom a voxel)"
    return Variances(variances, dofs, method, all(source.clean for source in sources), pulsating)


def _variance(
    block: np.ndarray, aside: np.ndarray | None, sources: list[Source], coils: int | None, scatter: float
) -> tuple[np.ndarray, np.ndarray]:
    """σ² = Σ_s |R_sᵀ S_s|² / (scatter² Σ_s ν_s ξ(S̄_s/σ)), and Σ_s ν_s, for each voxel of `block` [voxels, volumes].

    R_s spans the ν_s degrees of freedom that a fit leaves of source s. ξ is the variance of a magnitude over σ², which
    falls below 1 near the noise floor (Koay and Basser 2006). A sample j that was set aside carries no noise, which
    takes (R_s R_sᵀ)_jj / P_jj off ν_s. `aside` [voxels, volumes] holds that 1/P_jj, from `stand_in_weights`, or else 0.
    """
    power = np.zeros(len(block))
    means, dof = np.empty((2, len(block), len(sources)))
    for i, source in enumerate(sources):
        values = block.take(source.volumes, 1)
        if max(values.max(initial=0), -values.min(initial=0)) > _SQUARE_OVERFLOWS:
            values = values.astype(float)
        residuals = values @ source.residuals.astype(np.result_type(values, np.float32))
        power += np.einsum("vj,vj->v", residuals, residuals)
        means[:, i] = values.mean(1)
        lost_dof = 0 if aside is None else aside[:, source.volumes] @ np.square(source.residuals).sum(1)
        dof[:, i] = np.maximum(source.dof - lost_dof, 1e-3)
    power /= scatter**2
    variance = power / dof.sum(1)
    if coils is not None:
        for _ in range(_FLOOR_ROUNDS):
            xi = magnitude_variance(means / np.sqrt(variance + 1e-300)[:, None], coils)
            variance = power / np.einsum("vs,vs->v", xi, dof)
    return variance, dof.sum(1)
