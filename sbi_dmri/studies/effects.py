"""Every term's effect on every region."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import fdrcorrection

from sbi_dmri.studies.contrasts import Contrast, contrasts
from sbi_dmri.studies.design import obstacle
from sbi_dmri.studies.evidence import RegionScores
from sbi_dmri.studies.explanations import Effect, explain
from sbi_dmri.studies.scans import ScanRegions

_FEWEST_DOF = 1.5
_MOST_INFLATION = 12  # of a term's variance by the protocols' own intercepts, beyond which it goes with the protocol


@dataclass(frozen=True)
class Effects:
    """By label, and then by term.

    Attributes:
        changed, significant: whether the region differs, and which of its parameters do, at the false discovery rate.
        untested: why a region has no effects.
        confounded: the terms that were compared across protocols, in any region.
    """

    effects: dict[int, dict[str, Effect]]
    changed: dict[tuple[int, str], bool]
    significant: dict[tuple[int, str], np.ndarray]
    untested: dict[int, str]
    confounded: set[str]


def estimate(
    scans: Sequence[ScanRegions], protocols: np.ndarray, subjects: np.ndarray, design: pd.DataFrame, fdr: float
) -> Effects:
    """`protocols`, `subjects` and `design` have a row for each scan. A region is tested in the scans that have it."""
    terms, untested, confounded = list(design.columns[1:]), {}, set()
    effects: dict[int, dict[str, Effect]] = {}
    planned: dict[bytes, list[tuple[Contrast, bool]] | str] = {}
    for label in sorted({label for scan in scans for label in scan.places}):
        has = np.array([label in scan.places for scan in scans])
        if has.tobytes() not in planned:
            planned[has.tobytes()] = obstacle(design[has], subjects[has]) or _plan(
                design[has].to_numpy(), subjects[has], protocols[has]
            )
        if isinstance(plan := planned[has.tobytes()], str):
            untested[label] = plan
            continue
        scores = RegionScores(list(compress(scans, has)), protocols[has], label)
        effects[label] = {}
        for term, (contrast, within) in zip(terms, plan, strict=True):
            column = design[term].to_numpy()[has]
            evidence = scores.within_protocols(contrast, column) if within else scores.across_protocols(contrast)
            span = np.ptp(column) if len(np.unique(column)) == 2 else 2 * column.std()
            effects[label][term] = explain(evidence, span)
            confounded |= set() if within else {term}
    changed, significant = {}, {}
    for term in terms if effects else ():
        decisions = _discoveries([by_term[term] for by_term in effects.values()], fdr)
        for label, region, parameters in zip(effects, *decisions, strict=True):
            changed[label, term], significant[label, term] = bool(region), parameters
    return Effects(effects, changed, significant, untested, confounded)


def _discoveries(effects: Sequence[Effect], fdr: float) -> tuple[np.ndarray, np.ndarray]:
    """Which regions changed, by Benjamini and Hochberg; and which of their parameters did, [regions, parameters].

    On a ridge, a parameter's doubt never vanishes, so no p value of its own could survive many regions. Parameters
    are instead taken in order, as long as the mean probability of a wrong sign stays below `fdr` (Stephens 2017).
    """
    changed = fdrcorrection([effect.p_value for effect in effects], fdr)[0]
    positive = np.array([effect.p_positive for effect in effects])
    doubts = np.where(changed[:, None], np.minimum(positive, 1 - positive), 1)
    ordered = np.sort(doubts.ravel())
    accepted = ordered[(np.cumsum(ordered) / np.arange(1, doubts.size + 1) <= fdr) & (ordered <= min(2 * fdr, 0.25))]
    return changed, doubts <= accepted.max(initial=-1)


def _plan(x: np.ndarray, subjects: np.ndarray, protocols: np.ndarray) -> list[tuple[Contrast, bool]] | str:
    """Each term's contrast, and whether it stays within protocols; or why there is none.

    Protocols show a change to different degrees, so each gets its own slope for the other terms, if it can.
    """
    terms, members = x.shape[1] - 1, protocols[:, None] == np.unique(protocols)[1:]
    large = members[:, members.sum(0) >= 2 * x.shape[1]]
    plan = []
    for term, across in enumerate(contrasts(x, subjects, terms)):
        if across is None:
            return "one subject alone determines a term"
        if not members.size:
            plan.append((across, True))
            continue
        others = np.delete(x, [0, term + 1], 1)
        slopes = (large[:, :, None] * (others - others.mean(0))[:, None]).reshape(len(x), -1)
        common, separate = (
            contrasts(np.column_stack([x, members, *more]), subjects, terms)[term] for more in ([], [slopes])
        )
        most = _MOST_INFLATION * np.square(across.weights).sum()
        if common is None or common.dof < _FEWEST_DOF or np.square(common.weights).sum() > most:
            plan.append((across, False))
        else:
            plan.append((separate if separate and separate.dof >= _FEWEST_DOF else common, True))
    return plan
