"""A rough sorting of voxels into white matter, grey matter and fluid, from the signal alone.

It does not use the fitted maps, which may show the prior. It serves the report's verdict, and is no segmentation.
"""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.fluid import MOSTLY_FLUID, is_fluid
from sbi_dmri.scan.scan import Scan

WHITE, GREY, TISSUE, FLUID = "white matter", "grey matter", "tissue", "fluid"
WHITE_FA = 0.25
_DECAY = 4.6  # b times free water's diffusivity, up to which a tensor describes tissue: b = 1500 in vivo
_FLOOR = 1.5  # σ; the mean of pure Rician noise is 1.25
_WORST_CONDITION = 30
# An orthonormal basis of symmetric tensors: the isotropic one, then five without trace.
_BASIS = np.array(
    [np.diag(diagonal) / np.linalg.norm(diagonal) for diagonal in ([1, 1, 1], [1, -1, 0], [1, 1, -2])]
    + [(np.outer(*np.eye(3)[pair]) + np.outer(*np.eye(3)[pair]).T) / np.sqrt(2) for pair in ([0, 1], [0, 2], [1, 2])]
)


def tissue_classes(scan: Scan, rows: np.ndarray, free_water: float) -> np.ndarray:
    """The class of each of the scan's `rows`. Without enough directions, white and grey matter are both `TISSUE`."""
    protocol, reference = scan.protocol, scan.protocol.reference_groups[0]
    echo = next(echo for echo in protocol.echoes if reference[0] in echo)
    shells = [shell for shell in protocol.shells if shell.volumes[0] in echo]
    if not shells:
        return np.full(len(rows), TISSUE)
    attenuation = scan.signal[rows] / scan.s0[rows, None]

    shell = min(shells, key=lambda shell: abs(shell.b * free_water - 3))
    shell_mean = attenuation[:, shell.volumes].mean(1)
    fluid = is_fluid(shell_mean, 1.0, shell.b - protocol.b[reference].mean(), MOSTLY_FLUID * free_water)
    if scan.sigma is not None and shell.b * free_water > _DECAY:  # fluid has sunk into the noise floor
        fluid |= shell_mean < _FLOOR * scan.sigma.values[rows] / scan.s0[rows]

    for highest in sorted({max(shell.b, _DECAY / free_water) for shell in shells}):
        volumes = np.array([volume for shell in shells if shell.b <= highest for volume in shell.volumes], int)
        if (fa := _anisotropy(attenuation, protocol, volumes)) is not None:
            return np.where(fluid, FLUID, np.where(fa >= WHITE_FA, WHITE, GREY))
    return np.where(fluid, FLUID, TISSUE)


def _anisotropy(attenuation: np.ndarray, protocol: Protocol, volumes: np.ndarray) -> np.ndarray | None:
    """FA by least squares on −ln S/S₀ = B:D, or None if these volumes do not fix a tensor.

    With d₀ the isotropic part of D and a the rest, FA² = 3|a|² / 2(d₀² + |a|²). Noise adds s² tr cov(a) to |a|², where
    s² is the residuals' variance. That is taken off, or noisy grey matter would pass for white.
    """
    if protocol.bvecs is None or len(volumes) < 6:
        return None
    btensors = protocol.btensors[volumes] - protocol.btensors[protocol.reference_groups[0]].mean(0)
    design = np.einsum("vij,kij->vk", btensors / 1000, _BASIS)
    if np.linalg.cond(design) > _WORST_CONDITION:
        return None
    decay, inverse = -np.log(attenuation[:, volumes].clip(0.01)), np.linalg.pinv(design)
    tensors = decay @ inverse.T
    variance = np.square(decay - tensors @ design.T).sum(1) / max(1, len(volumes) - 6)
    power = (np.square(tensors[:, 1:]).sum(1) - variance * np.square(inverse[1:]).sum()).clip(0)
    return np.sqrt(1.5 * power / (np.square(tensors[:, 0]) + power + 1e-12))
