"""What a user asks of a fit's posterior, and meeting that for a prepared scan."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import Posterior, check_same_model
from sbi_dmri.posteriors import selection
from sbi_dmri.posteriors.fitness import NoiseLevels
from sbi_dmri.posteriors.handle import PosteriorLike, as_posterior
from sbi_dmri.scan.scan import Scan
from sbi_dmri.simulators.lookup import NO_MODEL, ModelLike, model_type
from sbi_dmri.simulators.model import FREE_WATER, Model, PriorChanges
from sbi_dmri.simulators.noise import Noise


@dataclass(frozen=True)
class Request:
    """The arguments of `fit` that describe the posterior. A model's file is run, and a checkpoint read, once.

    A fit calls `check_against` before it prepares the scan, and then `model_for` and `posterior_for`.
    """

    model: ModelLike | None
    posterior: PosteriorLike | None
    prior: PriorChanges | None
    options: dict[str, str] | None
    summary: str | None
    steps: int | None
    device: torch.device
    progress: bool
    ideal_tissue: bool = False

    def __post_init__(self) -> None:
        if self.posterior is not None and self.steps is not None:
            raise InputError("With a checkpoint nothing is trained. Leave out the number of training steps.")

    @cached_property
    def kind(self) -> type[Model]:
        if self.model is not None:
            return model_type(self.model)
        if self.given is None:
            raise InputError(NO_MODEL)
        return type(self.given.model)

    @cached_property
    def given(self) -> Posterior | None:
        if self.posterior is None:
            return None
        return as_posterior(self.posterior, None if self.model is None else self.kind, self.ideal_tissue)

    @property
    def trained_for(self) -> tuple[str, Noise] | None:
        """As in the scan's `Settings`."""
        if self.given is None or self.given.serves_any_protocol:
            return None
        return self._source, self.given.noise

    def check_against(self, noise: Noise | str | None) -> None:
        """Refuse a noise or summary that the given posterior cannot take."""
        if self.given is None:
            return
        remedy = "Leave out that option, or the checkpoint."
        trained = self.given.noise
        if noise is not None and not self.given.serves_any_protocol and not _is_like(noise, trained):
            raise InputError(
                f"{self._source} was trained for {trained.kind} noise, {trained.coils} coil(s), scatter "
                f"{trained.scatter:g}. {remedy}"
            )
        if self.ideal_tissue and self.given.model.has_departures:
            raise InputError(
                f"{self._source} was trained with departures from the model, not for ideal tissue. {remedy}"
            )
        summary = self.given.features.summary.name
        if self.summary not in (None, summary):
            raise InputError(f"{self._source} was trained on the summary {summary}. {remedy}")

    def model_for(self, scan: Scan) -> Model:
        """A posterior that is given keeps the tissue that it was trained for, and supplies what was not asked for."""
        if self.given is None:
            free_water = FREE_WATER if scan.free_water is None else scan.free_water
            return self.kind(scan.protocol, self.prior, free_water, self.options).with_departures(not self.ideal_tissue)
        trained = self.given.model
        check_same_model(trained.name, self.kind.name)
        prior = trained.prior_changes | dict(self.prior or {})
        options = trained.chosen | (self.options or {})
        free_water = trained.free_water if scan.free_water is None else scan.free_water
        return self.kind(scan.protocol, prior, free_water, options).with_departures(trained.has_departures)

    def posterior_for(self, scan: Scan, model: Model) -> selection.Choice:
        levels = _noise_levels(scan)
        if self.given is None:
            return selection.choose(model, scan.noise, self.summary, self.steps, levels, self.device, self.progress)
        posterior = self.given.transferred(model, self._source, scan.noise)
        return selection.given(posterior, self._path, levels, self.device)

    @property
    def _path(self) -> Path | None:
        return Path(self.posterior) if isinstance(self.posterior, str | Path) else None

    @property
    def _source(self) -> str:
        return str(self._path or "The posterior")


def _is_like(asked: Noise | str, trained: Noise) -> bool:
    if isinstance(asked, Noise):
        return (asked.kind, asked.coils, asked.scatter) == (trained.kind, trained.coils, trained.scatter)
    return asked == trained.kind


def _noise_levels(scan: Scan) -> NoiseLevels | None:
    if scan.sigma is None:
        return None
    error = np.broadcast_to(scan.sigma.error, len(scan.status))[scan.usable]
    return NoiseLevels.of(np.asarray(scan.snr()), error)
