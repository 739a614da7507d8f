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
    """The arguments of `fit` that describe the posterior. A model's file is run, and a checkpoint read, once."""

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
        return (
            None
            if self.posterior is None
            else as_posterior(self.posterior, None if self.model is None else self.kind, self.ideal_tissue)
        )

    @property
    def trained_for(self) -> tuple[str, Noise] | None:
        """As in the scan's `Settings`."""
        return None if self.given is None or self.given.serves_any_protocol else (self._source, self.given.noise)

    def check_against(self, noise: Noise | str | None) -> None:
        """Refuse a noise or summary that the given posterior cannot take."""
        remedy = "Leave out that option, or the checkpoint."
        if self.trained_for and noise is not None:
            trained = self.trained_for[1]
            asked = (noise.kind, noise.coils, noise.scatter) if isinstance(noise, Noise) else (noise,)
            if asked != (trained.kind, trained.coils, trained.scatter)[: len(asked)]:
                raise InputError(
                    f"{self._source} was trained for {trained.kind} noise, {trained.coils} coil(s), scatter "
                    f"{trained.scatter:g}. {remedy}"
                )
        if self.ideal_tissue and self.given is not None and self.given.model.has_departures:
            raise InputError(
                f"{self._source} was trained with departures from the model, not for ideal tissue. {remedy}"
            )
        if self.given is not None and self.summary not in (None, name := self.given.features.summary.name):
            raise InputError(f"{self._source} was trained on the summary {name}. {remedy}")

    def model_for(self, scan: Scan) -> Model:
        """A posterior that is given keeps the tissue that it was trained for."""
        return self._as_published(scan).with_departures(
            self.given.model.has_departures if self.given else not self.ideal_tissue
        )

    def _as_published(self, scan: Scan) -> Model:
        if self.given is None:
            return self.kind(
                scan.protocol, self.prior, FREE_WATER if scan.free_water is None else scan.free_water, self.options
            )
        trained = self.given.model
        check_same_model(trained.name, self.kind.name)
        prior, options = trained.prior_changes | dict(self.prior or {}), trained.chosen | (self.options or {})
        return self.kind(
            scan.protocol, prior, trained.free_water if scan.free_water is None else scan.free_water, options
        )

    def posterior_for(self, scan: Scan, model: Model) -> selection.Choice:
        levels = None
        if scan.sigma is not None:
            error = np.broadcast_to(scan.sigma.error, len(scan.status))[scan.usable]
            levels = NoiseLevels.of(np.asarray(scan.snr()), error)
        if self.given is None:
            return selection.choose(model, scan.noise, self.summary, self.steps, levels, self.device, self.progress)
        return selection.given(self.given.transferred(model, self._source, scan.noise), self._path, levels, self.device)

    @property
    def _path(self) -> Path | None:
        return Path(self.posterior) if isinstance(self.posterior, str | Path) else None

    @property
    def _source(self) -> str:
        return str(self._path or "The posterior")
