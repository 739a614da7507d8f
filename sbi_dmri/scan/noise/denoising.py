"""Denoising a scan by dipy's MP-PCA (Veraart et al. 2016). Its σ stays that of the original: see `denoised.py`."""

import logging
import warnings

import numpy as np
from scipy import ndimage

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import Signal, blocks

_RADIUS = 2  # voxels; dipy's default, a patch of 5 × 5 × 5
_SMALLEST_PATCH = 25  # voxels; judgement
_KEPT_DEGREE = 4  # of the harmonics that are kept as they were; judgement
_WILD = 20  # times the brightest tissue's S₀; judgement
_BRIGHTEST = 99  # the percentile of S₀ that stands for that tissue; judgement


def denoise(scan: Scan) -> Scan:
    """After σ is settled. Voxels that MP-PCA cannot reach stay as they are, and so does each shell's anisotropy."""
    logging.getLogger("sbi_dmri").info("Denoising by MP-PCA, which takes about a minute for every 50,000 voxels.")
    clean = _mppca(scan)
    unreached = np.flatnonzero(np.isnan(clean).any(1) | ~scan.usable)
    clean[unreached] = scan.signal[unreached]
    projector = _anisotropy_projector(scan.protocol)
    for rows in blocks(np.flatnonzero(scan.usable)):
        clean[rows] += (scan.signal[rows] - clean[rows]) @ projector
    return scan.having(signal=Signal(clean), before_denoising=scan.signal)


def _anisotropy_projector(protocol: Protocol) -> np.ndarray:
    """P [volumes, volumes], onto what the low harmonics add to each shell's mean.

    MP-PCA takes weak anisotropy for noise, and a posterior that sees less anisotropy than noise alone would give is
    sure that there is none. So the denoised signal D of the original S becomes D + (S − D) P.
    """
    projector = np.zeros((len(protocol), len(protocol)), np.float32)
    for shell in protocol.shells:
        if protocol.bvecs is not None and shell.bshape != 0:
            design = harmonics.basis(protocol.bvecs[shell.volumes], _KEPT_DEGREE)
            projector[np.ix_(shell.volumes, shell.volumes)] = design @ np.linalg.pinv(design, 1e-6) - 1 / len(shell)
    return projector


def _mppca(scan: Scan) -> np.ndarray:
    """Of the corrected signal: [voxels, volumes], and NaN where it fails."""
    from dipy.denoise.localpca import mppca

    radius = _patch_radius(scan.mask.shape, len(scan.protocol))
    mask = np.atleast_3d(scan.mask)
    in_patches = ndimage.maximum_filter(mask, 2 * radius + 1)
    box = ndimage.find_objects(in_patches.astype(np.uint8))[0]
    signal = _corrected_box(scan, box)
    wild = _zero_wild_samples(signal, _WILD * float(np.percentile(scan.s0[scan.usable], _BRIGHTEST)))
    lift = -2 * min(signal.min(), 0)  # dipy clips at zero, which would give real-valued data a floor
    signal += lift
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on patches with fewer voxels than there are volumes, and on empty ones
        clean = mppca(signal.reshape(*mask[box].shape, -1), mask=in_patches[box], patch_radius=radius)
    clean = clean[mask[box]]
    failed = ~clean.any(1) | ~np.isfinite(clean).all(1)
    clean[failed | wild[mask[box].ravel()]] = np.nan
    return clean - lift


def _patch_radius(shape: tuple[int, ...], n_volumes: int) -> np.ndarray:
    """Along three axes. A patch is widened for each thin axis, and for more volumes than it has voxels."""
    sizes = np.array((*shape, 1)[:3])
    width = 2 * _RADIUS + 1
    radius = _RADIUS + 2 * np.count_nonzero(sizes < width)
    if n_volumes > width**3:
        radius += 1
    radii = np.minimum(radius, (sizes - 1) // 2)
    if len(shape) > 3 or is_table(shape) or np.prod(2 * radii + 1) < _SMALLEST_PATCH:
        raise InputError(f"An image of shape {shape} is too small to denoise. Leave out --denoise.")
    return radii


def _corrected_box(scan: Scan, box: tuple[slice, ...]) -> np.ndarray:
    """[voxels of the box, volumes]. Outside the mask, the only corrections known are the volumes' gains."""
    mask = np.atleast_3d(scan.mask)
    in_box = np.zeros(mask.shape, bool)
    in_box[box] = True
    signal = scan.image.gather(in_box.reshape(scan.mask.shape))
    with np.errstate(over="ignore"):
        signal /= scan.signal.gains
    places = np.flatnonzero(mask[box])
    for rows in blocks(np.arange(len(places))):
        signal[places[rows]] = scan.signal[rows]
    return signal


def _zero_wild_samples(signal: np.ndarray, limit: float) -> np.ndarray:
    """In place, in `signal` [voxels, volumes]; returns which voxels had any.

    One wild sample, which no stage has seen if it lies outside the mask, would swamp every patch that holds it.
    """
    wild = np.zeros(len(signal), bool)
    for rows in blocks(np.arange(len(signal))):
        block = signal[rows].astype(float)
        sound = np.abs(block) <= limit
        signal[rows] = np.where(sound, block, 0)
        wild[rows] = ~sound.all(1)
    return wild
