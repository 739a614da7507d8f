"""What should be scanned, and what it will tell."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.design import search
from sbi_dmri.design.bounds import bounded, cramer_rao
from sbi_dmri.design.budget import ECHO_TIMES, Budget, ShellSpace, snr_at
from sbi_dmri.design.cumulant_bound import CumulantBound
from sbi_dmri.design.expected import expected_errors
from sbi_dmri.diagnostics.protocol import structural_findings
from sbi_dmri.errors import InputError
from sbi_dmri.findings import sentences
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.posteriors import selection, shipped
from sbi_dmri.posteriors.fitness import NoiseLevels
from sbi_dmri.simulators import catalogue
from sbi_dmri.simulators.exchange import ExchangeModel
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.projected import ProjectedFeatures
from sbi_dmri.training.simulation import Stream

log = logging.getLogger("sbi_dmri")

# How many voxels are simulated for a posterior's errors, and how many tissues are drawn for a bound. A search scores
# hundreds of protocols, so it takes fewer. All are judgement.
_SIMULATIONS = 10_000
_SEARCH_SIMULATIONS = 2000
_TISSUES = 200
_SEARCH_TISSUES = 32

# The protocols that a search tries, unless told otherwise. All are judgement.
_SHELLS = 5
_SHELLS_OVER_TIMES = 8  # where they must also span several diffusion or echo times
_EXCHANGE_TIMES = 3  # diffusion times, for a model of exchange

_HIGHEST_TRAINED_B = 12.0  # ms/µm²; just inside the protocols that the shipped posteriors were trained on
_WITH_CUMULANTS = ("standard", "noddida")


@dataclass(frozen=True)
class Question:
    """`model` is on any protocol that suits it. With a `t2` in ms, `snr` is that at TE = 80 ms."""

    model: Model
    noise: Noise | None
    snr: float
    t2: float | None
    seed: int
    device: torch.device

    def __post_init__(self) -> None:
        if not (0 < self.snr < np.inf and (self.t2 is None or self.t2 >= 1) and self.seed >= 0):
            raise InputError("--snr must be positive, --t2 in ms, and --seed 0 or more. Correct them.")


def score(question: Question, protocol: Protocol, steps: int | None) -> dict[str, Any]:
    """Bounds, and with a shipped posterior or one trained for `steps`, the errors to expect."""
    model = question.model.on(protocol.rounded())
    snr = snr_at(model.protocol, question.snr, question.t2)
    noise = question.noise or Noise.usual(protocol)
    model.protocol.references  # noqa: B018 (refuses one without b = 0)
    bounds = cramer_rao(model, snr, _TISSUES, question.seed)
    rows: dict[str, dict[str, float]] = {name: {"cramer_rao": float(np.median(x))} for name, x in bounds.items()}
    if model.name in _WITH_CUMULANTS:
        for name, value in CumulantBound()(protocol, snr, model.free_water).items():
            if name in rows:
                rows[name]["cumulant_bound"] = value
    warnings = sentences(structural_findings(model))
    source = None
    if noise.nearest_snr(snr) != snr:
        warnings.append(f"Posteriors serve SNRs of {noise.snr_min:g} to {noise.snr_max:g}, so only bounds are given.")
    elif steps is not None or shipped.find(model):
        choice = selection.choose(model, noise, None, steps, NoiseLevels(snr, snr, snr, 0), question.device, True)
        for name, errors in expected_errors(choice.posterior, snr, _SIMULATIONS, question.seed).items():
            if name in rows:
                rows[name] |= errors
        source = choice.source
        warnings += sentences(choice.findings(snr))
    return {
        "snr": snr,
        "protocol": protocol.describe(),
        "posterior_source": source,
        "warnings": warnings,
        "parameters": rows,
    }


def usual_highest_b(model: Model) -> float:
    """In ms/µm²: as far as the model holds, and the shipped posteriors were trained."""
    holds_to = catalogue.MODELS[model.name].high_b[0] / 1000 if model.name in catalogue.MODELS else np.inf
    return min(holds_to, _HIGHEST_TRAINED_B) * FREE_WATER / model.free_water


def optimise(
    question: Question,
    budget: Budget,
    objective: str | None,
    shells: int | None,
    parameters: Sequence[str],
    evaluations: int,
) -> tuple[Protocol, str]:
    """The best protocol found, and the objective, which by default is the first that the model has."""
    model = question.model
    has_posterior = shipped.applies(model)
    objective = objective or ("posterior" if has_posterior else "bound")
    _check_search(question, budget, shells, parameters, evaluations)
    log.info("Optimising for the objective `%s`; this takes a minute or two.", objective)
    if objective == "cumulants":
        if model.name not in _WITH_CUMULANTS or parameters or shells:
            raise InputError(
                "The cumulants are for standard or noddida, with no --parameters or --shells. Choose another."
            )
        return search.best_for_cumulants(budget, b_scale(model), evaluations, question.seed), objective
    if objective == "posterior":
        if not has_posterior:
            raise InputError(f"No posterior is shipped for {model.name} with such settings. Choose --objective bound.")
        budget = replace(budget, highest_b=min(budget.highest_b, usual_highest_b(model)))
        if question.t2 is None and Noise().nearest_snr(question.snr) != question.snr:
            raise InputError(f"No shipped posterior serves an SNR of {question.snr:g}. Choose --objective bound.")
    errors = _posterior_errors(question) if objective == "posterior" else _bound_errors(question)

    def cost(protocol: Protocol) -> float:
        candidate = model.on(protocol)
        relative = errors(candidate, snr_at(candidate.protocol, question.snr, question.t2))
        return float(np.mean([error**2 for name, error in relative.items() if name in parameters or not parameters]))

    return search.best_shells(_shell_space(model, budget, shells), cost, evaluations, question.seed), objective


def _check_search(
    question: Question, budget: Budget, shells: int | None, parameters: Sequence[str], evaluations: int
) -> None:
    model = question.model
    if unknown := set(parameters) - {p.name for p in bounded(model)}:
        raise InputError(
            f"{model.name} has no {min(unknown)}. Choose from {', '.join(p.name for p in bounded(model))}."
        )
    if evaluations < 1 or (shells is not None and not 1 <= shells <= 24):
        raise InputError("--evaluations must be positive, and --shells 1 to 24. Correct them.")
    if model.needs_timing and budget.shapes != (1.0,):
        raise InputError(f"{model.name} holds for linear encoding only. Leave out --shapes.")
    if question.t2 is not None and not (model.needs_timing or model.needs_te or budget.gradient):
        raise InputError("Without --max-gradient no b costs any TE. Give it, or leave out --t2.")


def _shell_space(model: Model, budget: Budget, shells: int | None) -> ShellSpace:
    diffusion_times = _EXCHANGE_TIMES if isinstance(model, ExchangeModel) else int(model.needs_timing)
    echo_times = ECHO_TIMES if model.needs_te else 0
    usual_shells = _SHELLS_OVER_TIMES if diffusion_times > 1 or model.needs_te else _SHELLS
    return ShellSpace(budget, shells or usual_shells, diffusion_times, echo_times)


def _posterior_errors(question: Question) -> Callable[[Model, float], dict[str, float]]:
    """As shares of the prior's own error, on other simulations than those that `score` reports."""
    start = checkpoint.load(shipped.folder(question.model.name, question.model.has_departures))
    noise = question.noise or Noise()
    start.network.to(question.device)
    assert isinstance(start.features, ProjectedFeatures)
    basis = start.features.basis

    def errors(model: Model, snr: float) -> dict[str, float]:
        posterior = replace(start, model=model, features=ProjectedFeatures(model, noise, basis))
        rows = expected_errors(
            posterior, min(snr, noise.snr_max), _SEARCH_SIMULATIONS, question.seed, Stream.SEARCH, flags=False
        )
        return {name: row["rmse"] / row["prior_rmse"] for name, row in rows.items()}

    return errors


def _bound_errors(question: Question) -> Callable[[Model, float], dict[str, float]]:
    """The root mean square bound, as a share of the deviation of a uniform prior, (high − low)/√12."""

    def errors(model: Model, snr: float) -> dict[str, float]:
        bounds = cramer_rao(model, snr, _SEARCH_TISSUES, question.seed + 1, with_prior=True)
        spreads = {p.name: (p.high - p.low) / 12**0.5 for p in model.reported}
        return {name: float(np.sqrt(np.mean(values**2))) / spreads[name] for name, values in bounds.items()}

    return errors
