"""A training from start to end: its blank posterior, its progress, and its place in the cache."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from rich.console import Console
from rich.progress import Progress as Bar
from rich.progress import TextColumn, TimeElapsedColumn

from sbi_dmri.flows.assembly import untrained as untrained_posterior
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import cache, shipped
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.catalogue import summary_named
from sbi_dmri.summaries.features import Features
from sbi_dmri.training import loop
from sbi_dmri.training.config import TrainerConfig, settled

log = logging.getLogger("sbi_dmri")


def blank(model: Model, noise: Noise, summary: str | None, flow: FlowConfig, seed: int = 0) -> Posterior:
    features = Features(summary_named(summary or model.summary)(model.protocol, model.free_water), noise)
    return untrained_posterior(model, features, flow, seed)


def from_cache(
    untrained: Posterior, steps: int | None, device: torch.device, progress: bool
) -> tuple[Posterior, Path, bool]:
    """The posterior, its file, and whether it was in the cache already."""
    tuning = "start" in untrained.training
    config = shipped.FINE_TUNING if tuning else settled(TrainerConfig(steps=steps), untrained.model)

    def train_it(state: Path) -> Posterior:
        plan = (
            f"There is no posterior yet for {untrained.model.name} on this protocol, so one is trained now. That "
            "takes a few minutes"
        )
        log.info("%s, once: it is cached in %s.", "That takes up to a minute" if tuning else plan, state.parent)
        return optimise(untrained, config, device, state, progress)

    posterior, path, cached = cache.obtain(untrained, config, train_it)
    if cached:
        log.info("Using the cached posterior %s.", path)
    return posterior, path, cached


def optimise(
    posterior: Posterior, config: TrainerConfig, device: torch.device, state: Path | None, progress: bool
) -> Posterior:
    posterior.network.to(device)
    assert config.steps is not None
    with _progress_bar(config.steps, progress) as bar:
        return loop.train(posterior, config, state, bar)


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
            if (tenth := 10 * step // steps) not in reported:
                reported.add(tenth)
                log.info("Training: %d%% (step %d of %d), loss %.2f", 10 * tenth, step, steps, loss)

        yield tell
