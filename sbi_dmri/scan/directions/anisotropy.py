"""How well a table of b-vectors explains the way in which the signal varies within its shells.

In voxel v, volume i of shell s is y_vi = m_vs + a_s t_v·q(g_i): a mean, and one pattern t_v of degree 2 that all
shells share. With X the rows a_s q(g_i), centred in each shell, and Y the centred signal, the patterns explain
tr[(XᵀX)⁻¹ Xᵀ YᵀY X]. Only the leading components L of YᵀY ≈ L Lᵀ are kept, which hold the tissue and little noise.
"""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.directions.flips import quadrupole

PATTERN_TERMS = 5  # the harmonics of degree 2

# All judgement.
_RANK = 2 * PATTERN_TERMS  # the second half shows how much else there is
_OVERSAMPLING = 6  # further vectors in the subspace iteration
_POWER_ITERATIONS = 3
_AMPLITUDE_ITERATIONS = 10
_LEAST_SHAPE = 0.2  # |bshape|; an encoding that is nearer to spherical hardly varies with direction
_LEAST_UNEXPLAINED = 1e-3  # of the total, so that a noise-free scan has some scatter
_RIDGE = 1e-9

# Winsorising.
_FEWEST_TO_CLIP = 10  # volumes in a shell
_LARGEST_SAMPLE = 5  # median absolute deviations of its voxel's shell
_LARGEST_VOXEL = 90  # a percentile of the voxels' norms
_LARGEST_VOLUME = 2  # times the median norm in its shell


def directional_shells(protocol: Protocol) -> list[np.ndarray]:
    """The volumes of each shell whose signal can vary with direction."""
    shells = () if protocol.bvecs is None else protocol.shells
    return [shell.volumes for shell in shells if len(shell) > 1 and abs(shell.bshape) > _LEAST_SHAPE]


def residual_dof(shells: list[np.ndarray]) -> int:
    """What the means and the pattern leave of a voxel's degrees of freedom."""
    return sum(len(shell) - 1 for shell in shells) - PATTERN_TERMS


class Anisotropy:
    """Of `signal` [voxels, all volumes]. Arrays here run over `volumes`, those of the directional shells.

    Attributes:
        shells: which volumes each holds, [shells, volumes].
        values: Yᵀ, [volumes, voxels].
        components: L, [volumes, rank].
        total: its sum of squares, which a perfect table would explain if tissue had only degree 2.
        amplitudes: the a_s of each volume.
    """

    def __init__(self, signal: np.ndarray, protocol: Protocol) -> None:
        shells = directional_shells(protocol)
        self.volumes = np.sort(np.concatenate(shells))
        self.shells = np.array([np.isin(self.volumes, shell) for shell in shells])
        self._means = self.shells.T / np.sqrt(self.shells.sum(1))  # orthonormal, [volumes, shells]
        self._dof = residual_dof(shells)
        self.values = self.centred(_winsorised(signal[:, self.volumes], self.shells).T)
        self.components = _leading_components(self.values)
        self.total = float(np.square(self.components).sum())
        # From the components, so that the amplitudes do not depend on the table under test.
        power = self.shells @ np.square(self.components[:, :PATTERN_TERMS]).sum(1) / (self.shells.sum(1) - 1)
        self.amplitudes = np.sqrt(power / (power.max() or 1)) @ self.shells * np.sign(protocol.bshape[self.volumes])

    def centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._means @ (self._means.T @ columns)

    def design(self, bvecs: np.ndarray) -> np.ndarray:
        """X, [volumes, 5], not yet centred."""
        return self.amplitudes[:, None] * quadrupole(bvecs)

    def explained(self, design: np.ndarray) -> float:
        """The sum of squares of the least-squares fit to L."""
        design = self.centred(design)
        return float(np.square(design @ np.linalg.lstsq(design, self.components, 1e-6)[0]).sum())

    def explained_with_free_amplitudes(self, design: np.ndarray) -> float:
        """By alternating least squares. A small shell's power is a poor guide to its a_s if fibres are parallel."""
        design = scaled = self.centred(design)
        for _ in range(_AMPLITUDE_ITERATIONS):
            predicted = design @ np.linalg.lstsq(scaled, self.components, 1e-6)[0]
            cross = self.shells @ (predicted * self.components).sum(1)
            power = self.shells @ np.square(predicted).sum(1)
            factors = (cross / power.clip(1e-30)).clip(0)
            scaled = design * (factors @ self.shells)[:, None]
        return self.explained(scaled)

    def scatter(self, explained: float) -> float:
        """The residual mean square. It does not shrink with more voxels, since artefacts do not."""
        return max(self.total - explained, _LEAST_UNEXPLAINED * self.total) / self._dof

    def explained_with(self, bvecs: np.ndarray, tables: np.ndarray, series: np.ndarray) -> np.ndarray:
        """[tables, series], if each of `series` [series, volumes] took its b-vectors from each of `tables`.

        The normal equations are sums over volumes, so only the series' own terms have to be exchanged.
        """
        terms = self._normal_terms(bvecs)
        members = series.astype(float)
        columns = np.cumsum([PATTERN_TERMS, self.components.shape[1]])
        explained = []
        for table in tables:
            sums = terms.sum(0) + members @ (self._normal_terms(table) - terms)
            gram, cross, means = np.split(sums.reshape(len(sums), PATTERN_TERMS, -1), columns, 2)
            gram = gram - means @ means.transpose(0, 2, 1) + _RIDGE * np.eye(PATTERN_TERMS)
            explained.append((np.linalg.inv(gram) @ cross * cross).sum((1, 2)))
        return np.array(explained)

    def agreement(self, bvecs: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Each volume's correlation over voxels (about 0) with what the `reference` volumes predict for it."""
        design = self.design(bvecs)
        known = self.shells & reference
        means = known.T / np.sqrt(known.sum(1).clip(1))
        basis = design * reference[:, None] - means @ (means.T @ design)
        predicted = self.centred(design) @ (np.linalg.pinv(basis, 1e-6) @ self.values)
        sizes = np.linalg.norm(predicted, axis=1) * np.linalg.norm(self.values, axis=1)
        return np.einsum("iv,iv->i", predicted, self.values) / sizes.clip(1e-30)

    def _normal_terms(self, bvecs: np.ndarray) -> np.ndarray:
        """Each volume's part of XᵀX, XᵀL and the shells' sums of X, side by side and flattened."""
        design = self.design(bvecs)
        others = np.hstack([design, self.components, self._means])
        return (design[:, :, None] * others[:, None]).reshape(len(design), -1)


def _winsorised(signal: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Departures from each shell's median, with no sample, voxel or volume left large enough to dominate."""
    values = signal.astype(float)
    for shell in shells:
        departures = values[:, shell]
        departures -= _upper_medians(departures)
        if shell.sum() >= _FEWEST_TO_CLIP:
            limit = _LARGEST_SAMPLE * _upper_medians(np.abs(departures))
            departures = departures.clip(-limit, limit)
        values[:, shell] = departures
    of_voxels = np.linalg.norm(values, axis=1)
    values /= np.maximum(of_voxels, np.percentile(of_voxels, _LARGEST_VOXEL)).clip(1e-30)[:, None]
    of_volumes = np.linalg.norm(values, axis=0)
    limits = np.array([_LARGEST_VOLUME * np.median(of_volumes[shell]) for shell in shells]) @ shells
    values *= np.minimum(1, limits / of_volumes.clip(1e-30))
    return values


def _upper_medians(values: np.ndarray) -> np.ndarray:
    """Of each row, [rows, 1]."""
    return np.sort(values, 1)[:, [values.shape[1] // 2]]


def _leading_components(values: np.ndarray) -> np.ndarray:
    """Left singular vectors times their values, by subspace iteration (Halko et al. 2011)."""
    basis = np.random.default_rng(0).normal(size=(len(values), min(_RANK + _OVERSAMPLING, *values.shape)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(values @ (values.T @ basis))[0]
    left, sizes, _ = np.linalg.svd(basis.T @ values, full_matrices=False)
    return (basis @ left * sizes)[:, :_RANK]
