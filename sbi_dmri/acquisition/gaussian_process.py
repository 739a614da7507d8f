"""Gaussian-process regression of a voxel's signal over b-tensors, as in eddy (Andersson and Sotiropoulos 2015).

The prior is the signal of a bank of fibre kernels under random ODFs. With K_l a kernel's Legendre moments, and ⟨p_l²⟩
the ODFs' mean power at degree l, two volumes with the axes g and g′ have the covariance

    K = Σ_l (2l + 1) ⟨p_l²⟩ ⟨K_l K_l′⟩ P_l(g·g′),

where ⟨K_l K_l′⟩ is a mean over the bank. K is the same in any frame. Given the signal S with white noise σ, any
linear quantity y of the noise-free signal is estimated by

    E[y | S] = S (K + σ²I)⁻¹ cov(S, y).

Each use has its own bank, ODF power and σ, and stored posteriors depend on those that their features were made with.
Signals are shares of S₀, b is in ms/µm², and diffusivities are in µm²/ms.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import eval_legendre

from sbi_dmri.acquisition.harmonics import legendre_quadrature

_NODES = 24  # of the quadrature, which is then exact up to degree 94; judgement


def zeppelin_moments(
    b: np.ndarray, bshape: np.ndarray, axial: np.ndarray, radial: np.ndarray, order: int
) -> np.ndarray:
    """K_l = ∫₀¹ exp(−bD⊥ − (D∥ − D⊥) B:uu) P_l(ξ) dξ, as [encodings, bank, even l ≤ order].

    `b` and `bshape` are [encodings], and the diffusivities [bank]. The moments are divided by √bank, so that their
    products, summed over the bank, are means.
    """
    xi, weights = legendre_quadrature(_NODES, order)
    along = b[:, None] * (bshape[:, None] * xi**2 + (1 - bshape[:, None]) / 3)
    kernels = np.exp(-b[:, None, None] * radial[:, None] - along[:, None] * (axial - radial)[:, None])
    return kernels @ weights / np.sqrt(len(axial))


def signal_covariance(moments: np.ndarray, axes: np.ndarray | None, odf_power: ArrayLike) -> np.ndarray:
    """K [volumes, volumes], from `moments` [volumes, bank, even l], `axes` [volumes, 3] and ⟨p_l²⟩ [even l].

    One row of `moments` serves for all volumes of a shell. Direction averages have no `axes`, and only l = 0.
    """
    powers = np.asarray(odf_power)
    if axes is None:
        return powers[0] * moments[..., 0] @ moments[..., 0].T
    cosines = (axes @ axes.T).clip(-1, 1)
    covariance = np.zeros_like(cosines)
    for index in np.flatnonzero(powers):
        degree = 2 * index
        over_bank = moments[..., index] @ moments[..., index].T
        covariance += (2 * degree + 1) * powers[index] * over_bank * eval_legendre(degree, cosines)
    return covariance


def regression_weights(covariance: np.ndarray, noise: float, cross_covariance: np.ndarray) -> np.ndarray:
    """W = (K + σ²I)⁻¹ cov(S, y), as [volumes, targets], so that E[y | S] = SW."""
    return np.linalg.solve(covariance + noise**2 * np.eye(len(covariance)), cross_covariance)


def residual_operator(covariance: np.ndarray, noise: float) -> np.ndarray:
    """P = σ²(K + σ²I)⁻¹, the precision of S in units of 1/σ², as [volumes, volumes].

    PS is what the regression leaves of S. (PS)_i/P_ii is what is left of sample i when only the others predict it.
    """
    return regression_weights(covariance, noise, noise**2 * np.eye(len(covariance)))


def principal_modes(covariance: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The `most` largest λ [modes] of K = V diag(λ) Vᵀ, falling, and their V [volumes, modes].

    The modes z = SV are independent, so there the regression is a division by λ + σ², at any noise level.
    """
    powers, modes = np.linalg.eigh(covariance)
    return powers[::-1][:most], modes[:, ::-1][:, :most]
