"""Which voxels hold fluid: those whose signal decays with b much faster than that of any tissue."""

import numpy as np

# Apparent diffusivities, as shares of free water's. Both are judgement.
MOSTLY_FLUID = 0.55  # about halfway from brain tissue (0.25) to free water
NEARLY_PURE_FLUID = 0.8

# The shell in which to measure fluid's diffusivity, in ms/µm². Both are judgement.
BEST_B = 0.7  # flow inflates the diffusivity at lower b
HIGHEST_B = 1.25  # above this, no signal is left

_FAINT = 0.5  # of the median voxel's attenuation; judgement


def attenuation_limit(b: float, diffusivity: float) -> float:
    """S/S₀ = exp(−b D), below which a voxel diffuses faster than D. b is in ms/µm², and D in µm²/ms."""
    return float(np.exp(-b * diffusivity))


def is_fluid(
    weighted: np.ndarray, s0: np.ndarray | float, b: float, diffusivity: float, floor: np.ndarray | float = 0.0
) -> np.ndarray:
    """S² − floor² < (S₀ exp(−b D))², from each voxel's mean signal S in a shell and at b = 0.

    Magnitudes add the noise `floor` in quadrature. `diffusivity` is the least D that counts as fluid.
    """
    return weighted < np.hypot(s0 * attenuation_limit(b, diffusivity), floor)


def is_fluid_by_contrast(attenuation: np.ndarray, among: np.ndarray) -> np.ndarray:
    """For a scan whose scale is still in doubt: S/S₀ is far below the median of the voxels marked in `among`."""
    return attenuation < _FAINT * np.median(attenuation[among])
