"""Subjects who dominate a term or a region. They are named, and never dropped."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import compress

import numpy as np
import pandas as pd
from scipy import stats

from sbi_dmri.findings import Finding, listed
from sbi_dmri.studies.comparisons import RegionPlan, protocol_intercepts
from sbi_dmri.studies.design import RANK_TOLERANCE, standardised
from sbi_dmri.studies.outliers import FEWEST_SPARE_ROWS, MOST_OUTLIERS, outliers
from sbi_dmri.studies.scans import stacked
from sbi_dmri.studies.sources import Loaded

# All are judgement.
_TAIL_DOF = 4  # of the Student t by which sound subjects may vary
_HEAVY_LEVEL = 0.03  # the share of such studies in which a value is called a stray
_NORMAL_LEVEL = 0.01  # the same, if they vary normally; it matters where few scans measure the scatter
_ALWAYS_FAR = 16  # deviations of the others, from which a value is named however many values there are
_POSTERIOR_DEVIATIONS = 4  # of its own, by which a stray is also off
_MISSING_CODES = (99999, -99999, 9999, -9999, 999, -999, 99, -99, 9, -9, -1, 0)
_CODE_GAP = 0.75  # deviations of the other values, that lie between them and a code
_CODE_STEPS = 3  # the same, in their usual steps, since 0 is no code among the scores 1, 2 and 3
_DOMINANT_SHARE = 0.9  # of a column's sum of squares, in one value; a skewed covariate often has half in one
_MOST_NAMED = 3  # strays, in a message


@dataclass(frozen=True)
class _Stray:
    """One region's `value` in a scan, or its change `since` an earlier one; and what the other scans lead to expect."""

    scan: str
    since: str | None
    region: str
    parameter: str
    value: float
    expected: float
    scatter: float

    def __str__(self) -> str:
        what = f"changed by {self.value:+.2g} since {self.since}" if self.since else f"{self.value:.3g}"
        others = f"{self.expected:.2g} ± {self.scatter:.2g}"
        return f"{self.scan} in {self.region} ({self.parameter} {what}, against {others})"


def influence_findings(
    loaded: Loaded, design: pd.DataFrame, subjects: np.ndarray, plans: Sequence[RegionPlan]
) -> Iterator[Finding]:
    """First the covariates. A scan whose covariate is in doubt has no expected value, so it cannot be a stray.

    A transform hides a code, so codes are also sought in the table's own columns, `design.attrs["covariates"]`.
    """
    columns = {name: np.array(values) for name, values in design.attrs.get("covariates", {}).items()}
    columns |= {term: design[term].to_numpy() for term in design.columns[1:]}
    is_named = np.zeros(len(design), bool)
    for name, column in columns.items():
        is_odd = odd_values(design, name, subjects) if name in design else _missing_codes(column, design, subjects)
        is_derived = ":" in name or "(" in name
        if (is_odd & ~(is_named & is_derived)).any():
            yield _covariate_dominated(name, column, subjects, is_odd)
        is_named |= is_odd
    tests = sum(scan.means.size for scan in loaded.scans)
    strays = [stray for plan in plans for stray in _strays(loaded, design, subjects, plan, ~is_named, tests)]
    if strays:
        yield _regions_dominated(strays)


def odd_values(design: pd.DataFrame, term: str, subjects: np.ndarray) -> np.ndarray:
    """The scans in which a column holds a code for a missing value, or one that outweighs all the others."""
    column = design[term].to_numpy()
    is_odd = _missing_codes(column, design, subjects)
    rest = column[~is_odd]
    limit = min(_ALWAYS_FAR, np.sqrt(len(rest) * _DOMINANT_SHARE / (1 - _DOMINANT_SHARE)))
    is_far = outliers(np.ones((len(rest), 1)), rest[:, None], limit)[0][:, 0]
    squares = np.square(rest - rest.mean())
    if squares[is_far].sum() > squares[~is_far].sum():
        is_odd[~is_odd] = is_far
    return is_odd


def _missing_codes(column: np.ndarray, design: pd.DataFrame, subjects: np.ndarray) -> np.ndarray:
    """The scans that have one. A 0 that many subjects have is a baseline or a dose."""
    is_missing = np.zeros(len(column), bool)
    for code in _MISSING_CODES:
        has_code = column == code
        is_common_zero = code == 0 and len(set(subjects[has_code])) > MOST_OUTLIERS * len(set(subjects))
        if has_code.any() and not is_common_zero and _is_apart(code, column[~has_code & ~is_missing]):
            is_missing |= has_code & (not _is_group(has_code, design))
    return is_missing


def _is_apart(value: float, others: np.ndarray) -> bool:
    """Whether it lies outside their range, beyond a clear gap."""
    levels = np.unique(others)
    if len(levels) < 2:
        return False
    gap = max(levels[0] - value, value - levels[-1])
    return bool(gap > max(_CODE_GAP * others.std(), _CODE_STEPS * np.median(np.diff(levels))))


def _is_group(members: np.ndarray, design: pd.DataFrame) -> bool:
    """Whether the design gives these scans a mean of their own, as it does the controls, whose dose is 0."""
    x = standardised(np.column_stack([design, members]))
    return bool(np.linalg.matrix_rank(x, rtol=RANK_TOLERANCE) < x.shape[1])


def _covariate_dominated(term: str, column: np.ndarray, subjects: np.ndarray, is_odd: np.ndarray) -> Finding:
    values = dict(zip(subjects[is_odd].tolist(), column[is_odd].tolist(), strict=True))
    who = listed([f"{value:g} for {subject}" for subject, value in values.items()])
    message = (
        f"{term} is {who}, but {column[~is_odd].min():g} to {column[~is_odd].max():g} for the others, so its effect "
        "leans on that value. If it stands for a missing one, write n/a in the table; if it is true, consider a "
        "transform."
    )
    return Finding("covariate_outliers", message, {"term": term, "values": values})


def _strays(
    loaded: Loaded, design: pd.DataFrame, subjects: np.ndarray, plan: RegionPlan, is_usable: np.ndarray, tests: int
) -> Iterator[_Stray]:
    """Among the scans' values, and then among the changes between sessions if a term is estimated from those."""
    rows = plan.has_regions & is_usable
    scans = list(compress(loaded.scans, rows))
    names = [source.name for source in compress(loaded.sources, rows)]
    x = standardised(np.column_stack([design[rows], protocol_intercepts(loaded.protocols[rows])]))
    has_changes = any(comparison.within_subjects for comparison in plan.comparisons)
    pairs = _successive(subjects[rows]) if has_changes else np.zeros((0, 2), int)
    for label in plan.labels:
        region = loaded.names[label]
        means = stacked(scans, label, "means")
        errors = np.sqrt(stacked(scans, label, "covariances").diagonal(0, 1, 2))
        is_stray = np.zeros(len(scans), bool)
        for row, parameter, figures in _far_values(x, means, errors, tests):
            is_stray[row] = True
            yield _Stray(names[row], None, region, loaded.parameters[parameter], *figures)
        before, after = pairs[~is_stray[pairs].any(1)].T
        steps = np.column_stack([np.ones(len(after)), (x[after] - x[before])[:, 1:]])
        steps = steps[:, steps.any(0)]
        changes, change_errors = means[after] - means[before], np.maximum(errors[after], errors[before])
        for row, parameter, figures in _far_values(steps, changes, change_errors, tests):
            yield _Stray(names[after[row]], names[before[row]], region, loaded.parameters[parameter], *figures)


def _successive(subjects: np.ndarray) -> np.ndarray:
    """The rows of each scan and of the same subject's next one, [pairs, 2]."""
    order = np.argsort(subjects, kind="stable")
    pairs = np.column_stack([order[:-1], order[1:]])
    return pairs[subjects[order[:-1]] == subjects[order[1:]]]


def _far_values(
    x: np.ndarray, y: np.ndarray, errors: np.ndarray, tests: int
) -> Iterator[tuple[int, int, tuple[float, float, float]]]:
    """Each outlying row with its furthest parameter; and that one's value, expected value and scatter."""
    dof = len(x) - x.shape[1] - 1
    if dof < FEWEST_SPARE_ROWS:
        return
    is_far, fit = outliers(x, y, _stray_limit(tests, dof), _POSTERIOR_DEVIATIONS * errors)
    for row in np.flatnonzero(is_far.any(1)).tolist():
        furthest = int(np.argmax(fit.distances[row] * is_far[row]))
        figures = y[row, furthest].item(), fit.expected[row, furthest].item(), fit.scatter[furthest].item()
        yield row, furthest, figures


def _stray_limit(tests: int, dof: int) -> float:
    """The studentised residual that none of so many sound values is likely to reach, by Bonferroni's inequality."""
    heavy = stats.t.isf(_HEAVY_LEVEL / tests / 2, _TAIL_DOF) / stats.t.std(_TAIL_DOF)
    return float(max(min(heavy, _ALWAYS_FAR), stats.t.isf(_NORMAL_LEVEL / tests / 2, dof)))


def _regions_dominated(strays: Sequence[_Stray]) -> Finding:
    """The message has each scan's furthest region, so that one bad scan does not crowd out another."""
    by_scan: dict[str, list[_Stray]] = {}
    for stray in sorted(strays, key=lambda stray: -abs(stray.value - stray.expected) / stray.scatter):
        by_scan.setdefault(stray.scan, []).append(stray)
    phrases = [
        f"{first} and in {listed([stray.region for stray in more], _MOST_NAMED)}" if more else str(first)
        for first, *more in by_scan.values()
    ]
    message = (
        f"Far from all other scans, and able to hide an effect or make one: {listed(phrases)}. Check the atlas there. "
        "Nobody was dropped; to leave a subject out, take its row out of the table of participants."
    )
    return Finding("stray_values", message, {"strays": [asdict(stray) for stray in strays]})
