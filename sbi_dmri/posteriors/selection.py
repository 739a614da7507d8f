"""Which posterior a fit uses: the user's, a shipped one, a shipped one fine-tuned, or one trained for it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import torch

from sbi_dmri.diagnostics.protocol import posterior_findings, uninformed_findings
from sbi_dmri.findings import Finding
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import fitness, runs, shipped
from sbi_dmri.posteriors.fitness import NoiseLevels
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise

log = logging.getLogger("sbi_dmri")


@dataclass(frozen=True)
class Choice:
    """`check` is the one that `posterior` got on the scan's noise, and `rejected` the one that led to fine-tuning."""

    posterior: Posterior
    source: Literal["user", "shipped", "fine-tuned", "trained"]
    path: Path | None
    from_cache: bool = False
    check: dict[str, Any] | None = None
    rejected: dict[str, Any] | None = None

    @property
    def failures(self) -> list[str]:
        """Those of `check`, worst first."""
        return [] if self.check is None else self.check["failures"]

    def record(self) -> dict[str, Any]:
        record = {
            "posterior_source": self.source,
            "checkpoint": {
                "path": self.path and str(self.path),
                "sha256": checkpoint.digest(self.posterior),
                "from_cache": self.from_cache,
            },
            "posterior_check": self.check,
        }
        if self.rejected:
            record["shipped_check"] = self.rejected
        return record

    def findings(self, snr: float | None) -> list[Finding]:
        if self.check is None:
            return posterior_findings(self.posterior, snr if self.posterior.noise.known else None)
        findings = uninformed_findings(self.check["parameters"], None)
        if self.failures:
            remedy = "Leave out the checkpoint" if self.source == "user" else "Give --train-steps 5000"
            message = (
                f"On simulations of this scan, {self.failures[0]}; posterior_check in run.json has more. "
                f"{remedy}, for a posterior that is trained for it."
            )
            findings.append(Finding("check_failed", message, {"failures": self.failures}))
        return findings


def given(posterior: Posterior, path: Path | None, levels: NoiseLevels | None, device: torch.device) -> Choice:
    """The user's posterior is used whatever its check says."""
    return _checked(Choice(posterior, "user", path), levels, device)


def choose(
    model: Model,
    noise: Noise,
    summary: str | None,
    steps: int | None,
    levels: NoiseLevels | None,
    device: torch.device,
    progress: bool,
) -> Choice:
    """Asking for a number of `steps`, or for another `summary`, asks for a posterior of the protocol's own."""
    wants_own = steps is not None or summary not in (None, model.summary)
    path = None if wants_own else shipped.find(model)
    if path is None:
        return _checked(_trained(model, noise, summary, steps, device, progress), levels, device)

    start = checkpoint.load(path)
    if not shipped.applies(model):
        log.info("The shipped posterior needs fine-tuning: the prior or an option of the model was changed.")
        return _checked(_fine_tuned(start, model, noise, device, progress), levels, device)

    as_shipped = _checked(Choice(start.set_up(model, noise), "shipped", path), levels, device)
    if not as_shipped.failures:
        log.info("The shipped posterior passed its check on this protocol and noise.")
        return as_shipped

    log.info("The shipped posterior needs fine-tuning: on simulations of this scan, %s.", as_shipped.failures[0])
    tuned = _checked(_fine_tuned(start, model, noise, device, progress), levels, device)
    if len(tuned.failures) > len(as_shipped.failures):
        return as_shipped
    return replace(tuned, rejected=as_shipped.check)


def _trained(
    model: Model, noise: Noise, summary: str | None, steps: int | None, device: torch.device, progress: bool
) -> Choice:
    blank = runs.blank(_rounded(model), noise, summary, FlowConfig())
    posterior, path, from_cache = runs.from_cache(blank, steps, device, progress)
    return Choice(posterior.transferred(model), "trained", path, from_cache)


def _fine_tuned(start: Posterior, model: Model, noise: Noise, device: torch.device, progress: bool) -> Choice:
    inheriting = shipped.starting_point(start, _rounded(model), noise)
    notice = "That takes up to a minute"
    posterior, path, from_cache = runs.train_once(inheriting, shipped.FINE_TUNING, notice, device, progress)
    return Choice(posterior.transferred(model), "fine-tuned", path, from_cache)


def _checked(choice: Choice, levels: NoiseLevels | None, device: torch.device) -> Choice:
    """On `device`, and with its `check` if it needs one."""
    posterior = choice.posterior
    posterior.network.to(device)
    if not (posterior.serves_any_protocol or posterior.is_fine_tuned):
        return choice  # it carries the calibration of its own protocol
    return replace(choice, check=fitness.check(replace(posterior, model=_rounded(posterior.model)), levels))


def _rounded(model: Model) -> Model:
    """With nearly equal b-values and timings made equal, which is far cheaper to simulate."""
    return model.on(model.protocol.rounded())
