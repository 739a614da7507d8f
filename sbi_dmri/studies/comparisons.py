"""Which regression estimates a term: within subjects if it is one of time, and within protocols if it can be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sbi_dmri.studies.contrasts import Contrast, contrasts
from sbi_dmri.studies.design import obstacle
from sbi_dmri.studies.repeats import Course, with_subject_means
from sbi_dmri.studies.scans import ScanRegions

# What a comparison within subjects or protocols needs; all are judgement.
_FEWEST_DOF = 1.5
_MOST_VARIANCE_INFLATION = 12  # of a term, by the protocols' own intercepts; beyond it, the term goes with the protocol
_SCANS_PER_COLUMN = 2  # of the design, for a protocol to get slopes of its own


@dataclass(frozen=True)
class Comparison:
    """The regression that estimates one term.

    Attributes:
        design: the matrix of the `contrast`: the intercept, the terms in their order, and then the nuisances.
        span: the term's usual range: its range if it has two values, and otherwise twice its deviation, which is the
            one within subjects if the comparison is.
        within_protocols, within_subjects: whether the `contrast` compares only scans of the same protocol, or subject.
    """

    contrast: Contrast
    design: np.ndarray
    span: float
    within_protocols: bool
    within_subjects: bool = False


@dataclass(frozen=True)
class RegionPlan:
    """The `comparisons` of the regions that are in the same scans, which are those where `has_regions` is true."""

    labels: list[int]
    has_regions: np.ndarray
    comparisons: list[Comparison]


def plan_comparisons(design: pd.DataFrame, subjects: np.ndarray, protocols: np.ndarray) -> list[Comparison] | str:
    """One for each term of the `design`; or why these scans cannot estimate them all.

    If its `attrs["is_paired"]` is true, every term that changes in any subjects is estimated within them.
    """
    if cause := obstacle(design, subjects):
        return cause
    x = design.to_numpy()
    subjects = np.unique(subjects, return_inverse=True)[1]  # numbers sort faster than names
    comparisons = []
    for term, contrast in enumerate(contrasts(x, subjects, x.shape[1] - 1)):
        if contrast is None:
            return "one subject alone determines a term"
        column = x[:, term + 1]
        course = Course.of(column, subjects)
        pooled = Comparison(contrast, x, _span(column, column.std()), within_protocols=False)
        if course.is_longitudinal or (course.changing and design.attrs.get("is_paired")):
            paired = replace(pooled, span=_span(column, course.deviation), within_subjects=True)
            pooled = _refitted(paired, x, term, subjects) or pooled
        comparisons.append(_within_protocols(pooled, x, term, subjects, protocols) or pooled)
    return comparisons


def plan_regions(
    scans: Sequence[ScanRegions], design: pd.DataFrame, subjects: np.ndarray, protocols: np.ndarray
) -> tuple[list[RegionPlan], dict[int, str]]:
    """Of all the regions that enough scans have; and why each of the others cannot be tested."""
    labels_in: dict[tuple[bool, ...], list[int]] = {}
    for label in sorted({label for scan in scans for label in scan.places}):
        labels_in.setdefault(tuple(label in scan.places for scan in scans), []).append(label)
    plans = []
    untested: dict[int, str] = {}
    for key, labels in labels_in.items():
        rows = np.array(key)
        comparisons = plan_comparisons(design[rows], subjects[rows], protocols[rows])
        if isinstance(comparisons, str):
            untested |= dict.fromkeys(labels, comparisons)
        else:
            plans.append(RegionPlan(labels, rows, comparisons))
    return plans, dict(sorted(untested.items()))


def protocol_intercepts(protocols: np.ndarray) -> np.ndarray:
    """[scans, protocols but the first]."""
    return protocols[:, None] == np.unique(protocols)[1:]


def _span(column: np.ndarray, deviation: float) -> float:
    return float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * deviation)


def _refitted(comparison: Comparison, x: np.ndarray, term: int, subjects: np.ndarray) -> Comparison | None:
    """With the columns x in place of its own; or None if they leave the term to too few subjects."""
    design = with_subject_means(x, subjects) if comparison.within_subjects else x
    contrast = contrasts(design, subjects, term + 1)[term]
    return replace(comparison, contrast=contrast, design=design) if contrast and contrast.dof >= _FEWEST_DOF else None


def _within_protocols(
    pooled: Comparison, x: np.ndarray, term: int, subjects: np.ndarray, protocols: np.ndarray
) -> Comparison | None:
    """The comparison when each protocol has its own intercept, or None if that leaves too little of the `pooled` one.

    Protocols show a change to different degrees, so each also gets its own slopes for the other terms, if it can.
    """
    within = replace(pooled, within_protocols=True)
    intercepts = protocol_intercepts(protocols)
    if not intercepts.size:
        return within
    with_intercepts = _refitted(within, np.column_stack([x, intercepts]), term, subjects)
    if with_intercepts is None:
        return None
    inflation = np.square(with_intercepts.contrast.weights).sum() / np.square(pooled.contrast.weights).sum()
    if inflation > _MOST_VARIANCE_INFLATION:
        return None
    large_protocols = intercepts[:, intercepts.sum(0) >= _SCANS_PER_COLUMN * x.shape[1]]
    other_terms = np.delete(x[:, 1:], term, 1)
    slopes = (large_protocols[:, :, None] * (other_terms - other_terms.mean(0))[:, None]).reshape(len(x), -1)
    return _refitted(within, np.column_stack([x, intercepts, slopes]), term, subjects) or with_intercepts
