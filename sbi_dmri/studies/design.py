"""From a formula and a table of scans to the columns of a regression."""

import difflib
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from sbi_dmri.errors import InputError

INTERCEPT = "Intercept"
FEWEST_SPARE = 2  # subjects beyond the design's columns


def variables(formula: str, columns: Sequence[str], source: str) -> list[str]:
    """The columns that `formula` uses, of the table in `source`."""
    # formulaic overlooks those inside transforms that have a state, such as center(age).
    words = {
        x or y for x, y in re.findall(r"`([^`]*)`|(\w+)(?![\w(.]|\s*=[^=])", re.sub(r"'[^']*'|\"[^\"]*\"", "", formula))
    }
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
    """A row for each of `table`, which has no gaps. Levels are in alphabetical order; the first is the reference."""
    table = table.copy()
    for name, values in table.items():
        if values.nunique() < 2:
            raise InputError(
                f"Every scan that can be used has the {name} {values.iloc[0]}. Take it out of the formula."
            )
        if not pd.api.types.is_numeric_dtype(values):
            table[name] = pd.Categorical(values, sorted(set(values), key=str.casefold))
            for level in table[name].cat.categories:
                if len(members := set(np.asarray(subjects)[values == level])) == 1:
                    raise InputError(
                        f"The {name} {level!r} is a group of one, {members.pop()}, so its scatter is unknown. Merge it "
                        "with another level, or write n/a to leave that subject out."
                    )
    try:
        with warnings.catch_warnings(action="ignore"):  # such as the logarithm of 0, which is refused below
            design = pd.DataFrame(_parsed(formula).get_model_matrix(table, na_action="ignore", context={})).astype(
                float
            )
    except Exception as error:  # a formula may call any function
        raise InputError(f"The formula {formula!r} cannot be evaluated ({_first_line(error)}). Correct it.") from error
    if INTERCEPT not in design or design.shape[1] < 2:
        raise InputError(f"The formula {formula!r} needs its intercept and a term. Give one such as 'group + age'.")
    if bad := [name for name, values in design.items() if not np.isfinite(values).all()]:
        raise InputError(f"The term {bad[0]} is not finite for every subject. Correct the formula or the table.")
    if cause := obstacle(design, np.asarray(subjects)):
        raise InputError(f"The formula {formula!r} cannot be fitted: {cause}. Take a term out, or add subjects.")
    return design


def obstacle(design: pd.DataFrame, subjects: np.ndarray) -> str | None:
    """Why the effects or their errors cannot be estimated, if they cannot."""
    x, names, count = standardised(design.to_numpy()), list(design.columns), len(set(subjects))
    for end in range(2, min(len(names), len(x)) + 1):
        if np.linalg.matrix_rank(x[:, :end], rtol=1e-7) < end:
            weights = np.linalg.lstsq(x[:, : end - 1], x[:, end - 1])[0]
            others = [name for name, w in zip(names, weights, strict=False) if abs(w) > 1e-6 and name != INTERCEPT]
            cause = f"follows from {', '.join(others)}" if others else "is the same for all"
            return f"the design is not of full rank, since {names[end - 1]} {cause}"
    if count < FEWEST_SPARE + 2 or len(x) < len(names) + FEWEST_SPARE:
        return f"it has {len(names)} columns, and there are only {len(x)} scans of {count} subjects"
    basis = np.linalg.qr(x)[0]
    for subject in set(subjects[np.square(basis).sum(1) > 1 / (2 * np.unique(subjects, return_counts=True)[1].max())]):
        if np.linalg.norm(basis[subjects == subject], 2) > 1 - 1e-8:
            return f"{subject} alone determines a term, as in a group of one"
    return None


def standardised(x: np.ndarray) -> np.ndarray:
    """The first column is the intercept; the others get the mean 0 and the deviation 1."""
    spread = x.std(0)
    scaled = (x - x.mean(0)) / np.where(spread > 1e-12 * np.abs(x).max(0), spread, np.inf)
    return np.column_stack([x[:, 0], scaled[:, 1:]])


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
