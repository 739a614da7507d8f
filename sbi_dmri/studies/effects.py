"""Every term's effect on every region, and which of them are discoveries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from sbi_dmri.studies.comparisons import RegionPlan
from sbi_dmri.studies.explanations import Effect
from sbi_dmri.studies.scan_wide import ScanWide
from sbi_dmri.studies.scans import ScanRegions
from sbi_dmri.studies.significance import q_values, significant_parameters, simes
from sbi_dmri.studies.terms import Estimator, TermEffects

_MOST_LEVELS_PAIRED = 8  # of a factor; with more, each is compared with the first only. Judgement


@dataclass(frozen=True)
class FactorTest:
    """Of the hypothesis that a region is the same in all levels of a factor."""

    p_value: float
    q_value: float
    changed: bool


@dataclass(frozen=True)
class Effects:
    """By label, and then by term. The false discovery rate is controlled for each term by itself.

    Attributes:
        plans, untested: the regions' regressions, and why a region has none.
        q_values, changed, significant: whether the region differs, and which of its parameters do.
        factors: by label and factor.
        scan_wide: for each term, the artefacts of the protocol that weighs most in it. Some confounded terms have none.
        confounded: the terms that were compared across protocols, in any region.
    """

    plans: list[RegionPlan]
    untested: dict[int, str]
    effects: dict[int, dict[str, Effect]] = field(default_factory=dict)
    q_values: dict[tuple[int, str], float] = field(default_factory=dict)
    changed: dict[tuple[int, str], bool] = field(default_factory=dict)
    significant: dict[tuple[int, str], np.ndarray] = field(default_factory=dict)
    factors: dict[tuple[int, str], FactorTest] = field(default_factory=dict)
    scan_wide: dict[str, ScanWide] = field(default_factory=dict)
    confounded: set[str] = field(default_factory=set)


def estimate(
    scans: Sequence[ScanRegions],
    protocols: np.ndarray,
    subjects: np.ndarray,
    design: pd.DataFrame,
    deviations: np.ndarray,
    fdr: float,
) -> Effects:
    """`protocols`, `subjects` and `design` have a row for each scan. `deviations` are as `Coordinates` takes them."""
    estimator = Estimator(scans, protocols, subjects, deviations)
    plans, untested = estimator.plan(design)
    terms = estimator.effects(design, plans, design.columns[1:])
    outcome = Effects(plans, untested)
    for term, found in terms.items():
        q = q_values(np.array([effect.p_value for effect in found.effects.values()]))
        significant = _significant(list(found.effects.values()), q <= fdr, len(deviations), fdr)
        for row, (label, effect) in enumerate(found.effects.items()):
            outcome.effects.setdefault(label, {})[term] = effect
            outcome.q_values[label, term] = float(q[row])
            outcome.changed[label, term] = bool(q[row] <= fdr)
            outcome.significant[label, term] = significant[row]
        if found.scan_wide:
            outcome.scan_wide[term] = found.scan_wide
        if found.is_confounded:
            outcome.confounded.add(term)

    for factor, columns in design.attrs.get("factors", {}).items():
        pairs = list(_pairs_of_levels(estimator, design, columns))
        p = [_any_pair_differs(pairs, label) for label in outcome.effects]
        for label, p_value, q_value in zip(outcome.effects, p, q_values(np.array(p)), strict=True):
            outcome.factors[label, factor] = FactorTest(p_value, float(q_value), bool(q_value <= fdr))
    return outcome


def _significant(effects: Sequence[Effect], changed: np.ndarray, parameters: int, fdr: float) -> np.ndarray:
    """[regions, parameters]. Only those of a region that has `changed` can be."""
    false_rates = np.ones((len(effects), parameters))
    for row in np.flatnonzero(changed).tolist():
        false_rates[row] = effects[row].false_rates()
    return significant_parameters(false_rates, fdr)


def _pairs_of_levels(estimator: Estimator, design: pd.DataFrame, columns: list[str]) -> Iterator[TermEffects]:
    """However a factor's `columns` code its levels, indicators replace them, with each level as the reference."""
    levels = np.unique(design[columns], axis=0, return_inverse=True)[1].ravel()
    indicators = np.eye(len(columns) + 1)[levels]
    for reference in range(len(columns) if len(columns) < _MOST_LEVELS_PAIRED else 1):
        recoded = design.copy()
        recoded[columns] = np.delete(indicators, reference, 1)
        yield from estimator.effects(recoded, estimator.plan(recoded)[0], columns[reference:]).values()


def _any_pair_differs(pairs: Sequence[TermEffects], label: int) -> float:
    """Simes' test over the pairs of levels. Unlike an F test, it needs neither equal variances nor large groups."""
    return float(simes(np.array([pair.effects[label].p_value for pair in pairs if label in pair.effects])))
