"""From a formula and a table of scans to the columns of a regression."""

import difflib
import re
import warnings
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import FormulaicError

from sbi_dmri.errors import InputError

INTERCEPT = "Intercept"
RANK_TOLERANCE = 1e-7  # a singular value below this share of the largest is a rounding error; judgement
LEVERAGE_TOLERANCE = 1e-8  # a leverage as close to 1 is 1; judgement
_FEWEST_SPARE_SCANS = 2  # beyond the design's columns; judgement
_FEWEST_SUBJECTS = 4  # two groups of two

_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")
# Whatever is between backticks, or a word that is neither a function, a module nor a keyword argument.
_NAME = re.compile(r"`([^`]*)`|(\w+)(?![\w(.]|\s*=[^=])")


def variables(formula: str, columns: Sequence[str], source: str) -> list[str]:
    """The columns that `formula` uses, of the table in `source`."""
    # formulaic overlooks those inside transforms that have a state, such as center(age).
    words = {in_backticks or word for in_backticks, word in _NAME.findall(_QUOTED.sub("", formula))}
    names = sorted({*map(str, _parsed(formula).required_variables), *words.intersection(columns)})
    for name in names:
        if name not in columns:
            close = difflib.get_close_matches(name.lower(), [column.lower() for column in columns], 1)
            hint = next((f"Did you mean {column!r}? " for column in columns if column.lower() in close), "")
            raise InputError(
                f"The formula names {name!r}, but {source} has no such column. {hint}Choose from "
                f"{', '.join(columns)}; a name with spaces goes between backticks."
            )
    return names


def design_matrix(formula: str, table: pd.DataFrame, subjects: Sequence[str]) -> pd.DataFrame:
    """A row for each of `table`, which has no gaps. Levels are in alphabetical order; the first is the reference.

    Its `attrs["factors"]` has the columns of each factor of three or more levels.
    """
    table = _with_factors(table, np.asarray(subjects))
    try:
        with warnings.catch_warnings(action="ignore"):  # such as the logarithm of 0, which is refused below
            matrix = _parsed(formula).get_model_matrix(table, na_action="ignore", context={})
            design = pd.DataFrame(matrix).astype(float)
    except Exception as error:  # a formula may call any function
        raise InputError(f"The formula {formula!r} cannot be evaluated ({_first_line(error)}). Correct it.") from error
    if INTERCEPT not in design or design.shape[1] < 2:
        raise InputError(f"The formula {formula!r} needs its intercept and a term. Give one such as 'group + age'.")
    if bad := [name for name, values in design.items() if not np.isfinite(values).all()]:
        raise InputError(f"The term {bad[0]} is not finite for every subject. Correct the formula or the table.")
    if cause := obstacle(design, np.asarray(subjects)):
        raise InputError(f"The formula {formula!r} cannot be fitted: {cause}. Take a term out, or add subjects.")
    design.attrs["factors"] = _factors(matrix.model_spec)
    return design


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
        levels = sorted(set(values), key=str.casefold)
        for level in levels:
            members = set(subjects[values == level])
            if len(members) == 1:
                raise InputError(
                    f"The {name} {level!r} is a group of one, {members.pop()}, so its scatter is unknown. Merge it "
                    "with another level, or write n/a to leave that subject out."
                )
        table[name] = pd.Categorical(values, levels)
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


def _parsed(formula: str) -> Formula:
    left, _, right = formula.rpartition("~")
    if left.strip() or "|" in right:
        raise InputError(
            f"The formula {formula!r} has a left side or a '|'. Give only the terms, such as 'group + age': every "
            "parameter is tested, and repeated sessions are allowed for."
        )
    try:
        return Formula(right)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {formula!r} cannot be read ({_first_line(error)}). Correct it.") from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
