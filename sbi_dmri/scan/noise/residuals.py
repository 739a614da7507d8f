"""Estimating σ from the scan itself: repeated b = 0 volumes, and what harmonics leave of each shell."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.interpolation import stand_in_weights
from sbi_dmri.scan.noise.pooling import pooled
from sbi_dmri.scan.signal import Signal
from sbi_dmri.simulators.magnitude import magnitude_variance

ENOUGH = 120  # degrees of freedom; σ is then known to 6%
FEWEST = 8  # below this, σ is better averaged over than estimated
_LOW_B, _ENOUGH_TO_POOL = 1.3, 4  # with this many from b below that, neighbours are safer than higher shells
_ROUGHLY_FITTED = 0.35  # ms/µm²
_WITNESSES, _FALSE_ALARM = 12, 1e-4  # the degrees of freedom of high shells that vouch for b = 0; a chance
_AT_ONCE = 4096  # voxels
# The order that takes white matter's own angular detail, up to each b·|β| in ms/µm², to well below the noise.
_ORDER_NEEDED = ((0.1, 0), (0.35, 2), (1.3, 4), (2.6, 6), (5.5, 8), (np.inf, 12))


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

    `unsteady` counts the voxels whose σ comes from the high shells, since their b = 0 volumes scatter far more.
    """

    variance: np.ndarray
    dof: np.ndarray
    method: str
    clean: bool
    unsteady: int


@dataclass(frozen=True)
class _Source:
    b: float
    volumes: np.ndarray
    residuals: np.ndarray  # [volumes, degrees of freedom], an orthonormal basis of what the fit leaves
    clean: bool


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
    spatial, rows = not is_table(mask.shape), np.arange(len(signal)) if rows is None else rows
    if (each := voxel_variances(signal, protocol, spatial, coils, rows, scatter)) is None:
        return None
    variance, dof, method, spared = each.variance, each.dof, each.method, 0
    if spatial and len(rows) and dof.max() < ENOUGH:
        variance, dof, spared = pooled(variance, dof, mask, ENOUGH)
        method += ", pooled over neighbouring voxels"
    if (starved := dof < 1).any() and not starved.all():
        variance[starved] = np.median(variance[~starved])
    spared = max(spared, each.unsteady)
    caveat = "The shells have too few directions to tell noise from fine angular detail, so σ may be too high."
    sigma = np.minimum(np.sqrt(variance), np.finfo(np.float32).max)
    return NoiseEstimate(sigma, 1 / np.sqrt(2 * np.maximum(dof, 1)), method, None if each.clean else caveat, spared)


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

    Fluid pulsates at b = 0 and is dark at high b, so a voxel that fails an F test against its high shells takes theirs.
    """
    witnesses = _high_shells(protocol, spatial)
    if not (sources := witnesses if high_shells else _sources(protocol, spatial)):
        return None
    full, vouching = (sum(source.residuals.shape[1] for source in group) for group in (sources, witnesses))
    bound = special.fdtri(full, vouching, 1 - _FALSE_ALARM) if vouching and sources[0].b == 0 else None
    weights = cache(partial(stand_in_weights, protocol))
    variances, dofs = np.empty(len(rows)), np.empty(len(rows), np.float32)

    def estimate(start: int) -> int:
        """Returns how many of these voxels are unsteady."""
        part, unsteady = slice(start, start + _AT_ONCE), 0
        block = signal[rows[part]]
        aside = signal.set_aside(rows[part]) if isinstance(signal, Signal) else None
        if aside is not None:
            aside = aside * weights()
        variance, dof = _variance(block, aside, sources, coils, scatter)
        # Allowing for the floor only raises a variance, so most voxels are cleared without it.
        if bound and len(odd := np.flatnonzero(variance > bound * _variance(block, None, witnesses, None, scatter)[0])):
            steady, left = _variance(block[odd], None if aside is None else aside[odd], witnesses, coils, scatter)
            wild = (variance[odd] > bound * steady) & (left > 0.5 * vouching) & (steady > 0)
            variance[odd[wild]], dof[odd[wild]] = steady[wild], np.minimum(left[wild], full)
            unsteady = int(wild.sum())
        variances[part], dofs[part] = variance, dof
        return unsteady

    unsteady = sum(side_by_side(estimate, range(0, len(rows), _AT_ONCE)))
    kinds = {"repeated b = 0 volumes" if source.b == 0 else "shell residuals": None for source in sources}
    method = f"{' and '.join(kinds)} ({full} degrees of freedom a voxel)"
    return Variances(variances, dofs, method, all(source.clean for source in sources), unsteady)


def _variance(
    block: np.ndarray, aside: np.ndarray | None, sources: list[_Source], coils: int | None, scatter: float
) -> tuple[np.ndarray, np.ndarray]:
    """σ² = Σ_s |R_sᵀ S_s|² / (scatter² Σ_s ν_s ξ(S̄_s/σ)), and Σ_s ν_s.

    R_s spans the ν_s degrees of freedom that a fit leaves of source s, and ξ is the variance of a magnitude over σ²
    (Koay and Basser 2006). A sample j that was set `aside` carries no noise, which takes (R_s R_sᵀ)_jj / P_jj off ν_s;
    `aside` holds that 1/P_jj.
    """
    power, (means, dof) = np.zeros(len(block)), np.empty((2, len(block), len(sources)))
    for i, source in enumerate(sources):
        values = block.take(source.volumes, 1)
        if max(values.max(initial=0), -values.min(initial=0)) > 1e17:  # its square would overflow
            values = values.astype(float)
        left = values @ source.residuals.astype(np.result_type(values, np.float32))
        power += np.einsum("vj,vj->v", left, left)
        lost = 0 if aside is None else aside[:, source.volumes] @ np.square(source.residuals).sum(1)
        means[:, i], dof[:, i] = values.mean(1), np.maximum(left.shape[1] - lost, 1e-3)
    power /= scatter**2
    variance = power / dof.sum(1)
    for _ in range(0 if coils is None else 4):  # near the noise floor, magnitudes scatter less than σ
        xi = magnitude_variance(means / np.sqrt(variance + 1e-300)[:, None], coils or 1)
        variance = power / np.einsum("vs,vs->v", xi, dof)
    return variance, dof.sum(1)


def _high_shells(protocol: Protocol, spatial: bool) -> list[_Source]:
    """The last few that are free of anatomy."""
    shells = [s for s in residual_sources(protocol, spatial) if s.clean and s.b > 0 and s.residuals.size][::-1]
    return shells[: 1 + np.searchsorted(np.cumsum([s.residuals.shape[1] for s in shells]), _WITNESSES)]


def residual_sources(protocol: Protocol, spatial: bool) -> list[_Source]:
    """Every group of volumes whose residuals show the noise: those free of anatomy first, and by rising b."""
    sources = [_source(0, volumes, _reference_design(protocol, volumes), True) for volumes in protocol.reference_groups]
    for shell in protocol.shells:
        if protocol.bvecs is None or shell.bshape == 0:
            sources.append(_source(shell.b, shell.volumes, np.ones((len(shell), 1)), True))
            continue
        axes = protocol.bvecs[shell.volumes]
        needed = next(order for limit, order in _ORDER_NEEDED if shell.b * abs(shell.bshape) <= limit)
        # Only the span of the harmonics matters here, so their conditioning does not.
        # Where neighbours can be pooled, degrees of freedom are better spent on leaving no anatomy behind.
        most = len(shell) - 2 if spatial else 0.75 * len(shell)
        orders = [n for n in range(0, needed + 3, 2) if harmonics.n_coefficients(n) <= most]
        if orders and orders[-1] >= min(needed, 4):
            design = harmonics.basis(axes, orders[-1])
            jitter = protocol.b[shell.volumes] / shell.b - 1
            design = np.column_stack([design, jitter]) if np.ptp(jitter) > 0.005 else design
            sources.append(_source(shell.b, shell.volumes, design, orders[-1] >= needed))
    return sorted(sources, key=lambda source: (not source.clean, source.b))


def noise_only_sources(protocol: Protocol) -> list[_Source]:
    """Those in which neighbours share no anatomy. A low shell's fit leaves a little, so it is the last resort."""
    sources = [source for source in residual_sources(protocol, True) if source.clean and source.residuals.size]
    safe = [source for source in sources if not 0 < source.b < _ROUGHLY_FITTED]
    return safe if sum(source.residuals.shape[1] for source in safe) >= _ENOUGH_TO_POOL else sources


def _sources(protocol: Protocol, spatial: bool) -> list[_Source]:
    """The first few, that together give enough degrees of freedom."""
    chosen: list[_Source] = []
    total, least = 0, 2 if spatial else FEWEST
    for source in residual_sources(protocol, spatial):
        wanted = _ENOUGH_TO_POOL if spatial and source.b > _LOW_B else ENOUGH
        if source.residuals.size and total < (wanted if source.clean else least):
            chosen.append(source)
            total += source.residuals.shape[1]
    return chosen if total >= least else []


def _reference_design(protocol: Protocol, volumes: np.ndarray) -> np.ndarray:
    """A "b = 0" of 50 s/mm² is weighted by several percent, which is not noise."""
    ones = np.ones((len(volumes), 1))
    if protocol.bvals[volumes].max() <= 20:
        return ones
    weighting = protocol.bvals[:, None] if protocol.bvecs is None else protocol.btensors.reshape(-1, 9)
    return np.column_stack([ones, weighting[volumes]])


def _source(b: float, volumes: np.ndarray, design: np.ndarray, clean: bool) -> _Source:
    vectors, values, _ = np.linalg.svd(design)
    return _Source(b, volumes, vectors[:, np.count_nonzero(values > 1e-6 * values[0]) :], clean)
