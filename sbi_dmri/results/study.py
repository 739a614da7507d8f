"""What `study` returns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, sentences
from sbi_dmri.studies.effects import Effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("effect", "q05", "q95", "p_positive", "significant")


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
        effects, changes, parameters = [], [], list(units)
        for label, name in sorted(names.items()):
            for term in design.columns[1:]:
                figures = np.full((len(units), len(_FIGURES)), np.nan)
                if effect := estimated.effects.get(label, {}).get(term):
                    significant = estimated.significant[label, term]
                    figures = np.column_stack([effect.mean, effect.q05, effect.q95, effect.p_positive, significant])
                    changed = int(estimated.changed[label, term])
                    for key, probability in effect.explanations.items():
                        explanation = key if isinstance(key, str) else parameters[key]
                        changes.append((label, name, term, explanation, probability, changed))
                effects += [(label, name, *unit, term, *row) for unit, row in zip(units.items(), figures, strict=True)]
        self.effects = pd.DataFrame(effects, columns=["label", "region", "parameter", "unit", "term", *_FIGURES])
        self.effects["significant"] = (self.effects["significant"] == 1).astype(int)
        self.changes = pd.DataFrame(
            changes, columns=["label", "region", "term", "explanation", "probability", "changed"]
        )
        self.design, self.values, self.left_out = design, values, dict(left_out)
        self.findings, self.warnings = list(findings), sentences(findings)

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
