"""What a model adds to the correction for gradient non-linearity.

The scan's own correction knows only that signals are mixtures of tensors, which leaves the shells' means too
uncertain where b is far from the table's. So the model is simulated at several scales of b, and what that correction
misses is regressed on the corrected means. What is still missed, and the noise that extrapolation amplifies, make a
voxel count as noisier.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import torch

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.directions import NominalGradients
from sbi_dmri.scan.outliers import widened
from sbi_dmri.scan.scan import Scan
from sbi_dmri.simulators.model import Model
from sbi_dmri.summaries.invariants import shell_fit

_TISSUES, _SCALES, _COMPONENTS, _RIDGE = 2500, 4, 4, 1e-4
_NEGLIGIBLE = 0.002  # in ln gradient strength


@torch.no_grad()
def refined(scan: Scan, model: Model) -> Scan:
    general = next((step for step in scan.signal.corrections if isinstance(step, NominalGradients)), None)
    if general is None:
        return scan
    strengths, unevenness = general.log_strengths, general.unevenness
    if (reach := max(np.abs(strengths).max(), unevenness.max())) < _NEGLIGIBLE:
        return scan
    protocol, rng = model.protocol.rounded(), torch.Generator().manual_seed(0)
    nominal, reader = model.on(protocol), _Reader.of(model.protocol)
    tissue = nominal.draw(_TISSUES, rng)
    level = torch.exp(0.4 * torch.randn(_TISSUES, 1, generator=rng)) / scan.noise.nearest_snr(scan.median_snr() or 30)
    wanted = scan.noise.expected(nominal.real_signal(tissue), level)
    nodes = reach * np.linspace(-1, 1, _SCALES)
    inputs, missed, noises = [], [], []
    for node in nodes:
        clean = model.on(_scaled(protocol, np.exp(2 * node))).real_signal(tissue)
        noisy = scan.noise.apply(clean, level, rng)
        noise = (noisy - scan.noise.expected(clean, level)).numpy()
        corrected = noisy.numpy().copy()
        general.uniform(node, _TISSUES).apply(corrected, np.arange(_TISSUES))
        inputs.append(np.column_stack([reader.means(corrected) / reader.s0(corrected), level]))
        missed.append(reader.means(wanted.numpy() + noise - corrected) / reader.s0(corrected))
        noises.append(reader.means(noise))
    regression = _Regression.of(np.concatenate(inputs), nodes.repeat(_TISSUES), np.concatenate(missed))
    growth = []
    for node, x, y, noise in zip(nodes, inputs, missed, noises, strict=True):
        errors = (noise + regression(x, np.full(_TISSUES, node)) - y) / level.numpy()
        growth.append(_growth(errors, noise / level.numpy()))
    levels = np.full(len(strengths), level.median()) if scan.sigma is None else scan.sigma.values / scan.s0.clip(1e-30)
    scan = scan.having(
        signal=scan.signal.corrected(_ModelledMeans(reader, regression, strengths, np.nan_to_num(levels)))
    )
    middle = _SCALES // 2
    nodes, excess = np.insert(nodes, middle, 0), np.insert(np.subtract(growth, 1).clip(0), middle, 0)
    # Directions that differ in strength are taken to cost as much as the worse of two such scales.
    by_direction = np.interp(unevenness, nodes, np.maximum(excess, excess[::-1]))
    return widened(scan, (1 + np.hypot(np.interp(strengths, nodes, excess), by_direction)).astype(np.float32))


def _growth(errors: np.ndarray, noise: np.ndarray) -> float:
    """By what factor the shells' means err more than noise makes them: between the usual direction and the worst."""
    variances = np.square(noise).mean(0)
    ratios = np.linalg.eigvalsh(errors.T @ errors / len(errors) / np.sqrt(np.outer(variances, variances)))
    by_chance = (1 + np.sqrt(len(ratios) / len(errors))) ** 2
    return float(np.sqrt((ratios.mean() + ratios.max() / by_chance) / 2))


def _scaled(protocol: Protocol, factor: float) -> Protocol:
    tables = protocol.to_dict()
    tables.update(bvals=protocol.bvals * factor, is_b0=protocol.is_b0)
    return Protocol(**tables)


@dataclass(frozen=True, eq=False)
class _Reader:
    """Matrices [volumes, shells]: for each shell's mean, for its S₀, and of its members."""

    averaging: np.ndarray
    references: np.ndarray
    members: np.ndarray

    @classmethod
    def of(cls, protocol: Protocol) -> "_Reader":
        every, shells = np.arange(len(protocol)), protocol.shells
        references = np.array([np.isin(every, protocol.references[protocol.echo_of(shell)]) for shell in shells])
        tables = [shell_fit(protocol, shell)[0] for shell in shells], references / references.sum(1, keepdims=True)
        return cls(*(np.array(x, np.float32).T for x in (*tables, [np.isin(every, shell.volumes) for shell in shells])))

    def means(self, signal: np.ndarray) -> np.ndarray:
        return signal @ self.averaging

    def s0(self, signal: np.ndarray) -> np.ndarray:
        return (signal @ self.references).clip(1e-30)


@dataclass(frozen=True, eq=False)
class _Regression:
    """y = Σ_k t^k P_k(x) for k = 1 to 3, where t is ln strength, and the P_k are cubic in the principal components of
    the means and in the noise level. Beyond the range of the simulations, x is held at its edge."""

    projection: np.ndarray
    limits: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, strengths: np.ndarray, y: np.ndarray) -> "_Regression":
        axes = np.linalg.svd(x[:, :-1] - x[:, :-1].mean(0), full_matrices=False)[2][:_COMPONENTS]
        projection = np.zeros((x.shape[1], len(axes) + 1), np.float32)
        projection[:-1, :-1], projection[-1, -1] = axes.T, 1
        limits = np.percentile(x @ projection, [0.1, 99.9], axis=0).astype(np.float32)
        terms = cls(projection, limits, np.empty(0))._terms(x).T.astype(float)
        scale = np.abs(strengths).max() ** np.arange(1, 4)
        design = ((strengths[:, None] ** np.arange(1, 4) / scale)[..., None] * terms[:, None]).reshape(len(x), -1)
        weights = np.linalg.solve(design.T @ design + _RIDGE * len(x) * np.eye(design.shape[1]), design.T @ y)
        weights = weights.reshape(3, terms.shape[1], -1) / scale[:, None, None]
        return cls(projection, limits, weights.astype(np.float32))

    def __call__(self, x: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        first, second, third = self._terms(x).T @ self.weights
        t = strengths[:, None].astype(np.float32)
        return t * (first + t * (second + t * third))

    def _terms(self, x: np.ndarray) -> np.ndarray:
        low, high = self.limits
        scores = (2 * (x.astype(np.float32) @ self.projection - low) / (high - low + 1e-12) - 1).clip(-1, 1).T
        factors = np.concatenate([np.ones_like(scores[:1]), scores])
        first, second, third = np.array(list(combinations_with_replacement(range(len(factors)), 3))).T
        return factors[first] * factors[second] * factors[third]


@dataclass(frozen=True, eq=False)
class _ModelledMeans:
    """The correction. `strengths` and noise `levels` are [voxels]."""

    reader: _Reader
    regression: _Regression
    strengths: np.ndarray
    levels: np.ndarray

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            s0 = self.reader.s0(block)
            inputs = np.column_stack([self.reader.means(block) / s0, self.levels[rows]])
            block += (s0 * self.regression(inputs, self.strengths[rows])) @ self.reader.members.T
