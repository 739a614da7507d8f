"""Which scans share a protocol. That depends on the set of scans alone, and not on their order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from sbi_dmri.findings import Finding, listed, note

# By what share two scans' shells may differ and still measure the same, for each column of `statistics`; judgement.
_TOLERANCES = {
    "degree": 1e-6,
    "b": 0.015,
    "shape": 0.03,
    "small_delta": 0.02,
    "big_delta": 0.02,
    "echo_time": 0.02,
    "volumes": 0.25,
}
_FAR = 2.0  # any distance above 1 keeps two scans apart


@dataclass(frozen=True)
class Protocols:
    """Each array has an entry for each scan.

    Attributes:
        indices: of its protocol, from 0.
        assumed: whether it lacks a timing, and is taken to have that of the others in its protocol.
        undecided: whether it lacks a timing, and is kept apart from a protocol that it may have.
    """

    indices: np.ndarray
    assumed: np.ndarray
    undecided: np.ndarray

    def findings(self, names: Sequence[str]) -> Iterator[Finding]:
        if scans := list(compress(names, self.assumed)):
            message = f"A timing is unknown for {listed(scans)}. They count with the only protocol that they can have."
            yield note("timing_assumed", message, {"scans": scans})
        if scans := list(compress(names, self.undecided)):
            message = (
                f"A timing is unknown for {listed(scans)}, so their protocol cannot be told, and they count as having "
                "their own. Fit them again with --te, --small-delta and --big-delta."
            )
            yield Finding("timing_undecided", message, {"scans": scans})


def group_protocols(statistics: Sequence[np.ndarray]) -> Protocols:
    """From each scan's `RegionFile.statistics`, with NaN for an unknown timing. Any two scans of a protocol agree."""
    indices = np.zeros(len(statistics), int)
    assumed, undecided = np.zeros((2, len(statistics)), bool)
    lengths = np.array([len(rows) for rows in statistics])
    count = 0
    for length in np.unique(lengths):
        chosen = lengths == length
        scans = np.array(list(compress(statistics, chosen)), float)
        # Sorting settles every tie by the values. It needs a stand-in for NaN, which equals nothing.
        _, first, kind = np.unique(np.nan_to_num(scans, nan=-1), axis=0, return_index=True, return_inverse=True)
        found = _of_distinct(scans[first])
        kind = kind.ravel()
        indices[chosen] = count + found.indices[kind]
        assumed[chosen], undecided[chosen] = found.assumed[kind], found.undecided[kind]
        count += found.indices.max() + 1
    return Protocols(indices, assumed, undecided)


def _of_distinct(scans: np.ndarray) -> Protocols:
    """Scans that lack the same timings are clustered by complete linkage, so that small steps cannot add up.

    Clusters that lack different timings are then joined if they agree with each other and with just the same others.
    So one without an echo time, which agrees with two that differ in theirs, joins neither.
    """
    distances = _distances(scans)
    gaps, gap_of_scan = np.unique(np.isnan(scans).reshape(len(scans), -1), axis=0, return_inverse=True)
    gap_of_scan = gap_of_scan.ravel()
    clusters = np.zeros(1, int)
    if len(scans) > 1:
        apart = np.where(gap_of_scan[:, None] == gap_of_scan, distances, _FAR)
        clusters = fcluster(linkage(squareform(apart), "complete"), 1, "distance") - 1
    members = np.eye(clusters.max() + 1)[clusters]
    agree = members.T @ (distances > 1) @ members == 0
    protocols = np.unique(agree, axis=0, return_inverse=True)[1].ravel()

    gap = gap_of_scan[members.argmax(0)]
    could_learn_from = agree & (gaps @ ~gaps.T)[np.ix_(gap, gap)]
    undecided = (could_learn_from & (protocols[:, None] != protocols)).any(1)
    assumed = could_learn_from.any(1) & ~undecided
    return Protocols(protocols[clusters], assumed[clusters], undecided[clusters])


def _distances(scans: np.ndarray) -> np.ndarray:
    """d(x, y) = max |x − y| / (tolerance · max(|x|, |y|)), over the entries that both know. They agree if d ≤ 1."""
    distances = np.zeros((len(scans), len(scans)))
    for column, tolerance in enumerate(_TOLERANCES.values()):
        for values in np.unique(scans[:, :, column], axis=1).T:
            if np.fmax.reduce(values) > np.fmin.reduce(values):
                allowed = tolerance * np.maximum.outer(np.abs(values), np.abs(values))
                distances = np.fmax(distances, np.abs(values[:, None] - values) / np.where(allowed, allowed, 1))
    return distances
