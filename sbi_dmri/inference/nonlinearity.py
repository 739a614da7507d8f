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

# All judgement.
_NEGLIGIBLE = 0.002  # in ln gradient strength
_TISSUES = 2500  # simulated at each strength
_STRENGTHS = 4  # an even number, so that none is the table's own
_LEVEL_SPREAD = 0.4  # the standard deviation of the simulations' ln σ/S₀, about the scan's median
_USUAL_SNR = 30  # where the scan's is unknown
_COMPONENTS = 4  # principal ones of the shells' means, which the regression reads
_RIDGE = 1e-4  # per simulated voxel, for terms of size 1


@torch.no_grad()
def refined(scan: Scan, model: Model) -> Scan:
    general = next((step for step in scan.signal.corrections if isinstance(step, NominalGradients)), None)
    if general is None:
        return scan
    strengths = general.log_strengths
    unevenness = general.unevenness
    reach = max(np.abs(strengths).max(), unevenness.max())
    if reach < _NEGLIGIBLE:
        return scan
    reader = _Reader.of(model.protocol)
    nodes = reach * np.linspace(-1, 1, _STRENGTHS)
    trials = _simulated(scan, model, general, reader, nodes)
    inputs = np.concatenate([trial.inputs for trial in trials])
    regression = _Regression.of(inputs, nodes.repeat(_TISSUES), np.concatenate([trial.missed for trial in trials]))

    if scan.sigma is None:
        levels = np.full(len(strengths), trials[0].levels.median())
    else:
        levels = np.nan_to_num(scan.sigma.values / scan.s0.clip(1e-30))
    scan = scan.having(signal=scan.signal.corrected(_ModelledMeans(reader, regression, strengths, levels)))

    # At the table's own strength nothing is lost.
    excess = np.insert([max(_noise_gain(trial, regression) - 1, 0.0) for trial in trials], _STRENGTHS // 2, 0)
    nodes = np.insert(nodes, _STRENGTHS // 2, 0)
    by_strength = np.interp(strengths, nodes, excess)
    # Directions that differ in strength are taken to cost as much as the worse of two such scales.
    by_direction = np.interp(unevenness, nodes, np.maximum(excess, excess[::-1]))
    return widened(scan, (1 + np.hypot(by_strength, by_direction)).astype(np.float32))


@dataclass(frozen=True, eq=False)
class _Trial:
    """Voxels that were simulated at one ln gradient `strength`, and given the scan's own correction.

    Attributes:
        levels: σ/S₀ [voxels, 1].
        inputs: the shells' corrected means over S₀, then the level, [voxels, shells + 1].
        missed: what those means lack of the ones that the table would have given with the same noise, [voxels, shells].
        noise: that noise's mean in each shell.
    """

    strength: float
    levels: torch.Tensor
    inputs: np.ndarray
    missed: np.ndarray
    noise: np.ndarray


def _simulated(
    scan: Scan, model: Model, general: NominalGradients, reader: "_Reader", strengths: np.ndarray
) -> list[_Trial]:
    """The same tissues at each of `strengths`."""
    rng = torch.Generator().manual_seed(0)
    protocol = model.protocol.rounded()
    nominal = model.on(protocol)
    tissue = nominal.draw(_TISSUES, rng)
    snr = scan.noise.nearest_snr(scan.median_snr() or _USUAL_SNR)
    levels = torch.exp(_LEVEL_SPREAD * torch.randn(_TISSUES, 1, generator=rng)) / snr
    wanted = scan.noise.expected(nominal.real_signal(tissue), levels).numpy()
    trials = []
    for strength in strengths:
        clean = model.on(_scaled(protocol, np.exp(2 * strength))).real_signal(tissue)
        noisy = scan.noise.apply(clean, levels, rng)
        noise = (noisy - scan.noise.expected(clean, levels)).numpy()
        corrected = noisy.numpy().copy()
        general.uniform(strength, _TISSUES).apply(corrected, np.arange(_TISSUES))
        s0 = reader.s0(corrected)
        inputs = np.column_stack([reader.means(corrected) / s0, levels.numpy()])
        missed = reader.means(wanted + noise - corrected) / s0
        trials.append(_Trial(strength, levels, inputs, missed, reader.means(noise)))
    return trials


def _noise_gain(trial: _Trial, regression: "_Regression") -> float:
    """By what factor the shells' means, after the regression too, err more than noise alone makes them.

    The eigenvalues of the errors' covariance, in units of the noise's variance, are the squared factors of each
    combination of shells. This is the root of the average of their mean and their largest.
    """
    levels = trial.levels.numpy()
    errors = (trial.noise + regression(trial.inputs, np.full(_TISSUES, trial.strength)) - trial.missed) / levels
    variances = np.square(trial.noise / levels).mean(0)
    ratios = np.linalg.eigvalsh(errors.T @ errors / len(errors) / np.sqrt(np.outer(variances, variances)))
    largest_by_chance = (1 + np.sqrt(len(ratios) / len(errors))) ** 2  # the Marchenko–Pastur edge
    return float(np.sqrt((ratios.mean() + ratios.max() / largest_by_chance) / 2))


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
        averaging, references, members = np.zeros((3, len(protocol.shells), len(protocol)), np.float32)
        for index, shell in enumerate(protocol.shells):
            averaging[index] = shell_fit(protocol, shell)[0]
            own_references = protocol.references[protocol.echo_of(shell)]
            references[index, own_references] = 1 / len(own_references)
            members[index, shell.volumes] = 1
        return cls(averaging.T, references.T, members.T)

    def means(self, signal: np.ndarray) -> np.ndarray:
        return signal @ self.averaging

    def s0(self, signal: np.ndarray) -> np.ndarray:
        return (signal @ self.references).clip(1e-30)


@dataclass(frozen=True, eq=False)
class _Regression:
    """Ridge regression of y = Σ_k t^k P_k(x) for k = 1 to 3, where t is ln strength, and the P_k are cubics.

    Attributes:
        projection: from x to the principal components of the means, and the noise level, [shells + 1, scores].
        limits: the simulations' range of each score, [2, scores]. Beyond it, a score is held at the edge.
        weights: [3 powers of t, the cubics' terms, shells].
    """

    projection: np.ndarray
    limits: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, strengths: np.ndarray, y: np.ndarray) -> "_Regression":
        axes = np.linalg.svd(x[:, :-1] - x[:, :-1].mean(0), full_matrices=False)[2][:_COMPONENTS]
        projection = np.zeros((x.shape[1], len(axes) + 1), np.float32)
        projection[:-1, :-1] = axes.T
        projection[-1, -1] = 1
        limits = np.percentile(x @ projection, [0.1, 99.9], axis=0).astype(np.float32)
        terms = _cubic_terms(x, projection, limits).astype(float)
        scale = np.abs(strengths).max() ** np.arange(1, 4)
        powers = strengths[:, None] ** np.arange(1, 4) / scale
        design = (powers[..., None] * terms[:, None]).reshape(len(x), -1)
        weights = np.linalg.solve(design.T @ design + _RIDGE * len(x) * np.eye(design.shape[1]), design.T @ y)
        weights = weights.reshape(3, terms.shape[1], -1) / scale[:, None, None]
        return cls(projection, limits, weights.astype(np.float32))

    def __call__(self, x: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        first, second, third = _cubic_terms(x, self.projection, self.limits) @ self.weights
        t = strengths[:, None].astype(np.float32)
        return t * (first + t * (second + t * third))


def _cubic_terms(x: np.ndarray, projection: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[voxels, terms]: every monomial up to the third degree in the scores, each scaled from its limits to ±1."""
    low, high = limits
    scores = (2 * (x.astype(np.float32) @ projection - low) / (high - low + 1e-12) - 1).clip(-1, 1).T
    factors = np.concatenate([np.ones_like(scores[:1]), scores])
    first, second, third = np.array(list(combinations_with_replacement(range(len(factors)), 3))).T
    return (factors[first] * factors[second] * factors[third]).T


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
