"""The level of each volume, ln of its mean over voxels, and how levels vary in a scan whose gain is steady."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.robust import robust_spread

JITTER = 0.002  # of a b = 0 level from volume to volume, at the least, however many voxels there are
MANY_SHELLS = 6  # from this many, the decay with b is taken to be smooth
_SHELL_JITTER = 0.003  # of whole shells about that decay
_FREE = 25.0  # the variance of a level of which nothing is known
_DEGREES = np.arange(2, 17, 2)
_FALLS = (0.02, 0.15, 0.5)  # of the angular power, from one even degree to the next
_AMPLITUDES, _EXCESSES = np.geomspace(1e-3, 1, 13), np.geomspace(1, 256, 17)


@dataclass(frozen=True, eq=False)
class Levels:
    """`values` and their least `scatter` are [volumes]. A volume without signal has the value NaN."""

    values: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, signal: np.ndarray, protocol: Protocol) -> "Levels":
        """From `signal` [voxels, volumes] at one echo time. Bright voxels count no more than typical ones."""
        references = signal[:, protocol.is_b0].astype(float)
        s0, steady, noise = references.mean(1), np.ones(len(signal), bool), 0.0
        weights = 1 / np.maximum(s0, np.median(s0))
        if references.shape[1] > 1:
            # Pulsation, motion at edges and lost slices change some voxels, and a gain changes all.
            shares = references / s0[:, None]
            shares -= np.median(shares, 0)
            worst = np.abs(shares).max(1) * s0 * weights
            steady = worst <= np.median(worst) + 5 * robust_spread(worst) + 1e-6
            noise = robust_spread(np.diff(shares[steady])) / np.sqrt(2 * steady.sum())
        means = (weights * steady) @ signal / (weights * steady @ s0)
        present = means > 1e-3
        means = np.where(present, means, 1)
        # Weak volumes are swayed more by motion, and follow a gain less near the noise floor.
        scatter = np.hypot(JITTER / np.sqrt(means.clip(max=1)), noise / means.clip(max=1))
        return cls(np.where(present, np.log(means), np.nan), scatter)

    def without(self, volumes: np.ndarray) -> "Levels":
        return Levels(np.where(volumes, np.nan, self.values), self.scatter)

    def __sub__(self, other: "Levels") -> "Levels":
        return Levels(self.values - other.values, np.hypot(self.scatter, other.scatter))


class SteadyLevels:
    """A Gaussian model of the levels, since a mean over voxels is a diffusion signal too:

    y_t = m(shell) + k(shell)·(b_t − b̄) + a(shell, direction) + ε_t,
    cov(a, a′) = A² Σ_l q^(l/2) P_l(g·g′) / Σ_l q^(l/2).

    A, q and the size of ε are averaged over their posterior in each shell, so that a shell of few directions has
    little say. m is free, unless there are many shells.
    """

    def __init__(self, protocol: Protocol, scatter: np.ndarray) -> None:
        self._protocol, self._scatter = protocol, scatter
        self._kernels = [_angular_kernels(protocol, shell.volumes) for shell in protocol.shells]
        # Shells see the same fibres. Where they repeat their directions too, they are not separate witnesses.
        self._between_shells = _angular_kernels(protocol, np.arange(len(protocol)), _FALLS[1:2])[0]
        self._spectra: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def covariance(self, levels: np.ndarray, first_guess: bool = False) -> np.ndarray:
        """[volumes, volumes], for levels that are freed of the gains known so far; of none, at the `first_guess`."""
        protocol, missing = self._protocol, np.isnan(levels)
        covariance = _decay_covariance(protocol) + np.diag(_FREE * missing)
        references = np.flatnonzero(protocol.is_b0)
        gaps = np.abs(np.diff(levels[protocol.is_b0 & ~missing]))
        # Differences between neighbours are blind to a few steps and lost volumes.
        jitter = 0.0 if len(gaps) < 4 else 1.05 * np.median(gaps)
        if first_guess and len(gaps) < 8:
            jitter = 0.0
        b = protocol.b[references] - protocol.b[references].min()
        variance = np.maximum(self._scatter[references], jitter) ** 2 + (0.1 * b) ** 2
        covariance[np.ix_(references, references)] += _FREE + np.outer(b, b) + np.diag(variance)
        amplitudes = np.zeros(len(protocol))
        for shell, kernels in zip(protocol.shells, self._kernels, strict=True):
            volumes = shell.volumes
            kept = ~missing[volumes]
            block, amplitude = self._shell_covariance(volumes, kernels, levels[volumes], kept)
            if kept.sum() >= 10:
                precision = np.linalg.inv(block[np.ix_(kept, kept)] + _FREE)
                left_out = precision @ levels[volumes[kept]] / np.sqrt(np.diag(precision))
                if (dark := left_out - np.median(left_out) < -4 * robust_spread(left_out) - 1e-6).any():
                    kept[np.flatnonzero(kept)[dark]] = False
                    block, amplitude = self._shell_covariance(volumes, kernels, levels[volumes], kept)
            covariance[np.ix_(volumes, volumes)] += block
            amplitudes[volumes] = np.sign(shell.bshape) * amplitude
        if protocol.is_weighted_reference.any():
            # These follow the fibres too, in proportion to b; twice over, since anisotropy saturates in the shells.
            lowest = min(protocol.shells, key=lambda shell: shell.b)
            swing = 2 * amplitudes[lowest.volumes[0]] * protocol.b / lowest.b * protocol.is_weighted_reference
            covariance += np.outer(swing, swing) * self._between_shells
        return covariance + np.outer(amplitudes, amplitudes) * self._between_shells

    def _shell_covariance(
        self, volumes: np.ndarray, kernels: np.ndarray, levels: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """With the A that it holds."""
        b = self._protocol.b[volumes] - self._protocol.b[volumes].mean()
        slope, floor = np.outer(b, b), float(np.median(self._scatter[volumes]))
        if (key := volumes[kept].tobytes()) not in self._spectra:
            self._spectra[key] = _contrasts(kernels[:, kept][:, :, kept], b[kept])
        powers, contrasts = self._spectra[key]
        squares = np.square(levels[kept] @ contrasts)[:, None, None]
        # [falls, amplitudes, excesses, contrasts]
        variances = _AMPLITUDES[:, None, None] ** 2 * powers[:, None, None] + (floor * _EXCESSES[:, None]) ** 2
        log_posterior = -0.5 * (squares / variances + np.log(variances)).sum(3) - np.log(_EXCESSES)
        posterior = special.softmax(log_posterior)
        angular = np.tensordot(posterior.sum(2) @ _AMPLITUDES**2, kernels, 1)
        scatter = floor**2 * (posterior.sum((0, 1)) @ _EXCESSES**2) * np.eye(len(volumes))
        return angular + slope + scatter, float(np.sqrt(angular[0, 0]))


def _angular_kernels(protocol: Protocol, volumes: np.ndarray, falls: tuple[float, ...] = _FALLS) -> np.ndarray:
    """[falls, volumes, volumes]."""
    if protocol.bvecs is None or not protocol.bshape[volumes].any():
        return np.zeros((1, len(volumes), len(volumes)))
    powers = np.zeros((_DEGREES[-1] + 1, len(falls)))
    powers[_DEGREES] = np.power(falls, _DEGREES[:, None] / 2)
    return legendre.legval(protocol.bvecs[volumes] @ protocol.bvecs[volumes].T, powers / powers.sum(0))


def _contrasts(kernels: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each kernel's eigenvalues and vectors, in the space that is blind to the shell's mean and its slope in b."""
    free = np.column_stack([np.ones(len(b)), b][: 1 + bool(len(b) and np.ptp(b) > 1e-3)])
    space = np.linalg.qr(free, mode="complete")[0][:, free.shape[1] :]
    powers, vectors = np.linalg.eigh(space.T @ kernels @ space)
    return powers.clip(0), space @ vectors


def _decay_covariance(protocol: Protocol) -> np.ndarray:
    """That of m. A smooth decay is one that varies as ln Σ_k w_k exp(−b·D_k) does, for random w and D.

    b = 0 is no part of it, because of perfusion and fluid.
    """
    covariance, families = np.zeros((len(protocol),) * 2), {}  # type: ignore[var-annotated]
    for shell in protocol.shells:
        families.setdefault((shell.bshape, shell.small_delta, shell.big_delta), []).append(shell)
    for shells in families.values():
        between = _FREE * np.eye(len(shells))
        if len(shells) >= MANY_SHELLS:
            weights, diffusivities = _mixtures()
            b = np.array([shell.b for shell in shells])
            decays = special.logsumexp(-b[:, None, None] * diffusivities, 2, weights)
            between = _FREE + 9 * decays @ decays.T / len(weights) + _SHELL_JITTER**2 * np.eye(len(shells))
        volumes = np.concatenate([shell.volumes for shell in shells])
        members = np.repeat(np.arange(len(shells)), [len(shell) for shell in shells])
        covariance[np.ix_(volumes, volumes)] = between[np.ix_(members, members)]
    return covariance


@cache
def _mixtures() -> tuple[np.ndarray, np.ndarray]:
    """Weights and diffusivities in µm²/ms, [mixtures, compartments]."""
    rng = np.random.default_rng(0)
    return rng.dirichlet(np.ones(5), 300), np.exp(rng.uniform(np.log(0.02), np.log(4), (300, 5)))
