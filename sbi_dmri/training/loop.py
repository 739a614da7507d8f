"""The training loop, and its usual recipe: fresh simulations all the way, so that nothing overfits."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sbi_dmri._runtime.threads import working_ahead
from sbi_dmri.errors import InputError
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import Loss
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.training.calibration import calibrate
from sbi_dmri.training.config import TrainerConfig, settled
from sbi_dmri.training.optimizer import Soap
from sbi_dmri.training.simulation import Stream, generator, measure

log = logging.getLogger("sbi_dmri")

SAVE_EVERY = 10.0  # s; judgement
_WARM_UP = 0.03  # share of the run over which the learning rate rises from zero; judgement
_DECAY = 0.8  # share of the run over which it falls back to zero; judgement
_LARGEST_GRADIENT = 5.0  # Euclidean norm; judgement
_LARGEST_FOR_ONE_THREAD = 1024  # rows in a batch; judgement: larger ones gain from sharing each operation

Progress = Callable[[int, float], None]  # steps done, and the latest loss
Truths = dict[str, Tensor]  # what a recipe's `loss` needs besides the features, with a row for each example
Curve = list[list[float]]  # a row for each round: step, marginal loss, joint loss


class Recipe:
    """What the loop teaches a posterior. This one simulates noisy measurements on the posterior's own protocol."""

    whitening_size = 2**13  # simulations; judgement

    def __init__(self, posterior: Posterior, config: TrainerConfig) -> None:
        self.posterior = posterior
        self.config = config

    def check(self) -> None:
        """Raise `InputError` if the recipe cannot train this posterior."""

    def prepare(self) -> None:
        """Set what is measured rather than learned: the features' whitening, and the prior's marginals."""
        posterior = self.posterior
        rng = generator(self.config.seed, Stream.SETUP, 0, posterior.device)
        if not posterior.is_fine_tuned:  # inherited weights need the whitening that they were trained with
            _, features = self.simulate(self.whitening_size, rng)
            posterior.network.adapt(features)
        posterior.measure_prior(rng)

    def simulate(self, n: int, rng: torch.Generator) -> tuple[Truths, Tensor]:
        """`n` measurements, as their truths and their features."""
        features = self.posterior.features
        return measure(self.posterior.model, features, n, rng, misfits=features.misfits)

    def examples(self, n: int, rng: torch.Generator) -> tuple[Truths, Tensor]:
        """What one round learns from. It may be called on another thread, while the round before is learned."""
        return self.simulate(n, rng)

    def loss(self, truths: Truths, features: Tensor) -> Loss:
        return self.posterior.loss(truths, features)

    def calibrate(self) -> list[dict[str, Any]]:
        return calibrate(self.posterior, self.config.check_size, self.config.seed)


def train(
    posterior: Posterior,
    config: TrainerConfig,
    state: Path | None = None,
    progress: Progress | None = None,
    recipe: Recipe | None = None,
) -> Posterior:
    """Train `posterior` in place, by the usual `recipe` unless one is given, and check its calibration.

    Each round simulates `round_size` batches and learns from them `reuse` times. Its random numbers depend only on
    its index, so an interrupted run goes on from the file `state` to the same result.
    """
    started = saved = time.monotonic()
    config = settled(config, posterior.model)
    assert config.steps is not None
    if recipe is None:
        assert config.recipe == "simulate" and not config.protocols, "these settings need `recipe_for`"
        recipe = Recipe(posterior, config)
    network = posterior.network
    optimizer = Soap(network.parameters(), rotate=config.optimizer == "soap")
    tensors = network.state_dict() | {f"optimizer.{name}": value for name, value in optimizer.state.items()}
    curve = _resume(state, tensors) if state is not None and state.exists() else []
    if not curve:
        recipe.prepare()
    step = int(curve[-1][0]) if curve else 0

    def simulated_round(index: int) -> tuple[Truths, Tensor, torch.Generator]:
        rng = generator(config.seed, Stream.TRAINING, index, posterior.device)
        return *recipe.examples(config.round_size * config.batch_size, rng), rng

    is_small = posterior.device.type == "cpu" and config.batch_size <= _LARGEST_FOR_ONE_THREAD
    with working_ahead(simulated_round, len(curve), is_small) as next_round:
        while step < config.steps:
            more_follow = step + config.round_size * config.reuse < config.steps
            truths, features, rng = next_round(more_follow)
            losses = []
            for batch in _batches(len(features), config, rng)[: config.steps - step]:
                step += 1
                network.zero_grad()
                objective, loss = recipe.loss({name: x[batch] for name, x in truths.items()}, features[batch])
                objective.backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), _LARGEST_GRADIENT)
                optimizer.step(step, config.learning_rate * _schedule(step, config.steps))
                losses.append(loss)
            # Only the first pass is over simulations never seen before.
            fresh_loss = torch.stack(losses[: config.round_size]).mean(0)
            if not all(x.isfinite().all() for x in (fresh_loss, *network.parameters())):
                raise InputError(f"Training diverged at step {step}. Lower trainer.learning_rate.")
            curve.append([step, *(round(value, 4) for value in fresh_loss.tolist())])
            if state is not None and time.monotonic() - saved > SAVE_EVERY:
                checkpoint.write_tensors(state, tensors, {"curve": curve})
                saved = time.monotonic()
            if progress is not None:
                progress(step, float(fresh_loss.sum()))

    network.eval()
    posterior.calibration[:] = recipe.calibrate()
    posterior.training.update(config=asdict(config), curve=curve, seconds=round(time.monotonic() - started, 1))
    return posterior


def _batches(n: int, config: TrainerConfig, rng: torch.Generator) -> tuple[Tensor, ...]:
    """The rows of each batch, for `reuse` shuffled passes over `n` examples."""
    passes = [torch.randperm(n, generator=rng, device=rng.device) for _ in range(config.reuse)]
    return torch.cat(passes).split(config.batch_size)


def _schedule(step: int, steps: int) -> float:
    """The share of the full learning rate at `step`, counted from 1: a linear warm-up, a plateau and a linear decay."""
    done = (step - 0.5) / steps
    return min(done / _WARM_UP, 1, (1 - done) / _DECAY)


def _resume(state: Path, tensors: dict[str, Tensor]) -> Curve:
    """Fill `tensors` from the file. If it is damaged, they stay as they are and the curve is empty."""
    try:
        stored, header = checkpoint.read_tensors(state)
    except InputError:
        stored, header = {}, {}
    if {name: x.shape for name, x in stored.items()} != {name: x.shape for name, x in tensors.items()}:
        log.warning("The saved training state %s is damaged, so training starts again.", state)
        return []
    for name, tensor in tensors.items():
        tensor.copy_(stored[name])
    log.info("Resuming an interrupted training from step %d.", header["curve"][-1][0])
    return header["curve"]
