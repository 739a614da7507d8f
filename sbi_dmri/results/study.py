"""What `study` returns."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, sentences
from sbi_dmri.studies.effects import Effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("effect", "q05", "q95", "p_positive", "significant", "effect_alone", "q05_alone", "q95_alone")
_TEST = ("changed", "p_value", "q_value")


class Study:
    """The effects in a study. The tables are those that the command writes, as pandas data frames.

    Attributes:
        effects: a row for each region, parameter and term.
        changes: for each region and term, the probability of each explanation: a parameter, `several`, `artefact`
            or `none`; and the region's p and q value.
        factors: for each region and each factor of three or more levels, the test of whether any levels differ.
        ridge_widths: for each parameter, the deviation of its change that is assumed where the scans cannot measure it.
        values: each scan's posterior mean and deviation, by region and parameter.
        design: the columns of the regression, with a row for each scan that was used.
        left_out: why, under the name of each scan or subject that was not.
        warnings, findings: as those of a `Result`.
    """

    def __init__(
        self,
        estimated: Effects,
        names: Mapping[int, str],
        units: Mapping[str, str],
        design: pd.DataFrame,
        values: pd.DataFrame,
        left_out: Mapping[str, str],
        findings: Sequence[Finding],
    ) -> None:
        terms = list(design.columns[1:])
        self.effects = _effects_table(estimated, names, terms, units)
        self.changes = _changes_table(estimated, names, list(units))
        self.factors = _factors_table(estimated, names)
        widths = [by_term[terms[0]].ridge_widths for by_term in estimated.effects.values()]
        self.ridge_widths = dict(zip(units, np.median(widths, 0).tolist(), strict=True)) if widths else {}
        self.design = design
        self.values = values
        self.left_out = dict(left_out)
        self.findings = list(findings)
        self.warnings = sentences(findings)

    def __repr__(self) -> str:
        return (
            f"Study({len(self.design)} scans, {self.effects['label'].nunique()} regions, "
            f"{self.effects['significant'].sum()} significant effects, {len(self.warnings)} warnings)"
        )

    def figure(self, term: str | None = None) -> "Figure":
        """One term's effects with their 90% intervals; by default the first term's."""
        from sbi_dmri.plots.effects import forest

        terms: list[Any] = list(self.design.columns[1:])
        if term is not None and term not in terms:
            raise InputError(f"There is no term {term!r}. Choose from {', '.join(terms)}.")
        return forest(self.effects[self.effects["term"] == (term or terms[0])])


def _effects_table(
    estimated: Effects, names: Mapping[int, str], terms: Sequence[str], units: Mapping[str, str]
) -> pd.DataFrame:
    """A region that was not tested has its rows too, with NaN."""
    rows = []
    for (label, region), term in product(sorted(names.items()), terms):
        figures = np.full((len(units), len(_FIGURES)), np.nan)
        if label in estimated.effects:
            effect = estimated.effects[label][term]
            free, alone, significant = effect.intervals, effect.alone, estimated.significant[label, term]
            columns = free.mean, free.q05, free.q95, free.p_positive, significant, alone.mean, alone.q05, alone.q95
            figures = np.column_stack(columns)
        for index, (parameter, unit) in enumerate(units.items()):
            rows.append((label, region, parameter, unit, term, *figures[index]))
    table = pd.DataFrame(rows, columns=["label", "region", "parameter", "unit", "term", *_FIGURES])
    return table.assign(significant=table["significant"].fillna(0).astype(int))


def _changes_table(estimated: Effects, names: Mapping[int, str], parameters: Sequence[str]) -> pd.DataFrame:
    rows = []
    for label, by_term in estimated.effects.items():
        for term, effect in by_term.items():
            test = int(estimated.changed[label, term]), effect.p_value, estimated.q_values[label, term]
            for key, probability in effect.explanations.items():
                explanation = key if isinstance(key, str) else parameters[key]
                rows.append((label, names[label], term, explanation, probability, *test))
    return pd.DataFrame(rows, columns=["label", "region", "term", "explanation", "probability", *_TEST])


def _factors_table(estimated: Effects, names: Mapping[int, str]) -> pd.DataFrame:
    rows = [
        (label, names[label], factor, int(test.changed), test.p_value, test.q_value)
        for (label, factor), test in estimated.factors.items()
    ]
    return pd.DataFrame(rows, columns=["label", "region", "factor", *_TEST])
