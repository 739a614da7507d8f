"""How well a table of b-vectors explains the way in which the signal varies within its shells.

In voxel v, volume i of shell s is y_vi = m_vs + a_s t_v·q(g_i): a mean, and one pattern t_v of degree 2 that all
shells share. With X the rows a_s q(g_i), centred in each shell, and Y the centred signal, the patterns explain
tr[(XᵀX)⁻¹ Xᵀ YᵀY X]. Only the leading components L of YᵀY ≈ L Lᵀ are kept, which hold the tissue and little noise.
"""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.directions.flips import quadrupole

_RANK = 10  # five for degree 2, and as many again to show how much else there is
_RIDGE = 1e-9


def directional_shells(protocol: Protocol) -> list[np.ndarray]:
    """The volumes of each shell whose signal can vary with direction."""
    shells = () if protocol.bvecs is None else protocol.shells
    return [shell.volumes for shell in shells if len(shell) > 1 and abs(shell.bshape) > 0.2]


class Anisotropy:
    """Of `signal` [voxels, all volumes]. Arrays here run over `volumes`, those of the directional shells."""

    def __init__(self, signal: np.ndarray, protocol: Protocol) -> None:
        shells = directional_shells(protocol)
        self.volumes = np.sort(np.concatenate(shells))
        self.shells = np.array([np.isin(self.volumes, shell) for shell in shells])
        self._means = self.shells.T / np.sqrt(self.shells.sum(1))  # orthonormal, [volumes, shells]
        self.freedom = len(self.volumes) - len(shells) - 5
        self.values = self.centred(_without_outliers(signal[:, self.volumes], self.shells).T)  # [volumes, voxels]
        self.components = _leading_components(self.values)
        self.total = float(np.square(self.components).sum())
        # From the components, so that the amplitudes do not depend on the table under test.
        power = self.shells @ np.square(self.components[:, :5]).sum(1) / (self.shells.sum(1) - 1)
        self.amplitudes = np.sqrt(power / (power.max() or 1)) @ self.shells * np.sign(protocol.bshape[self.volumes])

    def centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._means @ (self._means.T @ columns)

    def design(self, bvecs: np.ndarray) -> np.ndarray:
        """[volumes, 5], not yet centred."""
        return self.amplitudes[:, None] * quadrupole(bvecs)

    def explained(self, design: np.ndarray) -> float:
        design = self.centred(design)
        return float(np.square(design @ np.linalg.lstsq(design, self.components, 1e-6)[0]).sum())

    def explained_at_best(self, design: np.ndarray) -> float:
        """With the shells' amplitudes fitted too. A small shell's power is a poor guide if fibres are parallel."""
        design = scaled = self.centred(design)
        for _ in range(10):
            predicted = design @ np.linalg.lstsq(scaled, self.components, 1e-6)[0]
            cross, power = (self.shells @ (predicted * other).sum(1) for other in (self.components, predicted))
            scaled = design * ((cross / power.clip(1e-30)).clip(0) @ self.shells)[:, None]
        return self.explained(scaled)

    def scatter(self, explained: float) -> float:
        """What is left per degree of freedom. It does not shrink with more voxels, since artefacts do not."""
        return max(self.total - explained, 1e-3 * self.total) / self.freedom

    def explained_with(self, bvecs: np.ndarray, others: np.ndarray, series: np.ndarray) -> np.ndarray:
        """[tables, series], if each of `series` [series, volumes] took its b-vectors from each of `others`."""
        terms, members, scores = self._terms(bvecs), series.astype(float), []
        for table in others:
            sums = terms.sum(0) + members @ (self._terms(table) - terms)
            gram, cross, means = np.split(sums.reshape(len(sums), 5, -1), [5, 5 + self.components.shape[1]], 2)
            gram = gram - means @ means.transpose(0, 2, 1) + _RIDGE * np.eye(5)
            scores.append((np.linalg.inv(gram) @ cross * cross).sum((1, 2)))
        return np.array(scores)

    def agreement(self, bvecs: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Each volume's correlation over voxels (about 0) with what the `reference` volumes predict for it."""
        design = self.design(bvecs)
        known = self.shells & reference
        means = known.T / np.sqrt(known.sum(1).clip(1))
        basis = design * reference[:, None] - means @ (means.T @ design)
        predicted = self.centred(design) @ (np.linalg.pinv(basis, 1e-6) @ self.values)
        sizes = np.linalg.norm(predicted, axis=1) * np.linalg.norm(self.values, axis=1)
        return np.einsum("iv,iv->i", predicted, self.values) / sizes.clip(1e-30)

    def _terms(self, bvecs: np.ndarray) -> np.ndarray:
        """Each volume's part of XᵀX, XᵀL and the shells' sums of X."""
        design = self.design(bvecs)
        return (design[:, :, None] * np.hstack([design, self.components, self._means])[:, None]).reshape(
            len(design), -1
        )


def _without_outliers(signal: np.ndarray, shells: np.ndarray) -> np.ndarray:
    """Departures from each shell's median, with no sample, voxel or volume left large enough to dominate."""
    values = signal.astype(float)
    for shell in shells:
        part = values[:, shell]
        part -= np.sort(part, 1)[:, [part.shape[1] // 2]]
        if part.shape[1] >= 10:
            limit = 5 * np.sort(np.abs(part), 1)[:, [part.shape[1] // 2]]
            part = part.clip(-limit, limit)
        values[:, shell] = part
    sizes = np.linalg.norm(values, axis=1)
    values /= np.maximum(sizes, np.percentile(sizes, 90)).clip(1e-30)[:, None]
    sizes = np.linalg.norm(values, axis=0)
    limits = np.array([2 * np.median(sizes[shell]) for shell in shells]) @ shells
    values *= np.minimum(1, limits / sizes.clip(1e-30))
    return values


def _leading_components(values: np.ndarray) -> np.ndarray:
    """Left singular vectors times their values, by subspace iteration (Halko et al. 2011)."""
    basis = np.random.default_rng(0).normal(size=(len(values), min(_RANK + 6, *values.shape)))
    for _ in range(3):
        basis = np.linalg.qr(values @ (values.T @ basis))[0]
    left, sizes, _ = np.linalg.svd(basis.T @ values, full_matrices=False)
    return (basis @ left * sizes)[:, :_RANK]
