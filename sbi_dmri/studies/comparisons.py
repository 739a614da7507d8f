"""Which regression estimates a term, when the scans may have several protocols."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sbi_dmri.studies.contrasts import Contrast, contrasts
from sbi_dmri.studies.design import obstacle

# What a comparison within protocols needs; all are judgement.
_FEWEST_DOF = 1.5
_MOST_VARIANCE_INFLATION = 12  # of a term, by the protocols' own intercepts; beyond it, the term goes with the protocol
_SCANS_PER_COLUMN = 2  # of the design, for a protocol to get slopes of its own


@dataclass(frozen=True)
class Comparison:
    """The regression that estimates one term.

    Attributes:
        design: the matrix of the `contrast`: the intercept, the terms in their order, and then the nuisances.
        span: the term's usual range.
        within_protocols: whether the `contrast` compares only scans of the same protocol.
    """

    contrast: Contrast
    design: np.ndarray
    span: float
    within_protocols: bool


def plan_comparisons(design: pd.DataFrame, subjects: np.ndarray, protocols: np.ndarray) -> list[Comparison] | str:
    """One for each term of the `design`; or why these scans cannot estimate them all."""
    if cause := obstacle(design, subjects):
        return cause
    x = design.to_numpy()
    comparisons = []
    for term, pooled in enumerate(contrasts(x, subjects, x.shape[1] - 1)):
        if pooled is None:
            return "one subject alone determines a term"
        within = _within_protocols(x, term, subjects, protocols, pooled)
        contrast, matrix = within or (pooled, x)
        comparisons.append(Comparison(contrast, matrix, _span(x[:, term + 1]), within_protocols=within is not None))
    return comparisons


def _span(column: np.ndarray) -> float:
    return float(np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std())


def _within_protocols(
    x: np.ndarray, term: int, subjects: np.ndarray, protocols: np.ndarray, pooled: Contrast
) -> tuple[Contrast, np.ndarray] | None:
    """The contrast when each protocol has its own intercept, or None if that leaves too little of the `pooled` one.

    Protocols show a change to different degrees, so each also gets its own slopes for the other terms, if it can.
    """
    intercepts = protocols[:, None] == np.unique(protocols)[1:]
    if not intercepts.size:
        return pooled, x

    def given(*nuisances: np.ndarray) -> tuple[Contrast, np.ndarray] | None:
        matrix = np.column_stack([x, *nuisances])
        contrast = contrasts(matrix, subjects, x.shape[1] - 1)[term]
        return (contrast, matrix) if contrast and contrast.dof >= _FEWEST_DOF else None

    with_intercepts = given(intercepts)
    if with_intercepts is None:
        return None
    if np.square(with_intercepts[0].weights).sum() > _MOST_VARIANCE_INFLATION * np.square(pooled.weights).sum():
        return None
    large_protocols = intercepts[:, intercepts.sum(0) >= _SCANS_PER_COLUMN * x.shape[1]]
    other_terms = np.delete(x[:, 1:], term, 1)
    slopes = large_protocols[:, :, None] * (other_terms - other_terms.mean(0))[:, None]
    return given(intercepts, slopes.reshape(len(x), -1)) or with_intercepts
