"""The diffusivity of free water, measured in the ventricles."""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.fluid import BEST_B, HIGHEST_B
from sbi_dmri.scan.grids import as_mask
from sbi_dmri.scan.scan import Scan, Settings

# Diffusivities in µm²/ms. All are judgement.
_LEAST_PLAUSIBLE = 1.2  # the water of cold, fixed tissue; brain tissue lies below
_MOST_AT_REST = 3.3
_MOST_PLAUSIBLE = 4.2  # pulsating fluid


def measure_free_water(scan: Scan, settings: Settings) -> Scan:
    """In a mask of the ventricles, which may reach outside the scan's."""
    if settings.ventricles is None:
        return scan.having(free_water=settings.free_water)
    if settings.free_water is not None:
        raise InputError("--ventricles measures the free-water diffusivity, which is given too. Give one of them.")
    ventricles = as_mask(settings.ventricles, scan.mask.shape, "ventricle mask")
    signal = scan.image.gather(ventricles) / scan.signal.gains
    # Fields and outliers are known only within the scan's mask.
    signal[scan.mask[ventricles]] = scan.signal[np.flatnonzero(ventricles[scan.mask])]
    diffusivity, doubts = ventricle_diffusivity(signal, scan.protocol, _noise_power(scan, ventricles))
    figures = {"diffusivity": diffusivity}
    measured = note("free_water", f"Free water diffuses at {diffusivity:.2f} µm²/ms in the ventricles.", figures)
    doubted = [Finding("free_water_doubtful", doubt, figures) for doubt in doubts]
    return scan.having(measured, *doubted, free_water=diffusivity)


def ventricle_diffusivity(signal: np.ndarray, protocol: Protocol, floor: float) -> tuple[float, list[str]]:
    """The diffusivity of `signal` [voxels, volumes] in µm²/ms, and any doubts about it.

    D = −ln median[(⟨S²⟩ − floor)/S₀²] / 2b, on one shell. `floor` is what noise adds to ⟨S²⟩: 2σ² for each coil.
    """
    references = {shell: protocol.echo_references[protocol.echo_of(shell)] for shell in protocol.shells}
    shell = min(references, key=lambda shell: (not len(references[shell]), shell.b > HIGHEST_B, abs(shell.b - BEST_B)))
    reference = references[shell]
    if shell.b > HIGHEST_B or not len(reference):
        raise InputError(
            f"Free water leaves no signal at the lowest shell, b = {shell.bval:.0f} s/mm², so the ventricles "
            "cannot give its diffusivity. Give --free-water-diffusivity instead."
        )
    signal = signal[np.isfinite(signal).all(1) & (signal[:, reference].mean(1) > 0)].astype(float)
    if not len(signal):
        raise InputError("The ventricle mask holds no voxel with signal. Draw it inside the ventricles.")
    s0 = signal[:, reference].mean(1)
    power = np.square(signal[:, shell.volumes]).mean(1) - floor
    squared_attenuation = max(float(np.median(power / s0**2)), 1e-12)
    diffusivity = -0.5 * float(np.log(squared_attenuation)) / (shell.b - protocol.b[reference].mean())
    remedy = "Draw the mask well inside the ventricles, or give --free-water-diffusivity."
    if not _LEAST_PLAUSIBLE <= diffusivity <= _MOST_PLAUSIBLE:
        raise InputError(
            f"The diffusivity in the ventricle mask is {diffusivity:.2f} µm²/ms, not free water's. {remedy}"
        )
    doubts = []
    if np.median(power) < floor:
        doubts.append(
            f"At b = {shell.bval:.0f} the ventricles are near the noise floor, so {diffusivity:.2f} µm²/ms is rough."
        )
    if diffusivity > _MOST_AT_REST:
        doubts.append(f"The ventricles give {diffusivity:.2f} µm²/ms, more than water at rest, which points to flow.")
    return round(float(diffusivity), 2), [f"{doubt} It scales every prior. {remedy}" for doubt in doubts]


def _noise_power(scan: Scan, ventricles: np.ndarray) -> float:
    """What noise adds to ⟨S²⟩ there: σ² for each real channel, or 0 if σ is unknown."""
    if scan.sigma is None:
        return 0.0
    inside = scan.usable & ventricles[scan.mask]
    sigma = float(np.median(scan.sigma.values[inside if inside.any() else scan.usable]))
    coils = scan.noise.magnitude_coils
    channels = 2 * coils if coils else 1
    return channels * sigma**2
