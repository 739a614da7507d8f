"""Each shell's harmonics from the volumes of all shells, for schemes whose shells are too sparse to fit alone.

This is Gaussian-process regression (`acquisition.gaussian_process`), so it is linear in the signal, and turns with
the gradient table.
"""

import numpy as np
import torch

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.gaussian_process import regression_weights, signal_covariance, zeppelin_moments
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shared_s0 import SharedS0

# All of these are judgement, and stored posteriors depend on them.
_MANY_SHELLS = 8  # the fewest of a sparse scheme
_FEW_DIRECTIONS = 15  # its median shell has fewer
_BANK_SIZE = 64
_ORDER = 8
ODF_POWER = np.array([1, 0.3, 0.15, 0.08, 0.05])  # ⟨p_l²⟩ of each even degree
_NOISE = 0.02  # of S₀
# Of S₀, at each even degree: how far a shell may stray from the bank, as it does when timings differ.
_SHELL_SLACK = 0.02 / (np.arange(0, _ORDER + 1, 2) + 1)
_TE_CORRELATION_TIME = 200.0  # ms


def is_sparse(protocol: Protocol) -> bool:
    """Whether this is a scheme like CUSP or DSI, of many b-values with few directions each."""
    sizes = [len(shell) for shell in protocol.shells]
    return protocol.bvecs is not None and len(sizes) >= _MANY_SHELLS and float(np.median(sizes)) < _FEW_DIRECTIONS


def pooled_fits(protocol: Protocol, kept: np.ndarray, b_scale: float) -> list[np.ndarray]:
    """For each shell, the [coefficients, volumes] that estimate its harmonics y from the `kept` volumes.

    With ρ the correlation of two echo times, and ε_l the slack within one shell,

        cov(y_lm, S(g)) = (ρ ⟨p_l²⟩⟨K_l K_l′⟩ + ε_l²) √(4π) Y_lm(g).
    """
    shells = protocol.shells
    used = np.flatnonzero(kept & ~protocol.is_b0)
    axes = None if protocol.bvecs is None else protocol.bvecs[used]
    shell_of = np.argmax([np.isin(used, shell.volumes) for shell in shells], 0)
    is_member = np.arange(len(shells))[:, None] == shell_of  # [shells, used]
    correlation = _echo_correlation(protocol)[:, shell_of]  # [shells, used]
    of_volumes = _moments(protocol.b[used] * b_scale, protocol.bshape[used])
    of_shells = _moments(np.array([s.b for s in shells]) * b_scale, np.array([s.bshape for s in shells]))

    covariance = correlation[shell_of] * signal_covariance(of_volumes, axes, ODF_POWER)
    covariance += is_member[shell_of] * signal_covariance(_SHELL_SLACK[None, None], axes, np.ones_like(ODF_POWER))

    order = 0 if axes is None else _ORDER
    angular = np.ones((len(used), 1)) if axes is None else np.sqrt(4 * np.pi) * harmonics.basis(axes, order)
    radial = correlation[..., None] * ODF_POWER * np.einsum("skl,vkl->svl", of_shells, of_volumes, optimize=True)
    radial += is_member[..., None] * _SHELL_SLACK**2
    cross_covariance = radial[..., harmonics.indices(order)[0] // 2] * angular  # [shells, used, coefficients]

    weights = regression_weights(covariance, _NOISE, np.hstack(list(cross_covariance)))
    fits = np.zeros((weights.shape[1], len(protocol)))
    fits[:, used] = weights.T
    return np.split(fits, len(shells))


def _echo_correlation(protocol: Protocol) -> np.ndarray:
    """[shells, shells]. Where one S₀ serves all echo times, their shells have relaxed by different amounts."""
    if not isinstance(protocol, SharedS0):
        return np.ones((len(protocol.shells),) * 2)
    te = np.array([shell.te for shell in protocol.shells], float)
    return np.exp(-np.abs(te[:, None] - te) / _TE_CORRELATION_TIME)


def _moments(b: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Of zeppelins with D∥ from 0.1 to 3 µm²/ms, most of them slender."""
    u, v = torch.quasirandom.SobolEngine(2).draw(_BANK_SIZE, dtype=torch.float64).numpy().T
    axial = 0.1 + 2.9 * u
    return zeppelin_moments(b, shape, axial, axial * v**2, _ORDER)
