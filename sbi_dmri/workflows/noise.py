"""What a scan's noise and free water are taken to be, and what the user is told of that."""

import logging
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.errors import InputError
from sbi_dmri.inference.denoising import mppca
from sbi_dmri.inference.series import Series, as_series
from sbi_dmri.inference.status import Status
from sbi_dmri.inference.voxels import Voxels
from sbi_dmri.simulators.noise import AVERAGED_SNR_MAX, UNKNOWN_SNR_MIN, Noise
from sbi_dmri.workflows.runtime import Warnings

log = logging.getLogger("sbi_dmri")

_SNR_MARGIN = 0.8  # a voxel this far below the training range still resembles noisy draws from its edge


def from_options(kind: str | None, coils: int | None, scatter: float | None) -> Noise | None:
    if kind is None and coils is None and scatter is None:
        return None
    kind = kind or ("rician" if coils is None else "ncchi")
    return Noise(kind, 1 if coils is None else coils, scatter=1.0 if scatter is None else scatter)


def free_water(
    signal: ArrayLike | Series, voxels: Voxels, noise: Noise, ventricles: ArrayLike | None, given: float | None
) -> float | None:
    if ventricles is None:
        return given
    if given is not None:
        raise InputError("--ventricles measures the free-water diffusivity, which is given too. Give one of them.")
    found = voxels.free_water(signal, ventricles, noise.magnitude_coils)
    log.info("Free water diffuses at %.2f µm²/ms in the ventricles.", found)
    return found


def default(voxels: Voxels, noise: Noise | str | None, warnings: Warnings) -> Noise:
    if noise is None and voxels.protocol.bvecs is None:
        noise = Noise.usual(voxels.protocol)
    if noise is None and voxels.is_real_valued():
        warnings.add("Many values are negative, so the data are taken as real-valued, with Gaussian noise.")
        noise = "gaussian"
    chosen = noise if isinstance(noise, Noise) else Noise(noise or "rician")
    if voxels.protocol.bvecs is None and chosen.snr_max == Noise.snr_max:
        return replace(chosen, snr_max=AVERAGED_SNR_MAX)
    return chosen


def settle(
    voxels: Voxels,
    sigma: ArrayLike | None,
    noise: Noise,
    fixed_by: str | None,
    warnings: Warnings,
    denoised: bool = False,
) -> Noise:
    """Give `voxels` their σ, and return the noise to train for. `fixed_by` names a posterior already trained."""
    if not voxels.usable.any():
        raise InputError("No voxel in the mask has a finite, positive signal. Check the image and the mask.")
    if fixed_by and noise.kind != "gaussian" and voxels.is_real_valued():
        warnings.add(f"Many values are negative, but the posterior expects magnitudes ({noise.kind} noise).")
    if sigma is not None:
        voxels.set_sigma(sigma, noise.magnitude_coils, denoised or noise.scatter < 1)
    elif noise.scatter < 1:
        raise InputError("With a scatter below 1, the scan cannot tell the σ that sets its floor. Give --sigma too.")
    else:
        voxels.estimate_sigma(noise.magnitude_coils)
        voxels.allow_for_denoising(noise.magnitude_coils, denoised)
    if voxels.sigma is not None:
        log.info("σ: %s; median %.3g.", voxels.sigma_method, np.nanmedian(voxels.sigma))
        if not noise.known and sigma is not None:
            warnings.add("This posterior was trained without σ, so the σ given only screens out noisy voxels.")
        return noise
    if fixed_by and noise.known:
        raise InputError(
            f"{fixed_by} needs σ, which this protocol has too few repeats to give. Give --sigma, or train "
            "with noise=unknown."
        )
    return without_sigma(noise, warnings)


def without_sigma(noise: Noise, warnings: Warnings) -> Noise:
    if noise.known:
        noise = replace(noise, snr_min=min(max(noise.snr_min, UNKNOWN_SNR_MIN), noise.snr_max), known=False)
    warnings.add(
        f"σ cannot be estimated from this protocol, so the posterior averages over SNRs from {noise.snr_min:g} to "
        f"{noise.snr_max:g}. Give --sigma for sharper intervals, and to see more than gross misfit."
    )
    return noise


def denoise(signal: ArrayLike | Series, voxels: Voxels) -> np.ndarray:
    """The denoised signal of `voxels`; any that MP-PCA cannot reach stay as they are."""
    log.info("Denoising by MP-PCA, which takes about a minute for every 50,000 voxels.")
    clean = mppca(as_series(signal), voxels.mask, voxels.gains)
    return np.where(np.isnan(clean) | ~voxels.usable[:, None], voxels.signal, clean)


def screen(voxels: Voxels, noise: Noise, warnings: Warnings) -> float | None:
    """Set aside the voxels that are noisier than any trained on, and return the median SNR of the rest."""
    if voxels.sigma is None:
        return None
    voxels.status[voxels.usable & (voxels.s0 < _SNR_MARGIN * noise.snr_min * voxels.sigma)] = Status.LOW_SNR
    snr = voxels.snr()
    if snr is None or not snr.size:
        raise InputError(
            f"Every voxel has an SNR below {noise.snr_min:g}, so none can be fitted. Check the mask, and that σ is "
            "in the image's units."
        )
    median = float(np.median(snr))
    if median > 1.25 * noise.snr_max:
        warnings.add(
            f"The median SNR is above {noise.snr_max:g}, the highest trained for, and is taken as that. If the data "
            "were denoised, or σ is not in the image's units, the intervals are too narrow."
        )
    return median
