"""Reading σ from the noise floor: the mean magnitude where there is no signal, which averaging does not lower.

Signal that is left only adds to the floor, so the σ that is read is an upper bound. Denoised scans read it in fluid,
since their residuals say nothing of σ. Resampled scans read it against their scatter, which follows the coils.
"""

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol, Shell
from sbi_dmri.scan.fluid import BEST_B, HIGHEST_B, is_fluid
from sbi_dmri.scan.scan import Scan
from sbi_dmri.simulators.magnitude import magnitude_moments

# Reading it in fluid. All are judgement.
_FLUID = 2.2  # µm²/ms, the least diffusivity of fluid
_DARK_B = 2.4  # ms/µm², which leaves at most 0.5% of its signal
_BRIGHTER_THAN_AIR = 4  # S₀ over the floor
_SEARCHED = 50_000  # voxels, at the most
_FEWEST_FLUID = 10  # voxels
_PURE_PERCENTILE = 25  # of the fluid voxels' floors; the higher ones hold some tissue

# Reading it in the darkest samples. All are judgement.
_DARKEST = 0.01  # of the highest shell's samples
_FEWEST_DARK = 300  # samples
_SMALLEST_SHELL = 6  # volumes
_VOLUMES_FOR_ORDER = {2: 15, 4: 45}  # what a shell needs for harmonics of each order
_HIGHEST_LEVERAGE = 0.9  # keeps a sample that the others cannot predict from dividing by zero


def sigma_in_fluid(scan: Scan) -> float | None:
    """From the highest shell; None without magnitudes, fluid, or the shells to find it."""
    protocol = scan.protocol
    coils = scan.noise.magnitude_coils
    low = min(protocol.shells, key=lambda shell: abs(shell.b - BEST_B))
    high = max(protocol.shells, key=lambda shell: shell.b)
    reference = protocol.echo_references[protocol.echo_of(low)]
    if coils is None or low.b > HIGHEST_B or high.b < _DARK_B or not len(reference):
        return None
    signal = scan.signal[scan.sample(_SEARCHED)]
    s0 = signal[:, reference].mean(1, dtype=float)
    weighted = signal[:, low.volumes].mean(1, dtype=float)
    floor = signal[:, high.volumes].mean(1, dtype=float)
    fluid = is_fluid(weighted, s0, low.b, _FLUID, floor) & (s0 > _BRIGHTER_THAN_AIR * floor)
    if fluid.sum() < _FEWEST_FLUID:
        return None
    sigma = _sigma_of(np.percentile(floor[fluid], _PURE_PERCENTILE), coils)
    return sigma if sigma > 0 else None


def sigma_over_scatter(scan: Scan, rows: np.ndarray, scatter: np.ndarray, coils: int) -> float:
    """σ as a multiple of the `scatter` [rows]; infinite without a shell to read it in.

    It is read from the highest shell's most attenuated samples: fluid, and white matter along its fibres. Each is
    chosen by its leave-one-out prediction from the shell's other volumes, so that its own noise has no say.
    """
    shells = [shell for shell in scan.protocol.shells if len(shell) >= _SMALLEST_SHELL]
    if not shells:
        return np.inf
    shell = max(shells, key=lambda shell: shell.b)
    signal = scan.signal[rows][:, shell.volumes].astype(float)
    count = min(max(int(_DARKEST * signal.size), _FEWEST_DARK), signal.size)
    floors = []
    for design in _designs(scan.protocol, shell):
        attenuation = signal @ _leave_one_out(design).T / scan.s0[rows, None]
        attenuation[signal == 0] = np.inf  # outside the field of view of that volume
        darkest = np.argpartition(attenuation.ravel(), count - 1)[:count]
        floors.append(float((signal / scatter[:, None]).ravel()[darkest].mean()))
    return _sigma_of(max(min(floors), 1e-6), coils)


def _sigma_of(floor: float, coils: int) -> float:
    """The floor is σ √2 Γ(coils + ½)/Γ(coils), which is 1.25 σ for Rician noise."""
    _, means, _ = magnitude_moments(coils)
    return float(floor / means[0])


def _designs(protocol: Protocol, shell: Shell) -> list[np.ndarray]:
    """A mean finds fluid more surely, and harmonics find the directions along fibres."""
    mean = np.ones((len(shell), 1))
    orders = [order for order, volumes in _VOLUMES_FOR_ORDER.items() if len(shell) >= volumes]
    if protocol.bvecs is None or shell.bshape == 0 or not orders:
        return [mean]
    return [mean, harmonics.basis(protocol.bvecs[shell.volumes], max(orders))]


def _leave_one_out(design: np.ndarray) -> np.ndarray:
    """The matrix that predicts each volume from the others: H_ij / (1 − H_ii) for j ≠ i, with the hat matrix H."""
    hat = design @ np.linalg.pinv(design, 1e-6)
    leverage = hat.diagonal()
    return (hat - np.diag(leverage)) / (1 - np.minimum(leverage, _HIGHEST_LEVERAGE))[:, None]
