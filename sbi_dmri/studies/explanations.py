"""From the evidence on an effect to its posterior, and to the probability of each explanation.

Under an explanation, β ~ N(0, s²P): P is large along the parameters that change, and small elsewhere. With the error
wΣ, where w makes it a t distribution, b ~ N(0, s²J P Jᵀ + wΣ). The posterior is a mixture over the explanations,
the sizes s, the w, and the draws of J.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from sbi_dmri.studies.evidence import Evidence

NONE, SEVERAL = "none", "several"
_PRIOR = {NONE: 0.5, "one": 0.35, "two": 0.1, "all": 0.05}
_SIZES = np.array([0.12, 0.3, 0.75])  # s, in deviations of the parameter's prior, over the term's usual range
_QUIET = 0.06  # how far the other parameters change, as a share of s
_BLUR = 0.05  # the share of the draws' variance by which each is smoothed, since there are few
_TAILS = np.array([0, 0.01, 0.08, 0.3, 0.7, 1])  # the quantiles of w that bound its nodes
_NEGLIGIBLE = 1e-7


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


def explain(evidence: Evidence, span: float) -> Effect:
    """`span` is the term's usual range: 1 for two groups of one size, and twice the deviation of a covariate."""
    singles, priors, log_prior = _hypotheses(evidence)
    sizes, visible = (_SIZES / span) ** 2, evidence.slopes.shape[2] - evidence.hidden
    hidden = evidence.slopes[..., visible:]  # free under every explanation
    root = np.linalg.cholesky(evidence.covariance + sizes[1] * (hidden @ hidden.mT).mean(0))
    b, slopes = np.linalg.solve(root, evidence.estimate), np.linalg.solve(root, evidence.slopes[..., :visible])
    strays = slopes - slopes.mean(0)
    blur = _BLUR * (strays @ priors[:, None] @ strays.mT).mean(1, keepdims=True)
    powers, axes = np.linalg.eigh(slopes @ priors[:, None] @ slopes.mT + blur)  # [hypotheses, draws, b]
    turned, gradients = b @ axes, evidence.gradients[:, :visible]

    dof = evidence.dof
    w, log_w = dof / special.chdtri(dof, 1 - (_TAILS[1:] + _TAILS[:-1]) / 2), np.log(np.diff(_TAILS))
    s, w, log_w = np.repeat(sizes, len(w)), np.tile(w, len(sizes)), np.tile(log_w - np.log(len(sizes)), len(sizes))
    precision = 1 / (s[:, None] * powers.clip(0)[:, :, None] + w[:, None])  # [hypotheses, draws, nodes, b]
    log_joint = (np.log(precision) - turned[:, :, None] ** 2 * precision).sum(-1) / 2 + log_w
    log_joint += log_prior[:, None, None] - np.log(len(slopes))
    log_none = special.logsumexp(log_w - (len(b) * np.log(w) + b @ b / w) / 2) + np.log(_PRIOR[NONE])
    shares = special.softmax([*special.logsumexp(log_joint, (1, 2)), log_none])
    explanations: dict[int | str, float] = dict(zip(singles, shares.tolist(), strict=False))
    explanations |= {SEVERAL: float(shares[len(singles) : -1].sum()), NONE: float(shares[-1])}

    weights = special.softmax(log_joint)
    h, draw, node = np.nonzero(weights > _NEGLIGIBLE)
    loadings = (gradients @ priors[:, None] @ slopes.mT @ axes)[h, draw] * s[node, None, None]
    means = np.einsum("npb,nb->np", loadings, turned[h, draw] * precision[h, draw, node])
    variances = s[node, None] * np.einsum("pi,hij,pj->hp", gradients, priors, gradients)[h]
    variances -= np.einsum("npb,nb->np", loadings**2, precision[h, draw, node])
    mean, low, high, positive = _described(weights[h, draw, node], means, np.sqrt(variances.clip(1e-24)))
    return Effect(mean, low, high, positive, explanations, _p_value(b, evidence))


def _p_value(b: np.ndarray, evidence: Evidence) -> float:
    """Of the t-tests by Simes' method, and of Hotelling's test of the whitened b, each at a share of the level."""
    ordered = np.sort(evidence.p_values)
    simes = (ordered * len(ordered) / np.arange(1, len(ordered) + 1)).min()
    return float(min(simes / 0.8, special.fdtrc(len(b), evidence.dof, b @ b / len(b)) / 0.2, 1))


def _hypotheses(evidence: Evidence) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The parameters that can change alone; each hypothesis's P, theirs first; and its log prior.

    Of two parameters that determine each other, the first stands for both.
    """
    size = evidence.slopes.shape[2] - evidence.hidden
    directions: dict[int, np.ndarray] = {}
    for index, change in enumerate(evidence.directions[:, :size]):
        direction = change / max(np.linalg.norm(change), 1e-30)
        if direction.any() and all(abs(direction @ other) < 0.995 for other in directions.values()):
            directions[index] = direction
    single = [np.outer(x, x) for x in directions.values()]
    kinds = {"one": single, "two": [a + b for a, b in combinations(single, 2)], "all": [np.eye(size)] * (size > 2)}
    priors = np.array([x for each in kinds.values() for x in each]) + _QUIET**2 * np.eye(size)
    return list(directions), priors, np.log([_PRIOR[kind] / len(each) for kind, each in kinds.items() for _ in each])


def _described(weights: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> list[np.ndarray]:
    """Of mixtures of normals [components, parameters]: the mean, the 5% and 95% quantiles, and the mass above 0."""
    weights = weights / weights.sum()
    positive, mean = weights @ special.ndtr(means / deviations), weights @ means
    kept = np.searchsorted(np.cumsum(weights), (np.arange(600) + 0.5) / 600).clip(max=len(weights) - 1)
    means, deviations, levels = means[kept, None], deviations[kept, None], np.array([[0.05], [0.95]])
    low, high = (means - 2 * deviations).min(0).repeat(2, 0), (means + 2 * deviations).max(0).repeat(2, 0)
    for _ in range(22):  # bisection
        middle = (low + high) / 2
        below = special.ndtr((middle - means) / deviations).mean(0) < levels
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return [mean, *(low + high) / 2, positive.clip(0, 1)]
