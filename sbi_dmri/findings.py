"""What a run has to tell its user, as data. The log, run.json, the report and the group page all read these."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

log = logging.getLogger("sbi_dmri")

Severity = Literal["note", "warning"]


@dataclass(frozen=True)
class Finding:
    """One thing that was noticed.

    Attributes:
        code: names its kind, and stays the same between releases.
        message: whole sentences, which may change.
        figures: the numbers behind it, as plain data.
        severity: a "warning" is a reason to doubt the maps, and a "note" is not.
        repaired: whether the data, or what they are taken to mean, were changed for it.
    """

    code: str
    message: str
    figures: Mapping[str, Any] = field(default_factory=dict)
    severity: Severity = "warning"
    repaired: bool = False

    def record(self) -> dict[str, Any]:
        return vars(self) | {"figures": dict(self.figures)}


def note(code: str, message: str, figures: Mapping[str, Any] | None = None) -> Finding:
    return Finding(code, message, figures or {}, "note")


def fault(code: str, seen: str, done: str, figures: Mapping[str, Any], repaired: bool) -> Finding:
    """One that can be mended: what was `seen`, and what was `done`, unless repairs are turned off."""
    left = "It was left as it is, since repairs are off, and it biases the maps."
    return Finding(code, f"{seen} {done if repaired else left}", figures, "warning", repaired)


def listed(names: Sequence[str], most: int = 5) -> str:
    """The first few, for a message."""
    first = ", ".join(names[:most])
    return f"{first} and {len(names) - most} more" if len(names) > most else first


def sentences(findings: Iterable[Finding]) -> list[str]:
    """The messages of those that are warnings."""
    return [finding.message for finding in findings if finding.severity == "warning"]


def recorded(findings: Iterable[Finding]) -> dict[str, Any]:
    """The entries of run.json."""
    findings = list(findings)
    repairs = [finding.record() for finding in findings if finding.repaired]
    return {"warnings": sentences(findings), "repairs": repairs, "findings": [finding.record() for finding in findings]}


def announce(findings: Iterable[Finding]) -> list[Finding]:
    """Log them now, since minutes of training may follow, and return them."""
    findings = list(findings)
    for finding in findings:
        log.log(logging.WARNING if finding.severity == "warning" else logging.INFO, finding.message)
    return findings
