"""What differs in all regions at once along a term: an artefact of the scans, a change of all tissue, or nothing.

An artefact is much the same in every region, whereas most disease is not (compare Gagnon-Bartsch and Speed 2012). So
the difference d_r in the amplitudes of region r is modelled as

    d_r = A_r α + J_r γ + [A_r J_r] g + u_r + J_r δ_r + e_r.

α are the artefacts, and γ is a change that all tissue shares. Without γ, a disease of the whole brain would be taken
for an artefact. g is what the subjects happen to differ by in all their regions, and e_r in this one. u_r is the
unevenness of α and γ. δ_r is a change of the region's own, which most regions lack.

A *hypothesis* gives the sizes of α and γ. A region's *state* gives that of δ_r. Under each hypothesis, variational
Bayes finds the states and a normal posterior of α, and its bound on the evidence weighs the hypotheses.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from sbi_dmri.studies.amplitudes import RegionAmplitudes
from sbi_dmri.studies.artefacts import Artefact, unevenness
from sbi_dmri.studies.contrasts import shrunk_covariance
from sbi_dmri.studies.coordinates import BETWEEN_SUBJECTS

# The prior, all of it judgement. Sizes are standard deviations over a term's span.
_PRIOR = {"none": 0.5, "one artefact": 0.2, "all artefacts": 0.15, "tissue": 0.1, "tissue and artefacts": 0.05}
_ARTEFACT_SIZES = {0.5: 0.45, 1.5: 0.45, 5: 0.1}  # in their usual sizes, each with its probability
_TISSUE_SIZES = {0.12: 0.5, 0.4: 0.5}  # in the regions' coordinates
_BACKGROUND = 0.15  # the size of the others beside one that stands out, as a share of its own
_UNEVEN_TISSUE = 0.4  # as `Artefact.unevenness`
_INEXACT_TISSUE = 0.05  # as `Artefact.inexactness`, beyond the doubt that the draws of J hold
_BETWEEN_SCANS = 0.2  # how much an artefact usually varies from scan to scan, in its usual size


@dataclass(frozen=True)
class _State:
    """δ_r has the size `change`. u_r is scaled by `uneven` and e_r by `error`, and `stray` artefacts come on top."""

    prior_count: float
    change: float = 0
    uneven: float = 1
    error: float = 1
    stray: float = 0


_STATES = (
    _State(1.5),
    _State(1.5, uneven=0.25, error=0.8),
    _State(0.3, uneven=2.5, error=1.5),  # the heavy tail
    _State(0.6, change=0.15, uneven=0.5, error=0.9),
    _State(0.3, change=0.5, uneven=0.5),
    _State(0.1, change=1.5, error=3, stray=3),  # nothing that the model knows
)

# How finely the posterior is computed; judgement too.
DRAWS = 256  # of α
MOST_REGIONS = 64  # that are consulted; more add little, since all share g
_MOST_AXES = 12  # of a region's amplitudes
_EVEN_ITERATIONS = 2  # without unevenness, for a first estimate that sets it
_ITERATIONS = 6  # in all


@dataclass(frozen=True)
class Difference:
    """d_r over the term's span, in the few directions in which anything shows. In those, e_r has the covariance I.

    Attributes:
        errors: each subject's part in its error, [subjects, directions].
        loadings: [A_r J_r], for artefacts of their usual size; [directions, causes].
        unevenness: the covariance of u_r for a unit variance of each cause, [causes, directions, directions].
        own: that of J_r δ_r, for a unit variance of δ_r.
    """

    estimate: np.ndarray
    errors: np.ndarray
    loadings: np.ndarray
    unevenness: np.ndarray
    own: np.ndarray

    @classmethod
    def of(
        cls,
        region: RegionAmplitudes,
        artefacts: Sequence[Artefact],
        weights: np.ndarray,
        errors: np.ndarray,
        dof: float,
        shared: int,
        is_tissue: bool,
    ) -> "Difference":
        """From a contrast's `weights` and `errors`. Only tissue takes part in the `shared` coordinates of γ."""
        signatures = region.signatures * [artefact.usual for artefact in artefacts]
        slopes = region.slopes
        changes = np.einsum("dic,djc->cij", slopes, slopes) / len(slopes)
        mean_slopes = slopes.mean(0)
        own = _with_rough_diagonal(changes, _INEXACT_TISSUE).sum(0)

        noise = weights**2 @ region.noise.sizes * region.noise.mean
        expected = BETWEEN_SUBJECTS**2 * own + _BETWEEN_SCANS**2 * signatures @ signatures.T
        axes = linalg.eigh(expected, noise + 1e-9 * np.trace(noise) * np.eye(len(noise)))[1][:, -_MOST_AXES:]
        covariance, _ = shrunk_covariance((errors @ axes).T @ (errors @ axes), axes.T @ noise @ axes, dof)
        whitening = np.linalg.solve(np.linalg.cholesky(covariance), axes.T)

        alike = np.einsum("ic,jc->cij", mean_slopes, mean_slopes)
        of_tissue = _with_rough_diagonal(changes, _INEXACT_TISSUE) - (1 - _UNEVEN_TISSUE**2) * alike
        if not is_tissue:
            mean_slopes, of_tissue = np.zeros((len(noise), shared)), np.zeros((shared, *noise.shape))
        return cls(
            estimate=whitening @ (weights @ region.values),
            errors=errors @ whitening.T,
            loadings=whitening @ np.column_stack([signatures, mean_slopes]),
            unevenness=whitening @ np.concatenate([unevenness(signatures, artefacts), of_tissue]) @ whitening.T,
            own=whitening @ own @ whitening.T,
        )


@dataclass(frozen=True)
class ScanWide:
    """The posterior of the `artefacts` over a term's span, in their own units.

    Attributes:
        draws: [draws, artefacts]. Every nth of them is a stratified sample too.
        squares: of each one's estimate, averaged over the hypotheses. Their unevenness is in proportion.
        likeliest: in words, the one artefact that best gives the differences.
        is_enough: whether that one is likelier than several together.
    """

    artefacts: Sequence[Artefact]
    draws: np.ndarray
    squares: np.ndarray
    likeliest: str
    is_enough: bool


def infer(differences: Sequence[Difference], artefacts: Sequence[Artefact]) -> ScanWide:
    """Without any `differences`, that is the prior."""
    count = len(artefacts)
    usual = np.array([artefact.usual for artefact in artefacts])
    causes = differences[0].loadings.shape[1] if differences else count
    hypotheses = _Hypotheses.of(artefacts, causes - count)
    if differences:
        log_evidence, means, covariances = _Model(differences, hypotheses.sizes, count).posterior()
    else:
        log_evidence = np.zeros(len(hypotheses.sizes))
        means, covariances = 0 * hypotheses.sizes, np.eye(count) * np.ones((len(hypotheses.sizes), 1, 1))
    probabilities = special.softmax(log_evidence + hypotheses.log_prior)
    sizes = hypotheses.sizes[:, :count] * usual

    chosen = np.searchsorted(np.cumsum(probabilities), (np.arange(DRAWS) + 0.5) / DRAWS).clip(max=len(sizes) - 1)
    roots = np.linalg.cholesky(covariances[:, :count, :count] + 1e-12 * np.eye(count))
    normal = np.random.default_rng(0).standard_normal((DRAWS, count, 1))
    draws = sizes[chosen] * (means[chosen, :count] + (roots[chosen] @ normal)[..., 0])

    log_joint = log_evidence + hypotheses.log_prior
    best = np.where(hypotheses.lone_artefact >= 0, log_joint, -np.inf).argmax()
    lone = hypotheses.lone_artefact[best]
    is_enough = special.logsumexp(log_joint[hypotheses.lone_artefact >= 0]) > special.logsumexp(
        log_joint[hypotheses.kinds == "all artefacts"]
    )
    likeliest = (artefacts[lone].words or ())[int(means[best, lone] > 0)].format(
        abs(sizes[best, lone] * means[best, lone])
    )
    return ScanWide(artefacts, draws, probabilities @ np.square(sizes * means[:, :count]), likeliest, bool(is_enough))


@dataclass(frozen=True)
class _Hypotheses:
    """`sizes` are those of α and then γ, [hypotheses, causes]. `lone_artefact` is the one that stands out, or −1."""

    kinds: np.ndarray
    sizes: np.ndarray
    log_prior: np.ndarray
    lone_artefact: np.ndarray

    @classmethod
    def of(cls, artefacts: Sequence[Artefact], coordinates: int) -> "_Hypotheses":
        no_tissue, every_artefact = np.zeros(coordinates), np.ones(len(artefacts))
        leading = {index: artefact for index, artefact in enumerate(artefacts) if artefact.words}
        rows = [("none", 0 * every_artefact, no_tissue, 1.0, -1)]
        for size, share in _ARTEFACT_SIZES.items():
            rows.append(("all artefacts", size * every_artefact, no_tissue, share, -1))
            for index, lone in leading.items():
                pattern = np.where([x is lone or x.name in lone.brings for x in artefacts], size, _BACKGROUND)
                rows.append(("one artefact", pattern, no_tissue, share / len(leading), index))
        for size, share in _TISSUE_SIZES.items() if coordinates else ():
            patterns = [(alone, 0.5 / coordinates) for alone in _each_alone(coordinates)]
            for pattern, chance in [*patterns, (np.ones(coordinates), 0.5)]:
                rows.append(("tissue", _BACKGROUND * every_artefact, size * pattern, share * chance, -1))
                rows.append(("tissue and artefacts", every_artefact, size * pattern, share * chance, -1))
        kinds, of_artefacts, of_tissue, shares, lone = map(np.array, zip(*rows, strict=True))
        prior = shares * [_PRIOR[kind] for kind in kinds]
        return cls(kinds, np.column_stack([of_artefacts, of_tissue]), np.log(prior), lone)


class _Posterior(NamedTuple):
    """For each hypothesis: the bound on its log evidence, and the mean and covariance of x."""

    bound: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


class _Errors(NamedTuple):
    """C_r⁻¹, flattened, and ln|C_r|. Both are [hypotheses, regions, states, ...]."""

    precisions: np.ndarray
    log_determinants: np.ndarray


class _Model:
    """d_r ~ N([A_r J_r] R x, C_r), where x ~ N(0, I) is α and γ over their sizes, and then g over its own.

    C_r depends on the region's state, and through u_r on α and γ, for which their current estimates stand in.
    """

    def __init__(self, differences: Sequence[Difference], sizes: np.ndarray, artefacts: int) -> None:
        self._sizes = sizes
        self._estimates = np.array([each.estimate for each in differences])
        self._loadings = np.array([each.loadings for each in differences])
        self._unevenness = np.array([each.unevenness for each in differences])
        own = np.array([each.own for each in differences])
        of_artefacts = self._loadings[..., :artefacts]
        strays = of_artefacts @ of_artefacts.mT + self._unevenness[:, :artefacts].sum(1)
        identity = np.eye(own.shape[-1])
        self._of_states = np.stack(
            [x.change**2 * own + x.stray**2 * strays + x.error**2 * identity for x in _STATES], 1
        )
        self._prior_counts = np.array([state.prior_count for state in _STATES])
        hypotheses, causes = sizes.shape
        chance = np.broadcast_to(_root_of_chance(differences), (hypotheses, causes, causes))
        self._roots = np.concatenate([sizes[:, None] * np.eye(causes), chance], 2)

    def posterior(self) -> _Posterior:
        """There may be two modes. So it starts once as if no region had changed, and once as if nothing were shared."""
        hypotheses, _, size = self._roots.shape
        even = self._errors(np.zeros((1, size)))
        unchanged = np.broadcast_to(np.eye(len(_STATES))[0], even.log_determinants.shape)
        at_zero = self._log_likelihoods(even, np.zeros((hypotheses, size)), np.zeros((hypotheses, size, size)))
        unshared = special.softmax(at_zero + np.log(self._prior_counts), -1)
        first, second = self._converged(unchanged, even), self._converged(unshared, even)
        is_first = first.bound >= second.bound
        return _Posterior(*(np.where(is_first, x.T, y.T).T for x, y in zip(first, second, strict=True)))

    def _converged(self, states: np.ndarray, errors: _Errors) -> _Posterior:
        """From the probability q_rk of each of the `states`, whose frequencies have a Dirichlet prior of counts n.

        The bound is Σ_rk q_rk (E ln p(d_r | x, k) − ln q_rk) + ln B(n + Σ_r q_r) − KL(q(x) ‖ N(0, I)) + a constant.
        """
        for iteration in range(1, _ITERATIONS + 1):
            mean, covariance = self._given(states, errors)
            if iteration == _EVEN_ITERATIONS:
                errors = self._errors(mean)
            log_likelihoods = self._log_likelihoods(errors, mean, covariance)
            counts = self._prior_counts + states.sum(1, keepdims=True) - states
            states = special.softmax(log_likelihoods + np.log(counts), -1)
        of_states = (states * log_likelihoods + special.entr(states)).sum((1, 2))
        of_frequencies = special.gammaln(self._prior_counts + states.sum(1)).sum(1)
        divergence = np.linalg.trace(covariance) + np.square(mean).sum(1) - np.linalg.slogdet(covariance)[1]
        return _Posterior(of_states + of_frequencies - divergence / 2, mean, covariance)

    def _errors(self, mean: np.ndarray) -> _Errors:
        squares = np.square(self._sizes[: len(mean)] * mean[:, : self._sizes.shape[1]])
        uneven = np.tensordot(squares, self._unevenness, (1, 1))[:, :, None]
        covariances = uneven * np.array([state.uneven**2 for state in _STATES])[:, None, None] + self._of_states
        precisions = np.linalg.inv(covariances).reshape(*covariances.shape[:3], -1)
        return _Errors(precisions, np.linalg.slogdet(covariances)[1])

    def _given(self, states: np.ndarray, errors: _Errors) -> tuple[np.ndarray, np.ndarray]:
        """With L_r = [A_r J_r]R and P_r = E C_r⁻¹, x has the covariance V = (I + Σ LᵀPL)⁻¹ and the mean V Σ LᵀPd."""
        regions, size, causes = self._loadings.shape
        precisions = (states[:, :, None] @ errors.precisions).reshape(-1, regions, size, size)
        weighted = (precisions @ self._loadings).reshape(-1, regions * size, causes)
        information = weighted.mT @ self._loadings.reshape(-1, causes)
        covariance = np.linalg.inv(np.eye(2 * causes) + self._roots.mT @ information @ self._roots)
        scores = self._estimates.ravel() @ weighted
        return (covariance @ self._roots.mT @ scores[..., None])[..., 0], covariance

    def _log_likelihoods(self, errors: _Errors, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """E ln p(d_r | x, state) without its constant, [hypotheses, regions, states]."""
        shared = (self._roots @ mean[..., None])[..., 0]
        residuals = self._estimates - np.tensordot(shared, self._loadings, (1, 2))
        doubt = self._loadings @ (self._roots @ covariance @ self._roots.mT)[:, None] @ self._loadings.mT
        squares = residuals[..., None] * residuals[..., None, :] + doubt
        traces = errors.precisions @ squares.reshape(*squares.shape[:2], -1, 1)
        return -(traces[..., 0] + errors.log_determinants) / 2


def _root_of_chance(differences: Sequence[Difference]) -> np.ndarray:
    """A root of g's covariance, [causes, causes], from what the errors of different regions have in common.

    The ridge estimate of the causes is V Σ_r B_rᵀ d_r, with the loadings B_r and V = (I + Σ_r B_rᵀB_r)⁻¹. Its sandwich
    covariance is a sum over pairs of regions, and those of a region with itself are left out.
    """
    loadings = np.concatenate([each.loadings for each in differences])
    root = np.linalg.cholesky(np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ loadings))
    parts = np.array([each.errors @ each.loadings @ root for each in differences])
    shared = parts.sum(0).T @ parts.sum(0) - (parts.mT @ parts).sum(0)
    variances, axes = np.linalg.eigh(shared * len(parts) / max(len(parts) - 1, 1))
    return root @ axes * np.sqrt(variances.clip(0))


def _each_alone(count: int) -> np.ndarray:
    return np.maximum(np.eye(count), _BACKGROUND)


def _with_rough_diagonal(covariances: np.ndarray, share: float) -> np.ndarray:
    """With an independent error of that `share` in each amplitude."""
    return covariances * (1 + share**2 * np.eye(covariances.shape[-1]))
