"""MP-PCA, and what it leaves of the noise.

It removes the noise that lies outside the few components it keeps. Those hold the shells' means and low
harmonics, so the features stay nearly as noisy as they were, and the floor stays too, while the residuals that
σ is estimated from shrink several times. A denoised scan therefore needs the σ of the original.
"""

import logging
import warnings

import numpy as np
from scipy import ndimage

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.scan.fluid import is_fluid
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.noise.residuals import noise_only_sources
from sbi_dmri.scan.noise.scatter import sampled_scatter
from sbi_dmri.scan.scan import Scan, Sigma
from sbi_dmri.scan.signal import Signal, blocks
from sbi_dmri.simulators.magnitude import magnitude_moments

FLOOR_ERROR = 0.1  # relative, of a σ read from the floor
_FLUID, _DARK_B, _FEWEST_FLUID = 2.2, 2.4, 10  # µm²/ms; the b in ms/µm² that leaves none of its signal; voxels
_PAIRS = 4000
_WILD = 20  # times the brightest tissue's S₀
_SHARED, _HIDDEN = 0.15, 2.0  # the neighbours' correlation, and the floor's σ over the residuals', once denoised


def denoise(scan: Scan) -> Scan:
    """After σ is settled. Voxels that MP-PCA cannot reach stay as they are, and so does each shell's anisotropy."""
    logging.getLogger("sbi_dmri").info("Denoising by MP-PCA, which takes about a minute for every 50,000 voxels.")
    clean = mppca(scan)
    unreached = np.flatnonzero(np.isnan(clean).any(1) | ~scan.usable)
    clean[unreached] = scan.signal[unreached]
    projector = anisotropy_projector(scan.protocol)
    for rows in blocks(np.flatnonzero(scan.usable)):
        clean[rows] += (scan.signal[rows] - clean[rows]) @ projector
    return scan.having(signal=Signal(clean), before_denoising=scan.signal)


def anisotropy_projector(protocol: Protocol) -> np.ndarray:
    """P [volumes, volumes], onto what the harmonics up to degree 4 add to each shell's mean.

    MP-PCA takes weak anisotropy for noise, and a posterior that sees less anisotropy than noise alone would give is
    sure that there is none. So the denoised signal D of the original S becomes D + (S − D) P.
    """
    projector = np.zeros((len(protocol), len(protocol)), np.float32)
    for shell in protocol.shells:
        if protocol.bvecs is not None and shell.bshape != 0:
            design = harmonics.basis(protocol.bvecs[shell.volumes], 4)
            projector[np.ix_(shell.volumes, shell.volumes)] = design @ np.linalg.pinv(design, 1e-6) - 1 / len(shell)
    return projector


def allow_for_denoising(scan: Scan, denoised: bool) -> Scan:
    """Replace an estimated σ by that of the floor, if the scan is said to be `denoised`, or looks it."""
    rows, coils = np.flatnonzero(scan.usable), scan.noise.magnitude_coils
    if not denoised and (
        scan.sigma is None or shared_noise(scan.signal, scan.protocol, scan.usable_mask, rows) < _SHARED
    ):
        return scan
    remedy = "Give the original scan's σ as --sigma, such as dwidenoise's map"
    floor = floor_sigma(scan.signal[scan.sample(50_000)], scan.protocol, coils) if coils else None
    if floor is None and denoised:
        raise InputError(f"Denoising hides σ, and no fluid shows the noise floor at high b. {remedy}.")
    if floor is None:
        message = (
            "Neighbouring voxels share their noise, as after denoising or interpolation. If the scan was "
            f"denoised, its intervals are far too narrow. {remedy}."
        )
        return scan.having(Finding("shared_noise", message))
    if not denoised and scan.sigma is not None and floor <= _HIDDEN * np.median(scan.sigma.values[rows]):
        return scan
    message = (
        f"The scan {'is' if denoised else 'looks'} denoised, so one σ for all voxels, {floor:.3g}, is read "
        f"from the noise floor in fluid. {remedy}, for one that follows the coils."
    )
    method = "estimated from the noise floor in fluid, since the scan is denoised"
    sigma = Sigma(np.full(len(scan.status), floor, np.float32), FLOOR_ERROR, method)
    return scan.having(Finding("sigma_from_floor", message, {"sigma": floor}), sigma=sigma)


def hides_its_floor(scan: Scan, factor: float) -> bool:
    """Whether the floor in fluid is far above `factor` times the scatter, which is all that resampling explains."""
    coils, sample = scan.noise.magnitude_coils, sampled_scatter(scan)
    if coils is None or sample is None:
        return False
    floor = floor_sigma(scan.signal[scan.sample(20_000)], scan.protocol, coils)
    return floor is not None and floor > _HIDDEN * factor * np.exp(np.median(sample.log_sigma))


def mppca(scan: Scan) -> np.ndarray:
    """dipy's (Veraart et al. 2016), of the corrected signal: [voxels, volumes], and NaN where it fails."""
    from dipy.denoise.localpca import mppca as dipy_mppca

    series, mask = scan.image, scan.mask
    shape = (*mask.shape, 1)[:3]
    thin = np.array(shape) < 5
    radius = np.minimum(2 + (series.shape[-1] > 125) + 2 * thin.sum(), (np.array(shape) - 1) // 2)
    if mask.ndim > 3 or is_table(mask.shape) or np.prod(2 * radius + 1) < 25:
        raise InputError(f"An image of shape {mask.shape} is too small to denoise. Leave out --denoise.")
    near = ndimage.maximum_filter(mask.reshape(shape), 2 * radius + 1)
    box = ndimage.find_objects(near.astype(np.uint8))[0]
    region = np.zeros(shape, bool)
    region[box] = True
    signal = series.gather(region.reshape(mask.shape)).reshape(*near[box].shape, -1)
    with np.errstate(over="ignore"):
        signal /= scan.signal.gains
    flat, places = signal.reshape(-1, signal.shape[-1]), np.flatnonzero(mask.reshape(shape)[box])
    for rows in blocks(np.arange(len(places))):
        flat[places[rows]] = scan.signal[rows]
    # One wild sample, which no stage has seen if it lies outside the mask, would swamp every patch that holds it.
    limit = _WILD * float(np.percentile(scan.s0[scan.usable], 99))
    wild = np.zeros(len(flat), bool)
    for rows in blocks(np.arange(len(flat))):
        block = flat[rows].astype(float)
        sound = np.abs(block) <= limit
        flat[rows], wild[rows] = np.where(sound, block, 0), ~sound.all(1)
    signal = flat.reshape(signal.shape)
    lift = -2 * min(signal.min(), 0)  # dipy clips at zero, which would give real-valued data a floor
    signal += lift
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on patches with fewer voxels than there are volumes, and on empty ones
        clean = dipy_mppca(signal, mask=near[box], patch_radius=radius)
    clean = clean[mask.reshape(shape)[box]]
    clean[wild[places] | ~(clean.any(1) & np.isfinite(clean).all(1))] = np.nan
    return clean - lift


def shared_noise(signal: Signal, protocol: Protocol, mask: np.ndarray, rows: np.ndarray) -> float:
    """The typical correlation between the residuals of neighbours, which is 0 in raw data.

    The voxels in `mask` are those `rows` of `signal`.
    """
    sources = [s for s in noise_only_sources(protocol) if s.residuals.shape[1] >= 2][:3]
    if is_table(mask.shape) or not sources:
        return 0.0
    places, axis = np.flatnonzero(mask), max(i for i, size in enumerate(mask.shape) if size > 1)
    paired = np.flatnonzero((np.diff(places) == 1) & (places[1:] % mask.shape[axis] > 0))
    if len(paired) < 200:
        return 0.0
    paired, unit = paired[:: len(paired) // _PAIRS + 1], []
    for values in (signal[rows[paired]].astype(float), signal[rows[paired + 1]].astype(float)):
        left = np.concatenate([values[:, source.volumes] @ source.residuals for source in sources], 1)
        scale = values[:, protocol.is_b0].mean(1, keepdims=True)
        left -= scale * (scale * left).sum(0) / np.square(scale).sum()  # scanner drift is common to all voxels
        unit.append(left / (np.linalg.norm(left, axis=1, keepdims=True) + 1e-30))
    return float(np.median(np.sum(unit[0] * unit[1], 1)))


def floor_sigma(signal: np.ndarray, protocol: Protocol, coils: int) -> float | None:
    """σ from the floor that fluid sits on in the highest shell, if `signal` [voxels, volumes] has both."""
    low, high = min(protocol.shells, key=lambda s: abs(s.b - 0.7)), max(protocol.shells, key=lambda s: s.b)
    reference = protocol.echo_references[protocol.echo_of(low)]
    if low.b > 1.25 or high.b < _DARK_B or not len(reference):
        return None
    groups = reference, low.volumes, high.volumes
    s0, weighted, floor = (signal[:, volumes].mean(1, dtype=float) for volumes in groups)
    fluid = is_fluid(weighted, s0, low.b, _FLUID, floor)
    fluid &= floor < 0.25 * s0  # not background
    if fluid.sum() < _FEWEST_FLUID:
        return None
    sigma = np.percentile(floor[fluid], 25) / magnitude_moments(coils)[1][0]  # tissue in a voxel only adds to it
    return float(sigma) if sigma > 0 else None
