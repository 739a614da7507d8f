"""The diffusivity of free water, measured in the ventricles."""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError

HIGHEST_B = 1.25  # ms/µm²; above it free water is lost in the noise floor
PLAUSIBLE = (1.2, 4.2)  # µm²/ms, from cold fixed tissue to pulsating fluid; brain tissue lies below


def ventricle_diffusivity(signal: np.ndarray, protocol: Protocol) -> float:
    """The median apparent diffusivity of `signal` [voxels, volumes] on its lowest shell, in µm²/ms."""
    shell = min(protocol.shells, key=lambda shell: shell.b)
    if shell.b > HIGHEST_B:
        raise InputError(
            f"Free water leaves no signal at the lowest shell, b = {shell.bval:.0f} s/mm², so the ventricles "
            "cannot give its diffusivity. Give --free-water-diffusivity instead."
        )
    echo = next(i for i, volumes in enumerate(protocol.echoes) if shell.volumes[0] in volumes)
    reference = protocol.references[echo]
    s0, weighted = signal[:, reference].mean(1), signal[:, shell.volumes].mean(1)
    usable = np.isfinite(s0 + weighted) & (s0 > 0) & (weighted > 0)
    if not usable.any():
        raise InputError("The ventricle mask holds no voxel with signal. Draw it inside the ventricles.")
    found = float(np.median(np.log(s0[usable] / weighted[usable])) / (shell.b - protocol.b[reference].mean()))
    if not PLAUSIBLE[0] <= found <= PLAUSIBLE[1]:
        raise InputError(
            f"The diffusivity in the ventricle mask is {found:.2f} µm²/ms, which is not free water's. Draw the "
            "mask well inside the ventricles, or give --free-water-diffusivity."
        )
    return round(found, 2)
