"""From the evidence on an effect to its posterior, and to the probability of each explanation.

This is Bayesian model averaging under a continuous spike-and-slab prior. A hypothesis says which parameters change.
Under it β ~ N(0, s²P), where P is large along those (the slab) and small elsewhere (the spike). The error of b is a t
distribution, which is written as a scale mixture of normals N(0, wΣ) with dof/w ~ χ². So

    b ~ N(0, s²J P Jᵀ + wΣ).

The posterior of β is then a mixture of normals, with one for each hypothesis, draw of J, and node (s, w).
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from sbi_dmri.studies.coordinates import Coordinates
from sbi_dmri.studies.evidence import Evidence
from sbi_dmri.studies.significance import region_p_value

NONE = "none"
SEVERAL = "several"

# The prior, all of it judgement.
_PRIOR = {NONE: 0.5, "one": 0.35, "two": 0.1, "all": 0.05}  # by how many parameters change
_SLABS = np.array([0.12, 0.3, 0.75])  # equally likely s, in deviations of a parameter's prior over the term's span
_HIDDEN_SLAB = 0.3  # the s of the hidden coordinates, which may change under every hypothesis
_SPIKE = 0.06  # how far the other parameters change, as a share of s
_SAME_DIRECTION = 0.995  # the cosine above which the changes of two parameters are one hypothesis

# How finely the posterior is computed; judgement too.
_KERNEL_VARIANCE = 0.05  # the draws of J are few, so each is smoothed by this share of their variance
_CHI_SQUARE_BINS = np.array([0, 0.01, 0.08, 0.3, 0.7, 1])  # as quantiles of dof/w; narrow where the error is large
_NEGLIGIBLE_WEIGHT = 1e-7  # of a component
_RESAMPLED_COMPONENTS = 600  # for the quantiles
_BISECTIONS = 22  # leave a quantile within 2⁻²³ of the components' range


@dataclass(frozen=True)
class Effect:
    """`mean`, `q05`, `q95` and `p_positive` are [parameters], given that anything changes at all.

    Attributes:
        explanations: the probability of each parameter alone, by its index, then of `SEVERAL` and `NONE`.
        p_value: of the hypothesis that nothing changed.
    """

    mean: np.ndarray
    q05: np.ndarray
    q95: np.ndarray
    p_positive: np.ndarray
    explanations: dict[int | str, float]
    p_value: float

    @property
    def ranked_parameters(self) -> list[int]:
        """Those that could have changed alone, from the least probable to the most."""
        return sorted((key for key in self.explanations if isinstance(key, int)), key=self.explanations.__getitem__)


def explain(evidence: Evidence, span: float) -> Effect:
    """`span` is the term's usual range: 1 for two groups, and twice the deviation of a covariate."""
    coordinates = evidence.coordinates
    hypotheses = _Hypotheses.of(coordinates)
    nodes = _Nodes.of(span, evidence.dof)
    b, slopes = _whitened(evidence, span)
    model = _LinearModel(b, slopes, hypotheses.covariances, nodes)

    log_joint = model.log_likelihood() + nodes.log_prior + hypotheses.log_prior[:, None, None] - np.log(len(slopes))
    log_joint_of_none = _log_likelihood_of_no_change(b, nodes) + np.log(_PRIOR[NONE])
    probabilities = special.softmax([*special.logsumexp(log_joint, (1, 2)), log_joint_of_none])
    explanations: dict[int | str, float] = dict(zip(hypotheses.singles, probabilities.tolist(), strict=False))
    explanations[SEVERAL] = float(probabilities[len(hypotheses.singles) : -1].sum())
    explanations[NONE] = float(probabilities[-1])

    posterior = model.posterior(coordinates.gradients[:, : coordinates.visible], special.softmax(log_joint))
    q05, q95 = posterior.quantiles(np.array([0.05, 0.95]))
    p_value = region_p_value(evidence.p_values, b, evidence.dof)
    return Effect(posterior.mean(), q05, q95, posterior.mass_above_zero(), explanations, p_value)


@dataclass(frozen=True)
class _Hypotheses:
    """That one parameter changed, or two, or all.

    Attributes:
        singles: the parameters that can change alone. Their hypotheses come first.
        covariances: P, [hypotheses, visible coordinates, visible coordinates].
        log_prior: [hypotheses].
    """

    singles: list[int]
    covariances: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def of(cls, coordinates: Coordinates) -> "_Hypotheses":
        """Of two parameters that determine each other, the first stands for both."""
        size = coordinates.visible
        directions: dict[int, np.ndarray] = {}
        for parameter, change in enumerate(coordinates.directions[:, :size]):
            direction = change / max(np.linalg.norm(change), 1e-30)
            if direction.any() and all(abs(direction @ other) < _SAME_DIRECTION for other in directions.values()):
                directions[parameter] = direction
        of_one = [np.outer(direction, direction) for direction in directions.values()]
        slabs = {
            "one": of_one,
            "two": [first + second for first, second in combinations(of_one, 2)],
            "all": [np.eye(size)] if size > 2 else [],
        }
        covariances = np.array([slab for of_kind in slabs.values() for slab in of_kind]) + _SPIKE**2 * np.eye(size)
        prior = [_PRIOR[kind] / len(of_kind) for kind, of_kind in slabs.items() for _ in of_kind]
        return cls(list(directions), covariances, np.log(prior))


@dataclass(frozen=True)
class _Nodes:
    """A quadrature over the effect's squared size s² and the error's scale w. Each array is [nodes]."""

    slab_variance: np.ndarray
    error_scale: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def of(cls, span: float, dof: float) -> "_Nodes":
        middles = (_CHI_SQUARE_BINS[1:] + _CHI_SQUARE_BINS[:-1]) / 2
        error_scales = dof / special.chdtri(dof, 1 - middles)
        log_prior = np.log(np.diff(_CHI_SQUARE_BINS)) - np.log(len(_SLABS))
        return cls(
            slab_variance=np.repeat((_SLABS / span) ** 2, len(middles)),
            error_scale=np.tile(error_scales, len(_SLABS)),
            log_prior=np.tile(log_prior, len(_SLABS)),
        )


@dataclass(frozen=True)
class _NormalMixture:
    """One for each parameter: `means` and `deviations` are [components, parameters]. The `weights` sum to 1."""

    weights: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def mean(self) -> np.ndarray:
        return self.weights @ self.means

    def mass_above_zero(self) -> np.ndarray:
        return (self.weights @ special.ndtr(self.means / self.deviations)).clip(0, 1)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """[levels, parameters], by bisection, on a systematic resample of the components.

        The search is within two deviations of any component, which holds the levels from 0.023 to 0.977.
        """
        positions = (np.arange(_RESAMPLED_COMPONENTS) + 0.5) / _RESAMPLED_COMPONENTS
        kept = np.searchsorted(np.cumsum(self.weights), positions).clip(max=len(self.weights) - 1)
        means, deviations = self.means[kept, None], self.deviations[kept, None]
        low = (means - 2 * deviations).min(0)
        high = (means + 2 * deviations).max(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - means) / deviations).mean(0) < levels[:, None]
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return (low + high) / 2


class _LinearModel:
    """b = Jβ + e, with β ~ N(0, s²P) and e ~ N(0, wI), for every hypothesis, draw of J and node.

    With J P Jᵀ = QΛQᵀ, the entries of Qᵀb are independent, with the precisions D = 1/(s²Λ + w). So one
    eigendecomposition serves all nodes.
    """

    def __init__(self, b: np.ndarray, slopes: np.ndarray, covariances: np.ndarray, nodes: _Nodes) -> None:
        self._slopes = slopes
        self._covariances = covariances
        self._nodes = nodes
        priors = covariances[:, None]
        centred = slopes - slopes.mean(0)
        smoothing = _KERNEL_VARIANCE * (centred @ priors @ centred.mT).mean(1, keepdims=True)
        eigenvalues, self._axes = np.linalg.eigh(slopes @ priors @ slopes.mT + smoothing)
        self._rotated = b @ self._axes  # [hypotheses, draws, b]
        variances = nodes.slab_variance[:, None] * eigenvalues.clip(0)[:, :, None] + nodes.error_scale[:, None]
        self._precisions = 1 / variances  # [hypotheses, draws, nodes, b]

    def log_likelihood(self) -> np.ndarray:
        """ln p(b) without its constant, [hypotheses, draws, nodes]."""
        return (np.log(self._precisions) - self._rotated[:, :, None] ** 2 * self._precisions).sum(-1) / 2

    def posterior(self, gradients: np.ndarray, weights: np.ndarray) -> _NormalMixture:
        """Of the parameters' changes Gβ, for `gradients` G and the posterior `weights` [hypotheses, draws, nodes].

        With C = cov(Gβ, Qᵀb) = s²G P JᵀQ, a component has the mean C D Qᵀb and the covariance s²G P Gᵀ − C D Cᵀ.
        """
        hypothesis, draw, node = np.nonzero(weights > _NEGLIGIBLE_WEIGHT)
        slab_variances = self._nodes.slab_variance[node, None]
        precisions = self._precisions[hypothesis, draw, node]
        unit_cross = gradients @ self._covariances[:, None] @ self._slopes.mT @ self._axes
        cross = unit_cross[hypothesis, draw] * slab_variances[..., None]
        means = np.einsum("npb,nb->np", cross, self._rotated[hypothesis, draw] * precisions)
        unit_variances = np.einsum("pi,hij,pj->hp", gradients, self._covariances, gradients)
        variances = slab_variances * unit_variances[hypothesis] - np.einsum("npb,nb->np", cross**2, precisions)
        kept = weights[hypothesis, draw, node]
        return _NormalMixture(kept / kept.sum(), means, np.sqrt(variances.clip(1e-24)))


def _whitened(evidence: Evidence, span: float) -> tuple[np.ndarray, np.ndarray]:
    """b, and J of the visible coordinates, in a basis where Σ = I. What the hidden ones add to b counts as error."""
    visible_slopes, hidden_slopes = np.split(evidence.slopes, [evidence.coordinates.visible], axis=2)
    from_hidden = (_HIDDEN_SLAB / span) ** 2 * (hidden_slopes @ hidden_slopes.mT).mean(0)
    root = np.linalg.cholesky(evidence.covariance + from_hidden)
    return np.linalg.solve(root, evidence.estimate), np.linalg.solve(root, visible_slopes)


def _log_likelihood_of_no_change(b: np.ndarray, nodes: _Nodes) -> float:
    """That of b ~ N(0, wI), averaged over w, and without the same constant as `_LinearModel.log_likelihood`."""
    w = nodes.error_scale
    return special.logsumexp(nodes.log_prior - (len(b) * np.log(w) + b @ b / w) / 2)
