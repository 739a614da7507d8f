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

_FIGURES = ("effect", "q05", "q95", "p_positive")


class Study:
    """The effects in a study. The tables are those that the command writes, as pandas data frames.

    Attributes:
        effects: a row for each region, parameter and term.
        changes: for each region and term, the probability of each explanation: a parameter, `several` or `none`.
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
        if label in estimated.effects:
            effect = estimated.effects[label][term]
            figures = np.column_stack([effect.mean, effect.q05, effect.q95, effect.p_positive])
            significant = estimated.significant[label, term]
        else:
            figures = np.full((len(units), len(_FIGURES)), np.nan)
            significant = np.zeros(len(units), bool)
        for index, (parameter, unit) in enumerate(units.items()):
            rows.append((label, region, parameter, unit, term, *figures[index], int(significant[index])))
    return pd.DataFrame(rows, columns=["label", "region", "parameter", "unit", "term", *_FIGURES, "significant"])


def _changes_table(estimated: Effects, names: Mapping[int, str], parameters: Sequence[str]) -> pd.DataFrame:
    rows = []
    for label, by_term in estimated.effects.items():
        for term, effect in by_term.items():
            changed = int(estimated.changed[label, term])
            for key, probability in effect.explanations.items():
                explanation = key if isinstance(key, str) else parameters[key]
                rows.append((label, names[label], term, explanation, probability, changed))
    return pd.DataFrame(rows, columns=["label", "region", "term", "explanation", "probability", "changed"])
