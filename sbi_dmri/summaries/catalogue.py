"""The summaries, by name."""

from sbi_dmri.errors import InputError
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.invariants import ShellInvariants

SUMMARIES: dict[str, type[Summary]] = {summary.name: summary for summary in (ShellInvariants,)}


def summary_named(name: str) -> type[Summary]:
    if name not in SUMMARIES:
        raise InputError(f"There is no summary called {name!r}. Choose from: {', '.join(SUMMARIES)}.")
    return SUMMARIES[name]
