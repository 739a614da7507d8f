"""How the levels vary in a scan whose gain is steady, as a Gaussian process.

A mean over voxels is a diffusion signal too, so the level of volume t, with the direction g, is

    y_t = m(shell) + k(shell)·(b_t − b̄) + a(shell, g) + ε_t,    cov(a, a′) = A² Σ_l q^(l/2) P_l(g·g′) / Σ_l q^(l/2).

The slope k has a standard deviation of 1 µm²/ms. The mean m is free, unless there are many shells. The hyperparameters
A, q and the size of ε are averaged over their posterior in each shell, so a shell of few directions has little say.
"""

from collections import defaultdict
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.robust import robust_spread

_MEDIAN_GAP_TO_SD = 1.05  # the median of |x − x′| is 0.6745 √2 standard deviations, for normal x

# All that follow are judgement.
_FLAT_PRIOR = 25.0  # the variance of a level of which nothing is known

# The references.
_FEWEST_GAPS = 4  # between consecutive references, for their median to measure the scatter
_FEWEST_GAPS_AT_FIRST = 8  # the same, while the gaps still hold the steps and the drift
_REFERENCE_SCATTER = 0.1  # µm²/ms; times its b above the lowest, what a weighted reference adds to its scatter
_UNSATURATED = 2  # anisotropy per unit of b in the references, over that in the lowest shell, where it levels off

# The shells. The hyperparameters take their values on these grids.
_DEGREES = np.arange(2, 17, 2)  # l
_POWER_RATIOS = (0.02, 0.15, 0.5)  # q: the angular power of an even degree, over that of the one before
_POWER_RATIO_BETWEEN_SHELLS = 0.15
_AMPLITUDES = np.geomspace(1e-3, 1, 13)  # A, in ln signal
_EXCESSES = np.geomspace(1, 256, 17)  # ε over the least scatter; the prior of each is in proportion to 1/excess
_FEWEST_TO_SCREEN = 10  # volumes of a shell, for dark ones to be told from the rest
_DARK = 4  # robust standard deviations of the leave-one-out residuals

# The decay with b.
_MANY_SHELLS = 6  # from this many, it is taken to be smooth
_DECAY_INFLATION = 9  # on the second moments of the random decays
_SHELL_JITTER = 0.003  # in ln signal, of whole shells about the smooth decay
_MIXTURES = 300
_COMPARTMENTS = 5
_DIFFUSIVITY_RANGE = (0.02, 4)  # µm²/ms


class SteadyLevels:
    """For the levels of one echo time, whose least standard deviations are `scatter` [volumes]."""

    def __init__(self, protocol: Protocol, scatter: np.ndarray) -> None:
        self._protocol = protocol
        self._scatter = scatter
        self._kernels = [_angular_kernels(protocol, shell.volumes, _POWER_RATIOS) for shell in protocol.shells]
        self._shared_kernel = _angular_kernels(protocol, np.arange(len(protocol)), (_POWER_RATIO_BETWEEN_SHELLS,))[0]
        self._spectra: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def covariance(self, levels: np.ndarray, first_pass: bool) -> np.ndarray:
        """[volumes, volumes], given `levels` that are freed of the gains known so far: of none, at the `first_pass`."""
        protocol = self._protocol
        missing = np.isnan(levels)
        covariance = _decay_covariance(protocol) + np.diag(_FLAT_PRIOR * missing)
        covariance[np.ix_(protocol.is_b0, protocol.is_b0)] += self._reference_covariance(levels, first_pass)
        amplitudes = np.zeros(len(protocol))
        for shell, kernels in zip(protocol.shells, self._kernels, strict=True):
            volumes = shell.volumes
            kept = ~missing[volumes]
            block, amplitude = self._shell_covariance(volumes, kernels, levels[volumes], kept)
            # Dropouts would inflate the hyperparameters, so those are estimated again without them.
            if (dark := _dark_outliers(levels[volumes], block, kept)).any():
                block, amplitude = self._shell_covariance(volumes, kernels, levels[volumes], kept & ~dark)
            covariance[np.ix_(volumes, volumes)] += block
            amplitudes[volumes] = np.sign(shell.bshape) * amplitude
        if protocol.is_weighted_reference.any():
            # These follow the fibres too, in proportion to b.
            lowest = min(protocol.shells, key=lambda shell: shell.b)
            per_b = _UNSATURATED * amplitudes[lowest.volumes[0]] / lowest.b
            of_references = per_b * protocol.b * protocol.is_weighted_reference
            covariance += np.outer(of_references, of_references) * self._shared_kernel
        # All shells see the same fibres, so those that repeat their directions are not independent evidence.
        return covariance + np.outer(amplitudes, amplitudes) * self._shared_kernel

    def _reference_covariance(self, levels: np.ndarray, first_pass: bool) -> np.ndarray:
        """Their scatter is read from successive differences, whose median overlooks a few steps and lost volumes."""
        is_b0 = self._protocol.is_b0
        gaps = np.abs(np.diff(levels[is_b0 & ~np.isnan(levels)]))
        fewest = _FEWEST_GAPS_AT_FIRST if first_pass else _FEWEST_GAPS
        measured = _MEDIAN_GAP_TO_SD * np.median(gaps) if len(gaps) >= fewest else 0.0
        b = self._protocol.b[is_b0] - self._protocol.b[is_b0].min()
        variance = np.maximum(self._scatter[is_b0], measured) ** 2 + (_REFERENCE_SCATTER * b) ** 2
        return _FLAT_PRIOR + np.outer(b, b) + np.diag(variance)

    def _shell_covariance(
        self, volumes: np.ndarray, kernels: np.ndarray, levels: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """That of k·(b − b̄) + a + ε, and A: posterior means under the restricted likelihood of the `kept` levels."""
        b = self._protocol.b[volumes] - self._protocol.b[volumes].mean()
        least_scatter = float(np.median(self._scatter[volumes]))
        key = volumes[kept].tobytes()
        if key not in self._spectra:
            self._spectra[key] = _error_contrasts(kernels[:, kept][:, :, kept], b[kept])
        powers, contrasts = self._spectra[key]
        # Both are [power ratios, amplitudes, excesses, contrasts].
        squares = np.square(levels[kept] @ contrasts)[:, None, None]
        variances = _AMPLITUDES[:, None, None] ** 2 * powers[:, None, None] + (least_scatter * _EXCESSES[:, None]) ** 2
        log_likelihood = -0.5 * (squares / variances + np.log(variances)).sum(3)
        posterior = special.softmax(log_likelihood - np.log(_EXCESSES))
        angular = np.tensordot(posterior.sum(2) @ _AMPLITUDES**2, kernels, 1)
        noise = least_scatter**2 * (posterior.sum((0, 1)) @ _EXCESSES**2) * np.eye(len(volumes))
        return angular + np.outer(b, b) + noise, float(np.sqrt(angular[0, 0]))


def _dark_outliers(levels: np.ndarray, covariance: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Which `kept` levels of a shell have a standardised leave-one-out residual, (Py)_t / √P_tt, far below the rest."""
    dark = np.zeros(len(levels), bool)
    if kept.sum() >= _FEWEST_TO_SCREEN:
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)] + _FLAT_PRIOR)
        residuals = precision @ levels[kept] / np.sqrt(np.diag(precision))
        dark[kept] = residuals - np.median(residuals) < -_DARK * robust_spread(residuals) - 1e-6
    return dark


def _angular_kernels(protocol: Protocol, volumes: np.ndarray, power_ratios: tuple[float, ...]) -> np.ndarray:
    """cov(a, a′) / A², [power ratios, volumes, volumes]."""
    if protocol.bvecs is None or not protocol.bshape[volumes].any():
        return np.zeros((1, len(volumes), len(volumes)))
    powers = np.zeros((_DEGREES[-1] + 1, len(power_ratios)))
    powers[_DEGREES] = np.power(power_ratios, _DEGREES[:, None] / 2)
    return legendre.legval(protocol.bvecs[volumes] @ protocol.bvecs[volumes].T, powers / powers.sum(0))


def _error_contrasts(kernels: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each kernel's eigenvalues and eigenvectors, in the space orthogonal to the shell's mean and its slope in b."""
    fixed_effects = np.ones((len(b), 1))
    if len(b) and np.ptp(b) > 1e-3:
        fixed_effects = np.column_stack([fixed_effects, b])
    space = np.linalg.qr(fixed_effects, mode="complete")[0][:, fixed_effects.shape[1] :]
    powers, vectors = np.linalg.eigh(space.T @ kernels @ space)
    return powers.clip(0), space @ vectors


def _decay_covariance(protocol: Protocol) -> np.ndarray:
    """That of m, [volumes, volumes]. A smooth decay varies as ln Σ_k w_k exp(−b·D_k) does, for random w and D.

    b = 0 is no part of it, because of perfusion and fluid.
    """
    by_encoding = defaultdict(list)
    for shell in protocol.shells:
        by_encoding[shell.bshape, shell.small_delta, shell.big_delta].append(shell)
    covariance = np.zeros((len(protocol), len(protocol)))
    for shells in by_encoding.values():
        identity = np.eye(len(shells))
        between = _FLAT_PRIOR * identity
        if len(shells) >= _MANY_SHELLS:
            weights, diffusivities = _mixtures()
            b = np.array([shell.b for shell in shells])
            decays = special.logsumexp(-b[:, None, None] * diffusivities, 2, weights)
            between = _FLAT_PRIOR + _DECAY_INFLATION * decays @ decays.T / _MIXTURES + _SHELL_JITTER**2 * identity
        volumes = np.concatenate([shell.volumes for shell in shells])
        members = np.repeat(np.arange(len(shells)), [len(shell) for shell in shells])
        covariance[np.ix_(volumes, volumes)] = between[np.ix_(members, members)]
    return covariance


@cache
def _mixtures() -> tuple[np.ndarray, np.ndarray]:
    """Weights and diffusivities, [mixtures, compartments]."""
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.ones(_COMPARTMENTS), _MIXTURES)
    slowest, fastest = np.log(_DIFFUSIVITY_RANGE)
    return weights, np.exp(rng.uniform(slowest, fastest, weights.shape))
