"""Whether a column of the table is a covariate or a factor, and what the user should know of that choice."""

from collections.abc import Mapping, Sequence

import pandas as pd

from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.io.tables.levels import standard_level, undeclared
from sbi_dmri.io.tables.participants import MOST_CODES, is_number, typed


def column_values(
    column: str, cells: Mapping[str, str], levels: Sequence[str], source: str, findings: list[Finding]
) -> pd.Series:
    """Floats, text, or codes as categories. `cells` are under their scans' names; `levels` are a sidecar's, if any."""
    cells = _in_one_spelling(column, cells, findings)
    strays = undeclared(column, cells, levels) if levels else {}
    # Some sidecars list only a measurement's special values, such as 999 for "not known".
    is_factor = bool(levels) and len(set(filter(is_number, strays.values()))) <= MOST_CODES
    values = pd.Series(typed(column, cells, source, is_factor))
    is_numeric = pd.api.types.is_numeric_dtype(values)
    if strays:
        who = listed([f"{name} ({cell})" for name, cell in strays.items()])
        reading = "The column is read as a slope" if is_numeric and not is_factor else "Each such value is a level"
        message = (
            f"The {column} of {who} is not among the Levels in the sidecar of {source}: {listed(levels)}. {reading}. "
            "Correct the table or its sidecar, and write n/a for what is not known."
        )
        findings.append(Finding("levels_undeclared", message, {"column": column, "scans": strays}))
    if is_numeric and is_factor:
        message = (
            f"The sidecar of {source} gives {column} Levels, so its numbers are read as categories. For a slope, "
            f"write center({column})."
        )
        findings.append(note("codes_as_levels", message, {"column": column}))
        codes = as_codes(values)
        return codes.astype(pd.CategoricalDtype(sorted(set(codes)), ordered=True))
    if not is_numeric and not levels and any(map(is_number, values)):
        words = sorted({value for value in values if not is_number(value)})
        message = (
            f"The column {column} has {listed(words)} among its numbers, so all are read as categories. Write n/a for "
            "what is not known."
        )
        findings.append(note("codes_as_levels", message, {"column": column}))
    return values


def as_codes(values: pd.Series) -> pd.Series:
    """Whole numbers as integers, so that a level is written 2 and not 2.0. Anything else stays as it is."""
    are_whole = pd.api.types.is_float_dtype(values) and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype("int64") if are_whole else values


def _in_one_spelling(column: str, cells: Mapping[str, str], findings: list[Finding]) -> Mapping[str, str]:
    """With BIDS' full words, if some level is spelt in two ways."""
    standard = {cell: standard_level(column, cell) for cell in sorted(set(cells.values()))}
    if len(set(standard.values())) == len(standard):
        return cells
    changed = {cell: word for cell, word in standard.items() if cell != word}
    read = ", ".join(f"{cell} as {word}" for cell, word in changed.items())
    message = f"The column {column} spells a level in several ways. It was read with {read}."
    findings.append(note("levels_merged", message, {"column": column, "read": changed}))
    return {name: standard[cell] for name, cell in cells.items()}
