"""The posterior of the artefacts, averaged over the hypotheses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from sbi_dmri.studies.artefacts import Artefact
from sbi_dmri.studies.scan_wide.difference import Difference
from sbi_dmri.studies.scan_wide.hypotheses import ALL_ARTEFACTS, hypotheses_of
from sbi_dmri.studies.scan_wide.variational import Model, Posterior

DRAWS = 256  # judgement


@dataclass(frozen=True)
class ScanWide:
    """The posterior of the `artefacts` over a term's span, in their own units.

    Attributes:
        draws: [draws, artefacts]. Every nth of them is a stratified sample too.
        squares: of each one's estimate, times how uneven they prove to be. They scale `artefacts.unevenness`.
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
    hypotheses = list(hypotheses_of(artefacts, differences[0].loadings.shape[1] - count if differences else 0))
    sizes = np.array([hypothesis.sizes for hypothesis in hypotheses])
    ones = np.ones(len(sizes))
    posterior = Posterior(0 * ones, 0 * sizes, ones[:, None, None] * np.eye(count), ones)
    if differences:
        posterior = Model(differences, sizes, count).posterior()
    log_joint = posterior.bound + np.log([hypothesis.prior for hypothesis in hypotheses])
    probabilities = special.softmax(log_joint)

    units = sizes[:, :count] * [artefact.usual for artefact in artefacts]
    means = units * posterior.mean[:, :count]
    roots = units[..., None] * np.linalg.cholesky(posterior.covariance[:, :count, :count] + 1e-12 * np.eye(count))
    chosen = np.searchsorted(np.cumsum(probabilities), (np.arange(DRAWS) + 0.5) / DRAWS)
    normal = np.random.default_rng(0).standard_normal((DRAWS, count, 1))
    draws = means[chosen] + (roots[chosen] @ normal)[..., 0]

    lone = {row: each.lone_artefact for row, each in enumerate(hypotheses) if each.lone_artefact is not None}
    best = max(lone, key=log_joint.__getitem__)
    likeliest = artefacts[lone[best]].described(means[best, lone[best]])
    several = [hypothesis.kind == ALL_ARTEFACTS for hypothesis in hypotheses]
    is_enough = special.logsumexp(log_joint[list(lone)]) > special.logsumexp(log_joint[several])
    return ScanWide(artefacts, draws, probabilities * posterior.uneven @ means**2, likeliest, bool(is_enough))
