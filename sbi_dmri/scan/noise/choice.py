"""What a scan's noise is taken to be: its kind, its σ, and the voxels that are too noisy to fit."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_dmri.errors import InputError, NothingToFit
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.noise.correlation import measure_sharing
from sbi_dmri.scan.noise.denoised import as_apparently_denoised, as_declared_denoised, floor_exceeds_resampling
from sbi_dmri.scan.noise.given_sigma import with_given_sigma
from sbi_dmri.scan.noise.resampled import Resampling, allow_for_resampling, find_resampling
from sbi_dmri.scan.noise.residuals import estimate_sigma
from sbi_dmri.scan.scan import Scan, Settings, Sigma
from sbi_dmri.scan.status import Status
from sbi_dmri.simulators.noise import AVERAGED_SNR_MAX, UNKNOWN_SNR_MIN, Noise

# All are judgement.
_OFTEN_NEGATIVE = 0.02  # of the highest shell's values; interpolation alone leaves far fewer
_BELOW_TRAINING = 0.8  # of the lowest SNR trained for; a voxel down to this still resembles noisy draws from there
_ABOVE_TRAINING = 1.25  # of the highest SNR trained for
_OFTEN_SPARED = 0.005  # of the voxels; wild scatter in fewer is not worth a note
_FEW_SPARED = 5  # voxels; nor is it in so few


@dataclass(frozen=True, eq=False)
class _FloorSigma(Sigma):
    """Remembers how it follows from the residuals, so that it can be estimated again from other volumes."""

    resampling: Resampling


def choose_noise(scan: Scan, settings: Settings) -> Scan:
    """That of a trained posterior; else the one asked for; else Rician, unless the data cannot be magnitudes."""
    if settings.trained_for:
        _, noise = settings.trained_for
        if noise.kind != "gaussian" and _is_real_valued(scan):
            message = f"Many values are negative, but the posterior expects magnitudes ({noise.kind} noise)."
            scan = scan.having(Finding("negative_magnitudes", message))
        return scan.having(noise=noise)
    asked = settings.noise
    averaged = scan.protocol.bvecs is None
    if asked is None and not averaged and _is_real_valued(scan):
        message = "Many values are negative, so the data are taken as real-valued, with Gaussian noise."
        return scan.having(Finding("real_valued", message), noise=Noise("gaussian"))
    noise = Noise(asked) if isinstance(asked, str) else asked or Noise.usual(scan.protocol)
    if averaged and noise.snr_max == Noise.snr_max:
        noise = replace(noise, snr_max=AVERAGED_SNR_MAX)
    return scan.having(noise=noise)


def settle_sigma(scan: Scan, settings: Settings) -> Scan:
    """The σ that is given; else that of the floor, if the scan is denoised or resampled; else that of the residuals."""
    if settings.sigma is not None:
        return with_given_sigma(scan, settings.sigma, settings)
    if scan.noise.scatter < 1:
        raise InputError("With a scatter below 1, the scan cannot tell the σ that sets its floor. Give --sigma too.")
    if settings.denoised:
        return as_declared_denoised(_estimated(scan))

    sharing = measure_sharing(scan)
    resampling = find_resampling(scan, sharing) if scan.noise.known else None
    if resampling is None:
        scan = _estimated(scan)
        if scan.sigma is None:
            return _without_sigma(scan, settings)
        return as_apparently_denoised(scan) or scan

    # Denoising makes neighbours share their noise too.
    suspect = sharing.may_be_denoised or floor_exceeds_resampling(scan, sharing.factor)
    if suspect and (denoised := as_apparently_denoised(_estimated(scan))):
        return denoised
    return _estimated(allow_for_resampling(scan, settings, resampling), resampling if settings.repair else None)


def screen_by_snr(scan: Scan, settings: Settings) -> Scan:
    """Set aside the voxels that are noisier than any trained on."""
    if scan.sigma is None:
        return scan
    noise = scan.noise
    scan = scan.excluding(scan.s0 < _BELOW_TRAINING * noise.snr_min * scan.sigma.values, Status.LOW_SNR)
    if not scan.usable.any():
        raise NothingToFit(
            f"Every voxel has an SNR below {noise.snr_min:g}, so none can be fitted. Check the mask, and that σ is "
            "in the image's units."
        )
    snr = scan.median_snr()
    if snr is None or snr <= _ABOVE_TRAINING * noise.snr_max:
        return scan
    message = (
        f"The median SNR is above {noise.snr_max:g}, the highest trained for, and is taken as that. If the data "
        "were denoised, or σ is not in the image's units, the intervals are too narrow."
    )
    return scan.having(Finding("snr_above_training", message, {"snr": snr}))


def with_estimated_sigma(scan: Scan) -> Scan:
    """Again, as for a subset of the volumes. Its `sigma` is None if the protocol cannot tell."""
    return _estimated(scan, scan.sigma.resampling if isinstance(scan.sigma, _FloorSigma) else None)


def _estimated(scan: Scan, resampling: Resampling | None = None) -> Scan:
    """With the σ of its residuals, or with `resampling` the floor's σ that follows from them."""
    rows = np.flatnonzero(scan.usable)
    scatter = resampling.scatter if resampling else 1
    estimate = estimate_sigma(scan.signal, scan.protocol, scan.usable_mask, scan.noise.magnitude_coils, rows, scatter)
    if estimate is None:
        return scan.having(sigma=None)
    if estimate.caveat:
        scan = scan.having(Finding("sigma_holds_anatomy", f"{estimate.caveat} Give --sigma if you know it."))
    if estimate.spared > max(_OFTEN_SPARED * len(rows), _FEW_SPARED):
        message = (
            f"{estimate.spared} voxels hold or adjoin something that scatters far more than noise, as pulsating "
            "fluid does. Their σ is estimated without that scatter."
        )
        scan = scan.having(note("wild_neighbours", message, {"voxels": estimate.spared}))

    values = np.full(len(scan.status), np.nan, np.float32)
    values[rows] = estimate.sigma
    error = np.zeros(len(scan.status), np.float32)
    error[rows] = estimate.error
    method = f"estimated from {estimate.method}"
    if resampling is None:
        return scan.having(sigma=Sigma(values, error, method))
    method += f", times {1 / scatter:.2f} for the noise floor of a resampled scan"
    return scan.having(sigma=_FloorSigma(values, np.hypot(error, np.float32(resampling.error)), method, resampling))


def _is_real_valued(scan: Scan) -> bool:
    highest = max(scan.protocol.shells, key=lambda shell: shell.b).volumes
    return bool(np.mean(scan.signal[scan.sample()][:, highest] < 0) > _OFTEN_NEGATIVE)


def _without_sigma(scan: Scan, settings: Settings) -> Scan:
    noise = scan.noise
    if noise.known and settings.trained_for:
        raise InputError(
            f"{settings.trained_for[0]} needs σ, which this protocol has too few repeats to give. Give --sigma, or "
            "train with noise=unknown."
        )
    if noise.known:
        noise = replace(noise, snr_min=noise.nearest_snr(UNKNOWN_SNR_MIN), known=False)
    message = (
        f"σ cannot be estimated from this protocol, so the posterior averages over SNRs from {noise.snr_min:g} to "
        f"{noise.snr_max:g}. Give --sigma for sharper intervals, and to see more than gross misfit."
    )
    return scan.having(Finding("sigma_unknown", message), noise=noise)
