"""Every term's effect on every region."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from sbi_dmri.studies.comparisons import Comparison, plan_comparisons
from sbi_dmri.studies.evidence import RegionScores
from sbi_dmri.studies.explanations import Effect, explain
from sbi_dmri.studies.scans import ScanRegions
from sbi_dmri.studies.significance import changed_regions, significant_parameters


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
    scans: Sequence[ScanRegions],
    protocols: np.ndarray,
    subjects: np.ndarray,
    design: pd.DataFrame,
    fdr: float,
    factors: Mapping[str, list[str]] | None = None,
) -> Effects:
    """`protocols`, `subjects` and `design` have a row for each scan. A region is tested in the scans that have it."""
    terms = list(design.columns[1:])
    effects: dict[int, dict[str, Effect]] = {}
    untested = {}
    confounded = set()
    plans: dict[bytes, list[Comparison] | str] = {}  # regions that are in the same scans share their regressions
    for label in sorted({label for scan in scans for label in scan.places}):
        has_region = np.array([label in scan.places for scan in scans])
        key = has_region.tobytes()
        if key not in plans:
            plans[key] = plan_comparisons(design[has_region], subjects[has_region], protocols[has_region])
        plan = plans[key]
        if isinstance(plan, str):
            untested[label] = plan
            continue
        scores = RegionScores(list(compress(scans, has_region)), protocols[has_region], label)
        effects[label] = {}
        for term, comparison in zip(terms, plan, strict=True):
            effects[label][term] = _effect(scores, comparison, design[term].to_numpy()[has_region])
            if not comparison.within_protocols:
                confounded.add(term)
    changed, significant = _discoveries(effects, terms, fdr)
    return Effects(effects, changed, significant, untested, confounded)


def _effect(scores: RegionScores, comparison: Comparison, column: np.ndarray) -> Effect:
    if comparison.within_protocols:
        evidence = scores.within_protocols(comparison.contrast, column)
    else:
        evidence = scores.across_protocols(comparison.contrast)
    return explain(evidence, span=comparison.span)


def _discoveries(
    effects: dict[int, dict[str, Effect]], terms: Sequence[str], fdr: float
) -> tuple[dict[tuple[int, str], bool], dict[tuple[int, str], np.ndarray]]:
    """`Effects.changed` and `Effects.significant`. The rate is controlled for each term by itself."""
    changed, significant = {}, {}
    for term in terms:
        of_term = [by_term[term] for by_term in effects.values()]
        regions = changed_regions(np.array([effect.p_value for effect in of_term]), fdr)
        parameters = significant_parameters(np.array([effect.p_positive for effect in of_term]), regions, fdr)
        for row, label in enumerate(effects):
            changed[label, term] = bool(regions[row])
            significant[label, term] = parameters[row]
    return changed, significant
