"""From a formula and a table of scans to the columns of a regression."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelMatrix, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import C

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.io.tables.participants import PARTICIPANT
from sbi_dmri.studies.columns import as_codes
from sbi_dmri.studies.formula import first_line, parsed, refuse_arithmetic, without_subjects

INTERCEPT = "Intercept"
RANK_TOLERANCE = 1e-7  # a singular value below this share of the largest is a rounding error; judgement
LEVERAGE_TOLERANCE = 1e-8  # a leverage as close to 1 is 1; judgement
_FEWEST_SPARE_SCANS = 2  # beyond the design's columns; judgement
_FEWEST_SUBJECTS = 4  # two groups of two
_MOST_LEVELS = 12  # whole numbers that may be codes, such as those of sites; judgement


def design_matrix(
    formula: str, table: pd.DataFrame, subjects: Sequence[str], findings: list[Finding] | None = None
) -> pd.DataFrame:
    """A row for each of `table`, which has no gaps. Levels are in alphabetical order; the first is the reference.

    Its `attrs` hold the `factors` of three or more levels with their columns, whether the formula `is_paired` by naming
    the subjects, and the table's `covariates` before any transform.
    """
    written = parsed(formula)
    terms = without_subjects(written)
    is_paired = len(terms) < len(written)
    if is_paired and len(set(subjects)) == len(subjects):
        raise InputError(
            f"Each subject has one scan, so {PARTICIPANT} would leave nothing to compare. Take it out of the formula."
        )
    matrix = _evaluated(formula, terms, _with_factors(table, np.asarray(subjects)), np.asarray(subjects))
    spec = matrix.model_spec
    assert isinstance(spec, ModelSpec)
    refuse_arithmetic(formula, spec.factor_contrasts)
    design = pd.DataFrame(matrix).astype(float)
    if INTERCEPT not in design or design.shape[1] < 2:
        raise InputError(f"The formula {formula!r} needs its intercept and a term. Give one such as 'group + age'.")
    if bad := [name for name, values in design.items() if not np.isfinite(values).all()]:
        raise InputError(f"The term {bad[0]} is not finite for every subject. Correct the formula or the table.")
    if cause := obstacle(design, np.asarray(subjects)):
        raise InputError(f"The formula {formula!r} cannot be fitted: {cause}. Take a term out, or add subjects.")
    covariates = {name: values.tolist() for name, values in table.select_dtypes("number").items()}
    design.attrs = {"factors": _factors(spec), "is_paired": is_paired, "covariates": covariates}
    if findings is not None:
        findings += _codes_as_slopes(spec, table)
        if is_paired:
            message = f"{PARTICIPANT} was taken out of the formula, since subjects are already allowed for."
            findings.append(note("subjects_allowed_for", message))
    return design


def _evaluated(formula: str, terms: SimpleFormula, table: pd.DataFrame, subjects: np.ndarray) -> ModelMatrix:
    """formulaic would code a scan that has no level as the reference, so a gap or an unlisted level is an error."""
    try:
        with warnings.catch_warnings(action="ignore"):  # such as the logarithm of 0, which is refused as not finite
            warnings.simplefilter("error", DataMismatchWarning)
            return terms.get_model_matrix(table, na_action="raise", context={"C": partial(_categorical, subjects)})
    except Exception as error:  # a formula may call any function
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        raise InputError(f"The formula {formula!r} cannot be evaluated ({first_line(error)}). Correct it.") from error


def _categorical(subjects: np.ndarray, data: Any, *contrasts: Any, levels: Any = None, **options: Any) -> FactorValues:
    """A formula's C(). It writes whole numbers as such, and its `levels` must be just those that the scans have."""
    values = as_codes(pd.Series(getattr(data, "__wrapped__", data)))
    if levels is not None:
        levels, present = list(levels), values.drop_duplicates().tolist()
        if absent := [level for level in levels if level not in present]:
            choices = listed(list(map(repr, present)), _MOST_LEVELS)
            raise InputError(f"The formula lists the level {absent[0]!r}, which no scan has. Choose from {choices}.")
        if others := [value for value in present if value not in levels]:
            who = sorted(set(subjects[values.isin(others).to_numpy()]))
            raise InputError(
                f"The formula's levels {levels} omit {listed(list(map(repr, others)))}, of {listed(who)}. List every "
                "level, or write n/a to leave those subjects out."
            )
    return C(values, *contrasts, levels=levels, **options)


def _codes_as_slopes(spec: ModelSpec, table: pd.DataFrame) -> Iterator[Finding]:
    """For the columns that stand bare in the formula, and have a few whole numbers. With two, a slope is the same."""
    bare = {factor.expr for factor in spec.factors - set(spec.factor_contrasts)}
    for name in sorted(bare.intersection(table.columns)):
        codes = as_codes(table[name])
        count = codes.nunique()
        if pd.api.types.is_integer_dtype(codes) and 2 < count <= min(_MOST_LEVELS, len(codes) / 2):
            message = (
                f"{name} has only {count} values, all whole numbers, and was read as a slope. If they stand for "
                f"categories, write C({name if name.isidentifier() else f'`{name}`'}) in the formula."
            )
            yield note("codes_as_slope", message, {"column": name, "values": sorted(set(codes.tolist()))})


def _factors(spec: ModelSpec) -> dict[str, list[str]]:
    """The columns of each categorical main effect that has several, under its name in the formula."""
    return {
        term.factors[0].expr: [spec.column_names[index] for index in indices]
        for term, indices in spec.term_indices.items()
        if len(term.factors) == 1 and term.factors[0] in spec.factor_contrasts and len(indices) > 1
    }


def obstacle(design: pd.DataFrame, subjects: np.ndarray) -> str | None:
    """Why the effects or their errors cannot be estimated, if they cannot."""
    x = standardised(design.to_numpy())
    if cause := _collinearity(x, list(design.columns)):
        return f"the design is not of full rank, since {cause}"
    scans, columns = x.shape
    count = len(set(subjects))
    if count < _FEWEST_SUBJECTS or scans < columns + _FEWEST_SPARE_SCANS:
        return f"it has {columns} columns, and there are only {scans} scans of {count} subjects"
    if alone := _with_full_leverage(x, subjects):
        return f"{alone[0]} alone determines a term, as in a group of one"
    return None


def standardised(x: np.ndarray) -> np.ndarray:
    """The first column is the intercept; the others get the mean 0 and the deviation 1."""
    spread = x.std(0)
    scaled = (x - x.mean(0)) / np.where(spread > 1e-12 * np.abs(x).max(0), spread, np.inf)
    return np.column_stack([x[:, 0], scaled[:, 1:]])


def _with_factors(table: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    """A copy whose columns of text are categorical. A constant column is refused, and so is a level of one subject."""
    table = table.copy()
    for name, values in table.items():
        if values.nunique() < 2:
            raise InputError(
                f"Every scan that can be used has the {name} {values.iloc[0]}. Take it out of the formula."
            )
        if pd.api.types.is_numeric_dtype(values):
            continue
        levels = sorted(set(values), key=lambda level: level.casefold() if isinstance(level, str) else level)
        for level in levels:
            members = set(subjects[values == level])
            if len(members) == 1:
                raise InputError(
                    f"The {name} {level!r} is a group of one, {members.pop()}, so its scatter is unknown. Merge it "
                    "with another level, or write n/a to leave that subject out."
                )
        table[name] = pd.Categorical(values, levels, ordered=isinstance(values.dtype, pd.CategoricalDtype))
    return table


def _collinearity(x: np.ndarray, names: Sequence[str]) -> str | None:
    """Words for the first column of x that is a combination of those before it, if there is one."""
    for column in range(1, min(x.shape)):
        if np.linalg.matrix_rank(x[:, : column + 1], rtol=RANK_TOLERANCE) <= column:
            weights = np.linalg.lstsq(x[:, :column], x[:, column])[0]
            others = [name for name in compress(names, np.abs(weights) > 1e-6) if name != INTERCEPT]
            cause = f"follows from {', '.join(others)}" if others else "is the same for all"
            return f"{names[column]} {cause}"
    return None


def _with_full_leverage(x: np.ndarray, subjects: np.ndarray) -> list[str]:
    """The subjects whose block of the hat matrix has the eigenvalue 1: some term is fitted to them alone."""
    basis = np.linalg.qr(x)[0]
    leverages = np.square(basis).sum(1)
    most_sessions = np.unique(subjects, return_counts=True)[1].max()
    # The leverages of such a subject sum to 1 or more, so most subjects need no closer look.
    suspects = np.unique(subjects[leverages > 1 / (2 * most_sessions)])
    return [subject for subject in suspects if np.linalg.norm(basis[subjects == subject], 2) > 1 - LEVERAGE_TOLERANCE]
