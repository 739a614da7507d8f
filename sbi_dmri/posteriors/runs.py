"""A training from start to end: its blank posterior, its progress, and its place in the cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import torch
from rich.console import Console
from rich.progress import Progress as Bar
from rich.progress import TextColumn, TimeElapsedColumn

from sbi_dmri.flows.assembly import untrained as untrained_posterior
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import cache
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.catalogue import summary_named
from sbi_dmri.summaries.features import Features
from sbi_dmri.training import loop
from sbi_dmri.training.config import TrainerConfig, settled
from sbi_dmri.training.recipes import recipe_for

log = logging.getLogger("sbi_dmri")


class Obtained(NamedTuple):
    posterior: Posterior
    path: Path
    was_cached: bool


def blank(model: Model, noise: Noise, summary: str | None, flow: FlowConfig, seed: int = 0) -> Posterior:
    features = Features(summary_named(summary or model.summary)(model.protocol, model.free_water), noise)
    return untrained_posterior(model, features, flow, seed)


def from_cache(untrained: Posterior, steps: int | None, device: torch.device, progress: bool) -> Obtained:
    """`train_once`, with the usual settings."""
    config = settled(TrainerConfig(steps=steps), untrained.model)
    notice = (
        f"There is no posterior yet for {untrained.model.name} on this protocol, so one is trained now. That takes a "
        "few minutes"
    )
    return train_once(untrained, config, notice, device, progress)


def train_once(
    untrained: Posterior, config: TrainerConfig, notice: str, device: torch.device, progress: bool
) -> Obtained:
    """The cached posterior, which is trained first if there is none. The user is then given `notice` of the wait."""
    with cache.entry(untrained, config) as entry:
        if entry.found is not None:
            log.info("Using the cached posterior %s.", entry.path)
            return Obtained(entry.found, entry.path, was_cached=True)
        log.info("%s, once: it is cached in %s.", notice, entry.path.parent)
        trained = optimise(untrained, config, device, entry.state, progress)
        return Obtained(entry.store(trained), entry.path, was_cached=False)


def optimise(
    posterior: Posterior, config: TrainerConfig, device: torch.device, state: Path | None, progress: bool
) -> Posterior:
    posterior.network.to(device)
    assert config.steps is not None
    with _progress_bar(config.steps, progress) as bar:
        return loop.train(posterior, config, state, bar, recipe_for(posterior, config))


@contextmanager
def _progress_bar(steps: int, show: bool) -> Iterator[loop.Progress | None]:
    """A bar on a terminal or in a notebook; in a log file, a line at every tenth of the way."""
    console = Console(stderr=True)
    if not show:
        yield None
    elif console.is_terminal or console.is_jupyter:
        columns = (*Bar.get_default_columns(), TimeElapsedColumn(), TextColumn("{task.fields[loss]}"))
        with Bar(*columns, console=console, refresh_per_second=2) as bar:
            task = bar.add_task("Training", total=steps, loss="")
            yield lambda step, loss: bar.update(task, completed=step, loss=f"loss {loss:.2f}")
    else:
        reported = {0}

        def tell(step: int, loss: float) -> None:
            tenth = 10 * step // steps
            if tenth not in reported:
                reported.add(tenth)
                log.info("Training: %d%% (step %d of %d), loss %.2f", 10 * tenth, step, steps, loss)

        yield tell
