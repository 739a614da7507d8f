"""The separate solutions of a joint posterior, and the ridges within each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from sbi_dmri.simulators.prior import Parameter

# All of these are judgement.
VALLEY = 2.0  # nats; a peak is a solution of its own if the density falls this far on every way to a higher one
LEAST_MASS = 0.05  # share of the draws; those of a smaller peak join the nearest larger one
FIXED = 0.1  # a combination is fixed if its variance is below this share of that of independent parameters
_NEIGHBOURS = 12  # of each draw, in the graph that is climbed
_LEAST_LOADING = 0.2  # in a unit eigenvector, for a parameter to be named in a ridge
_OUTERMOST = 10  # percent of a solution's draws, by density, that would hide a ridge from a covariance


@dataclass(frozen=True)
class Ridge:
    """Σ `weights[name]` · name = `value` ± `std`, far tighter than any of these parameters alone."""

    weights: dict[str, float]
    value: float
    std: float

    def __str__(self) -> str:
        terms = []
        for name, weight in self.weights.items():
            sign = "−" if weight < 0 else "+"
            terms.append(f"{sign} {name}" if abs(weight) == 1 else f"{sign} {abs(weight):.3g} {name}")
        return f"{' '.join(terms).removeprefix('+ ')} = {self.value:.3g} ± {self.std:.2g}"


@dataclass(frozen=True)
class Solution:
    """One mode of a posterior.

    Attributes:
        mass: its share of the posterior.
        mean, std: of each parameter within it.
        fixed: the combinations that the data fix. A parameter with a log-uniform prior enters as its logarithm.
        free: the changes, of one standard deviation, that can be made together and that the data barely notice.
            Empty if there is no ridge.
    """

    mass: float
    mean: dict[str, float]
    std: dict[str, float]
    fixed: list[Ridge]
    free: dict[str, float]

    def __str__(self) -> str:
        lines = [
            f"{100 * self.mass:.0f}%: " + ", ".join(f"{n} = {x:.3g} ± {self.std[n]:.2g}" for n, x in self.mean.items())
        ]
        lines += [f"  fixed: {ridge}" for ridge in self.fixed]
        if self.free:
            lines.append("  free: " + ", ".join(f"{n} by {x:+.2g}" for n, x in self.free.items()))
        return "\n".join(lines)


def solutions(
    draws: Mapping[str, np.ndarray], coordinates: Sequence[Parameter], unit: np.ndarray, log_density: np.ndarray
) -> list[Solution]:
    """By falling mass, from joint `draws`, their points `unit` in the prior's cube, and the density there."""
    labels = modes(unit, log_density)
    found = []
    for label in np.unique(labels):
        inside = labels == label
        members = {name: values[inside].astype(float) for name, values in draws.items()}
        mean = {name: float(x.mean()) for name, x in members.items()}
        std = {name: float(x.std()) for name, x in members.items()}
        core = log_density[inside] >= np.percentile(log_density[inside], _OUTERMOST)
        columns = {}
        for p in coordinates:
            if p.scale == "log":
                columns[f"ln {p.name}"] = np.log(members[p.name][core])
            else:
                columns[p.name] = members[p.name][core]
        found.append(Solution(float(inside.mean()), mean, std, *ridges(columns)))
    return sorted(found, key=lambda solution: -solution.mass)


def modes(points: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Each point's peak, by climbing a neighbour graph and merging shallow peaks (Chazal et al. 2013)."""
    scaled = points / (points.std(0) + 1e-12)
    neighbours = KDTree(scaled).query(scaled, min(_NEIGHBOURS + 1, len(points)))[1][:, 1:]
    peak = np.full(len(points), -1)

    def top(index: int) -> int:
        while peak[index] != index:
            index = peak[index]
        return index

    for point in np.argsort(-log_density):
        higher = [other for other in neighbours[point] if peak[other] >= 0]
        peak[point] = top(higher[0]) if higher else point
        for other in higher[1:]:
            low, high = sorted((top(point), top(other)), key=lambda index: log_density[index])
            if log_density[low] - log_density[point] < VALLEY:
                peak[low] = high
    labels = np.array([top(index) for index in range(len(points))])
    sizes = np.bincount(labels, minlength=len(points))
    large = sizes[labels] >= min(LEAST_MASS * len(points), sizes.max())
    return labels[large][KDTree(scaled[large]).query(scaled)[1]]


def ridges(columns: Mapping[str, np.ndarray]) -> tuple[list[Ridge], dict[str, float]]:
    """The narrowest principal components of the correlation matrix, and the widest."""
    names = np.array(list(columns))
    x = np.column_stack(list(columns.values()))
    spread = x.std(0) + 1e-12
    z = (x - x.mean(0)) / spread
    variances, vectors = _principal_components(z)
    fixed: list[Ridge] = []
    involved = np.zeros(len(names), bool)
    for vector in vectors[variances < FIXED]:
        kept = np.abs(vector) >= _LEAST_LOADING
        # Found again among the parameters that matter to it, so that the formula given is the one that holds.
        kept_variances, kept_vectors = _principal_components(z[:, kept])
        if kept.sum() < 2 or kept_variances[0] >= 2 * FIXED or (kept == involved).all():
            continue
        # A later ridge keeps its own loadings, since the narrowest among its parameters may be an earlier one.
        loadings = vector[kept] if fixed else kept_vectors[0]
        weights = loadings / spread[kept]
        weights /= weights[np.abs(loadings).argmax()]
        terms = {str(names[kept][i]): float(weights[i]) for i in np.argsort(-np.abs(loadings))}
        values = x[:, kept] @ weights
        fixed.append(Ridge(terms, float(values.mean()), float(values.std())))
        involved |= kept
    if not fixed:
        return [], {}
    variances, vectors = _principal_components(z[:, involved])
    widest = vectors[-1] * np.sign(vectors[-1, 0])
    step = widest * np.sqrt(variances[-1]) * spread[involved]
    return fixed, dict(zip(names[involved].tolist(), step.tolist(), strict=True))


def _principal_components(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of standardised columns: the rising variances, and a row of loadings for each."""
    variances, vectors = np.linalg.eigh(z.T @ z / len(z))
    return variances, vectors.T
