"""A rough sorting of voxels into white matter, grey matter and fluid, from the signal alone.

It does not use the fitted maps, which may show the prior. It serves the report's verdict, and is no segmentation.
"""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.fluid import MOSTLY_FLUID, is_fluid
from sbi_dmri.scan.scan import Scan

WHITE = "white matter"
GREY = "grey matter"
TISSUE = "tissue"
FLUID = "fluid"
CLASSES = (WHITE, GREY, TISSUE, FLUID)

# All are judgement. An exponent is b times free water's diffusivity, so that it holds ex vivo too.
WHITE_FA = 0.25  # the least of white matter
_FLUID_EXPONENT = 3  # of the shell that tells fluid best: b = 1000 s/mm² in vivo
_TENSOR_EXPONENT = 4.6  # up to which a tensor describes tissue: just over b = 1500 s/mm² in vivo
_FLOOR = 1.5  # σ; the mean of pure Rician noise is 1.25
_WORST_CONDITION = 30  # of a design that fixes a tensor
_LEAST_ATTENUATION = 0.01  # S/S₀ is raised to this before its logarithm is taken

# An orthonormal basis of symmetric tensors: the isotropic one, then five without trace.
_BASIS = np.array(
    [
        np.diag([1, 1, 1]) / np.sqrt(3),
        np.diag([1, -1, 0]) / np.sqrt(2),
        np.diag([1, 1, -2]) / np.sqrt(6),
        np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]) / np.sqrt(2),
        np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]]) / np.sqrt(2),
    ]
)


def tissue_classes(scan: Scan, rows: np.ndarray, free_water: float) -> np.ndarray:
    """The class of each of the scan's `rows`. Without enough directions, white and grey matter are both `TISSUE`."""
    protocol = scan.protocol
    reference = protocol.reference_groups[0]
    echo = next(echo for echo in protocol.echoes if reference[0] in echo)
    shells = [shell for shell in protocol.shells if shell.volumes[0] in echo]
    if not shells:
        return np.full(len(rows), TISSUE)
    attenuation = scan.signal[rows] / scan.s0[rows, None]

    shell = min(shells, key=lambda shell: abs(shell.b * free_water - _FLUID_EXPONENT))
    shell_mean = attenuation[:, shell.volumes].mean(1)
    fluid = is_fluid(shell_mean, 1.0, shell.b - protocol.b[reference].mean(), MOSTLY_FLUID * free_water)
    if scan.sigma is not None and shell.b * free_water > _TENSOR_EXPONENT:  # fluid has sunk into the noise floor
        fluid |= shell_mean < _FLOOR * scan.sigma.values[rows] / scan.s0[rows]

    # The low shells; and if they do not fix a tensor, one more at a time.
    for highest in sorted({max(shell.b, _TENSOR_EXPONENT / free_water) for shell in shells}):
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
    decay = -np.log(attenuation[:, volumes].clip(_LEAST_ATTENUATION))
    inverse = np.linalg.pinv(design)
    tensors = decay @ inverse.T
    variance = np.square(decay - tensors @ design.T).sum(1) / max(1, len(volumes) - 6)
    power = (np.square(tensors[:, 1:]).sum(1) - variance * np.square(inverse[1:]).sum()).clip(0)
    return np.sqrt(1.5 * power / (np.square(tensors[:, 0]) + power + 1e-12))
