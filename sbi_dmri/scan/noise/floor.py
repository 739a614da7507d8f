"""The noise floor of a resampled scan. Averaging magnitudes lowers their scatter, and not their floor."""

from dataclasses import dataclass, replace

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.findings import Finding, fault
from sbi_dmri.scan.noise.correlation import Sharing
from sbi_dmri.scan.noise.scatter import sampled_scatter, smooth_field
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.simulators.magnitude import magnitude_moments
from sbi_dmri.simulators.noise import LEAST_SCATTER

CLEARLY_LOWER = 0.875  # a scatter above this is left at 1
_FAR_REACHING = 0.035  # `Sharing.reach`
_STEP = 0.05  # so that the scans of a cohort share their posteriors
_DARKEST, _FEWEST_DARK = 0.01, 300  # the share of the highest shell's samples that the floor is read from, and count


@dataclass(frozen=True)
class Resampling:
    """`scatter` is a share of the floor's σ, which is known to the relative `error`."""

    scatter: float
    error: float
    figures: dict[str, float | None]


def is_shared(sharing: Sharing) -> bool:
    return bool(np.log(sharing.factor) > max(-np.log(CLEARLY_LOWER), 4 * sharing.error))


def may_be_denoised(sharing: Sharing) -> bool:
    return is_shared(sharing) and sharing.reach > _FAR_REACHING


def find_resampling(scan: Scan, sharing: Sharing) -> Resampling | None:
    """The floor's σ is the lower of two upper bounds: from the neighbours' correlation, and from the darkest signal.

    The first is too high where the complex image was interpolated (zero-filling, partial Fourier) or upsampled, and
    the second where some signal is left everywhere, in which case the floor matters little.
    """
    coils = scan.noise.magnitude_coils
    if coils is None or not is_shared(sharing):
        return None
    factor, ceiling = min(sharing.factor, 1 / LEAST_SCATTER), np.inf
    for _ in range(2):  # near the floor, what the residuals say depends a little on the answer
        if (sample := sampled_scatter(scan, 1 / factor)) is None:
            return None
        scatter = np.exp(smooth_field(scan, sample.rows, sample.log_sigma).values[sample.rows].astype(float)) / factor
        ceiling = _darkest(scan, sample.rows, scatter) / magnitude_moments(coils)[1][0]
        factor = max(min(sharing.factor, ceiling, 1 / LEAST_SCATTER), 1)
    if 1 / factor > CLEARLY_LOWER:
        return None
    confirmed = abs(np.log(ceiling / sharing.factor)) < 0.2
    figures = {"by_correlation": sharing.factor, "by_darkest_signal": float(ceiling) if np.isfinite(ceiling) else None}
    return Resampling(1 / factor, float(np.hypot(0.04 if confirmed else 0.08, min(sharing.error, 0.1))), figures)


def allow_for_resampling(scan: Scan, settings: Settings, resampling: Resampling) -> Scan:
    """Report it, and tell the posterior of the scatter if it can be told. `scan.sigma` is the caller's to set."""
    scatter = max(round(_STEP * round(resampling.scatter / _STEP), 2), LEAST_SCATTER)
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


def floor_above_given(resampling: Resampling, ratio: float) -> Finding:
    """For a given σ that the residuals are `ratio` times."""
    excess = ratio / resampling.scatter
    message = (
        f"The scan looks resampled, and its noise floor is that of a σ {excess:.1f} times the one given. Give the σ "
        "of the scan before resampling, or leave it out."
    )
    return Finding("sigma_below_floor", message, {"ratio": excess})


def _darkest(scan: Scan, rows: np.ndarray, scatter: np.ndarray) -> float:
    """The mean of the most attenuated samples over their `scatter` [rows]: fluid, and white matter along its fibres.

    Each sample is chosen by what the shell's other volumes predict for it, so that its noise has no say.
    """
    protocol = scan.protocol
    shells = [shell for shell in protocol.shells if len(shell) >= 6]
    if not shells:
        return np.inf
    shell = max(shells, key=lambda shell: shell.b)
    designs = [np.ones((len(shell), 1))]  # a mean finds fluid more surely than harmonics do
    if protocol.bvecs is not None and shell.bshape != 0 and len(shell) >= 15:
        designs.append(harmonics.basis(protocol.bvecs[shell.volumes], 4 if len(shell) >= 45 else 2))
    values = scan.signal[rows][:, shell.volumes].astype(float)
    count, levels = min(max(int(_DARKEST * values.size), _FEWEST_DARK), values.size), []
    for design in designs:
        hat = design @ np.linalg.pinv(design, 1e-6)
        others = (hat - np.diag(hat.diagonal())) / np.maximum(1 - hat.diagonal(), 0.1)[:, None]
        predicted = (values @ others.T / scan.s0[rows, None]).ravel()
        predicted[values.ravel() == 0] = np.inf  # outside the field of view of that volume
        dark = (values / scatter[:, None]).ravel()[np.argpartition(predicted, count - 1)[:count]]
        levels.append(float(np.minimum(dark, 4 * np.median(dark)).mean()))
    return max(min(levels), 1e-6)
