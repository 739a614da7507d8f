"""What else goes with a term: the SNR, repairs, the protocol, a region's size, or the voxels left out of its mean.

Each is put through the regression that estimates the term, so other terms and repeated sessions are allowed for.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd
from scipy import stats

from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.studies.comparisons import Comparison, RegionPlan, plan_comparisons
from sbi_dmri.studies.sources import Loaded

# All are judgement. A change is over the term's span.
_LEVEL = 0.01  # of each kind of test of a term, over all regions or protocols together
_LEAST_SNR_CHANGE = 0.1  # in ln SNR
_LEAST_SIZE_CHANGE = 0.1  # in ln voxels
_LEAST_SHARE_CHANGE = 0.05  # in a share of the scans, or of a region's voxels
_FEWEST_FOR_COMMON_SIZE = 5  # regions, whose median stands for the size of the head


def association_findings(
    loaded: Loaded, design: pd.DataFrame, subjects: np.ndarray, plans: Sequence[RegionPlan], confounded: set[str]
) -> Iterator[Finding]:
    """`confounded` are the terms that were compared across protocols."""
    snrs = np.log([source.snr or np.nan for source in loaded.sources])
    for term, change in _of_scans(snrs, design, subjects, loaded.protocols, _LEAST_SNR_CHANGE).items():
        factor = float(np.exp(change))
        message = (
            f"{term} goes with the SNR: scans where it is high have {factor:.2f} times the SNR of those where it is "
            "low. The noise is allowed for, but not its cause, such as motion."
        )
        yield Finding("term_follows_snr", message, {"term": term, "factor": factor})
    is_repaired = np.array([bool(source.repairs) for source in loaded.sources], float)
    for term in _of_scans(is_repaired, design, subjects, loaded.protocols, _LEAST_SHARE_CHANGE):
        message = f"{term} goes with whether a scan was repaired. What the repairs leave may pass for its effect."
        yield Finding("term_follows_repairs", message, {"term": term})
    yield from _terms_follow_protocol(design, subjects, loaded.protocols, confounded)
    sizes, voxels = (_by_region(loaded, name) for name in ("sizes", "voxels"))
    yield from _terms_follow_size(np.log(sizes), loaded, design, subjects, plans)
    yield from _terms_follow_left_out(1 - voxels / sizes, loaded.names, design, plans)


def clear_changes(comparison: Comparison, measures: np.ndarray, least: float, tests: int) -> np.ndarray:
    """The change of each of the `measures` [scans, measures] over the term's span; 0 unless it is large and certain.

    Large is beyond `least`. Certain is by a t-test at `_LEVEL` / `tests` (Bonferroni). Between subjects, the variance
    is at least s² Σ a_i², as if all scans varied alike: a small group may well have no repair at all, and no scatter.
    """
    contrast = comparison.contrast
    estimates, covariance = contrast.of(measures)
    variances = covariance.diagonal()
    if not comparison.within_subjects:
        residuals = measures - contrast.basis @ (contrast.projection @ measures)
        variances = np.maximum(variances, residuals.var(0) * np.square(contrast.weights).sum())
    is_certain = np.abs(estimates) > stats.t.isf(_LEVEL / tests / 2, contrast.dof) * np.sqrt(variances)
    changes = estimates * comparison.span
    return np.where(is_certain & (np.abs(changes) > least), changes, 0)


def _of_scans(
    measure: np.ndarray, design: pd.DataFrame, subjects: np.ndarray, protocols: np.ndarray, least: float
) -> dict[str, float]:
    """By term, the clear changes of a `measure` [scans], which is NaN where it is unknown."""
    known = np.isfinite(measure)
    if not known.any() or np.ptp(measure[known]) == 0:
        return {}
    comparisons = plan_comparisons(design[known], subjects[known], protocols[known])
    if isinstance(comparisons, str):
        return {}
    changes = (clear_changes(comparison, measure[known, None], least, 1).item() for comparison in comparisons)
    return {term: change for term, change in zip(design.columns[1:], changes, strict=True) if change}


def _of_regions(
    measures: pd.DataFrame, terms: Sequence[str], plans: Sequence[RegionPlan], least: float
) -> dict[str, dict[int, float]]:
    """By term and label, the clear changes of `measures`, which has a row for each scan and a column for each label."""
    found: dict[str, dict[int, float]] = {}
    for plan in plans:
        values = measures[plan.labels].to_numpy()[plan.has_regions]
        for term, comparison in zip(terms, plan.comparisons, strict=True):
            changes = clear_changes(comparison, values, least, measures.shape[1])
            for label, change in compress(zip(plan.labels, changes.tolist(), strict=True), changes):
                found.setdefault(term, {})[label] = change
    return {term: dict(sorted(found[term].items(), key=lambda item: -abs(item[1]))) for term in terms if term in found}


def _by_region(loaded: Loaded, name: str) -> pd.DataFrame:
    """A row for each scan and a column for each label, with NaN where the scan lacks the region."""
    rows = [dict(zip(scan.places, getattr(scan, name).tolist(), strict=True)) for scan in loaded.scans]
    return pd.DataFrame(rows, dtype=float)


def _terms_follow_protocol(
    design: pd.DataFrame, subjects: np.ndarray, protocols: np.ndarray, confounded: set[str]
) -> Iterator[Finding]:
    membership = (protocols[:, None] == np.unique(protocols)).astype(float)
    count = membership.shape[1]
    if count == 1 or isinstance(pooled := plan_comparisons(design, subjects, np.zeros_like(protocols)), str):
        return
    for term, comparison in zip(design.columns[1:], pooled, strict=True):
        if term in confounded:
            outcome = "It is estimated across protocols, so its intervals hold each one's whole error, and are wide."
        elif clear_changes(comparison, membership, _LEAST_SHARE_CHANGE, count - 1).any():
            outcome = "It is estimated within protocols, from fewer comparisons."
        else:
            continue
        figures = {"term": term, "across_protocols": term in confounded}
        yield Finding("term_follows_protocol", f"{term} goes with the protocol. {outcome}", figures)


def _terms_follow_size(
    log_sizes: pd.DataFrame, loaded: Loaded, design: pd.DataFrame, subjects: np.ndarray, plans: Sequence[RegionPlan]
) -> Iterator[Finding]:
    """What all regions have in common is told once. A region is named if it differs both in itself and beyond that."""
    terms = list(design.columns[1:])
    regional = _of_regions(log_sizes, terms, plans, _LEAST_SIZE_CHANGE)
    if log_sizes.shape[1] >= _FEWEST_FOR_COMMON_SIZE:
        common = (log_sizes - log_sizes.mean()).median(axis=1)
        for term, change in _of_scans(
            common.to_numpy(), design, subjects, loaded.protocols, _LEAST_SIZE_CHANGE
        ).items():
            factor = float(np.exp(change))
            message = (
                f"{term} goes with the size of the regions as a whole: {factor:.2f} times as large where it is high."
            )
            yield note("term_follows_overall_size", message, {"term": term, "factor": factor})
        relative = _of_regions(log_sizes.sub(common, axis=0), terms, plans, _LEAST_SIZE_CHANGE / 2)
        regional = {
            term: {label: change for label, change in changes.items() if label in relative.get(term, {})}
            for term, changes in regional.items()
        }
    for term, changes in regional.items():
        if factors := {loaded.names[label]: float(np.exp(change)) for label, change in changes.items()}:
            where = listed([f"{region} ({factor:.2f} times as large)" for region, factor in factors.items()])
            message = (
                f"{term} goes with the size of {where}. A smaller region has more of its neighbours in its voxels, "
                "which may pass for an effect. Check the atlases, or erode them."
            )
            yield Finding("term_follows_size", message, {"term": term, "factors": factors})


def _terms_follow_left_out(
    shares: pd.DataFrame, names: Mapping[int, str], design: pd.DataFrame, plans: Sequence[RegionPlan]
) -> Iterator[Finding]:
    for term, changes in _of_regions(shares, list(design.columns[1:]), plans, _LEAST_SHARE_CHANGE).items():
        by_name = {names[label]: change for label, change in changes.items()}
        where = listed([f"{region} ({change:+.0%} of its voxels)" for region, change in by_name.items()])
        message = (
            f"{term} goes with how much is left out of {where}. The effects describe only the other voxels. Look for "
            "a lesion in the scans' misfit maps, and check their masks."
        )
        yield Finding("term_follows_voxels_left_out", message, {"term": term, "changes": by_name})
