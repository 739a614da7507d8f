"""Which posterior a fit uses: the user's, a shipped one, a shipped one fine-tuned, or one trained for it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from sbi_dmri.diagnostics.protocol import posterior_findings, uninformed_findings
from sbi_dmri.findings import Finding
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import fitness, runs, shipped
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise

log = logging.getLogger("sbi_dmri")


@dataclass(frozen=True)
class Choice:
    """`check` is the one that `posterior` got on the scan's noise, and `rejected` the one that led to fine-tuning."""

    posterior: Posterior
    source: str
    path: Path | None
    from_cache: bool = False
    check: dict[str, Any] | None = None
    rejected: dict[str, Any] | None = None

    def record(self) -> dict[str, Any]:
        checks = {"posterior_check": self.check} | ({"shipped_check": self.rejected} if self.rejected else {})
        stored = {"path": self.path and str(self.path), "sha256": checkpoint.digest(self.posterior)}
        return {"posterior_source": self.source, "checkpoint": stored | {"from_cache": self.from_cache}} | checks

    def findings(self, snr: float | None) -> list[Finding]:
        snr = snr if self.posterior.noise.known else None
        if self.check is None:
            return posterior_findings(self.posterior, snr)
        findings = uninformed_findings(self.check["parameters"], None)
        remedy = "Leave out the checkpoint" if self.source == "user" else "Give --train-steps 5000"
        if not self.check["passed"]:
            message = (
                f"On simulations of this scan, {self.check['failures'][0]}; posterior_check in run.json has more. "
                f"{remedy}, for a posterior that is trained for it."
            )
            findings.append(Finding("check_failed", message, {"failures": self.check["failures"]}))
        return findings


def given(posterior: Posterior, path: Path | None, levels: fitness.NoiseLevels | None, device: torch.device) -> Choice:
    return _checked(Choice(posterior, "user", path), levels, device)


def choose(
    model: Model,
    noise: Noise,
    summary: str | None,
    steps: int | None,
    levels: fitness.NoiseLevels | None,
    device: torch.device,
    progress: bool,
) -> Choice:
    """Asking for a number of `steps`, or for another `summary`, asks for a posterior of the protocol's own."""
    simpler = model.on(model.protocol.rounded())
    path = shipped.find(model) if steps is None and summary in (None, model.summary) else None
    if path is None:
        blank = runs.blank(simpler, noise, summary, FlowConfig())
        posterior, path, cached = runs.from_cache(blank, steps, device, progress)
        return _checked(Choice(posterior.transferred(model), "trained", path, cached), levels, device)

    start, choice = checkpoint.load(path), None
    cause = "the prior or an option of the model was changed"
    if shipped.applies(model):
        choice = _checked(Choice(start.set_up(model, noise), "shipped", path), levels, device)
        assert choice.check is not None
        if choice.check["passed"]:
            log.info("The shipped posterior passed its check on this protocol and noise.")
            return choice
        cause = f"on simulations of this scan, {choice.check['failures'][0]}"
    log.info("The shipped posterior needs fine-tuning: %s.", cause)
    blank = shipped.starting_point(start, simpler, noise)
    posterior, path, cached = runs.from_cache(blank, None, device, progress)
    tuned = _checked(Choice(posterior.transferred(model), "fine-tuned", path, cached), levels, device)
    if choice is None:
        return tuned
    # Should both fail, the one with fewer faults is used.
    return min(replace(tuned, rejected=choice.check), choice, key=lambda option: len((option.check or {})["failures"]))


def _checked(choice: Choice, levels: fitness.NoiseLevels | None, device: torch.device) -> Choice:
    posterior = choice.posterior
    posterior.network.to(device)
    if not (posterior.serves_any_protocol or "start" in posterior.training):
        return choice  # it carries the calibration of its own protocol
    simpler = posterior.model.on(posterior.protocol.rounded())
    return replace(choice, check=fitness.check(replace(posterior, model=simpler), levels))
