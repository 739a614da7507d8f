"""The training loop: fresh simulations all the way, so that nothing overfits."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from sbi_dmri._runtime.threads import working_ahead
from sbi_dmri.errors import InputError
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.training import any_protocol, published
from sbi_dmri.training.calibration import calibrate
from sbi_dmri.training.config import TrainerConfig, settled
from sbi_dmri.training.optimizer import Soap
from sbi_dmri.training.simulation import Stream, generator, measure

log = logging.getLogger("sbi_dmri")

SAVE_EVERY = 10.0  # s
_WARM_UP, _DECAY = 0.03, 0.8  # shares of the run over which the rate rises, and falls to zero
_LARGEST_FOR_ONE_THREAD = 1024  # batches; larger ones gain from sharing each operation

Progress = Callable[[int, float], None]  # steps done, and the latest loss
Loss = Callable[[Posterior, Tissue, Tensor], tuple[Tensor, Tensor]]
Simulator = Callable[[int, torch.Generator], tuple[Tissue, Tensor]]


def train(
    posterior: Posterior, config: TrainerConfig, state: Path | None = None, progress: Progress | None = None
) -> Posterior:
    """Train `posterior` in place, and check its calibration.

    Progress is kept in the file `state`, from which an interrupted run goes on to the same result.
    """
    started = saved = time.monotonic()
    config = settled(config, posterior.model)
    network, steps = posterior.network, config.steps
    assert steps is not None
    optimizer = Soap(network.parameters(), rotate=config.optimizer == "soap")
    tensors = network.state_dict() | {f"optimizer.{name}": value for name, value in optimizer.state.items()}
    curve: list[list[float]] = []  # a row per round: step, marginal loss, joint loss
    if state is not None and state.exists():
        curve = _resume(state, tensors)

    simulate: Simulator = partial(measure, posterior.model, posterior.features, misfits=posterior.features.misfits)
    loss_of: Loss = published.marginal_loss if config.recipe == "published" else type(posterior).loss
    if config.protocols:
        simulate, loss_of = (
            any_protocol.ProtocolPool(posterior, config.protocols, config.seed).measure,
            any_protocol.loss,
        )
    if not curve:
        _prepare(posterior, config, simulate)
    step = int(curve[-1][0]) if curve else 0

    def simulated_round(index: int) -> tuple[Tissue, Tensor, torch.Generator]:
        rng = generator(config.seed, Stream.TRAINING, index, posterior.device)
        return *simulate(config.round_size * config.batch_size, rng), rng

    is_small = posterior.device.type == "cpu" and config.batch_size <= _LARGEST_FOR_ONE_THREAD
    with working_ahead(simulated_round, len(curve), is_small) as next_round:
        while step < steps:
            tissue, features, rng = next_round(step + config.round_size * config.reuse < steps)
            if config.recipe == "published":
                tissue, features = published.imitation(posterior, tissue, features, rng)
            order = [torch.randperm(len(features), generator=rng, device=rng.device) for _ in range(config.reuse)]
            losses = []
            for batch in torch.cat(order).split(config.batch_size)[: steps - step]:
                network.zero_grad()
                objective, loss = loss_of(
                    posterior, {name: value[batch] for name, value in tissue.items()}, features[batch]
                )
                objective.backward()
                torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0, foreach=True)
                step += 1
                done = (step - 0.5) / steps
                optimizer.step(step, config.learning_rate * min(done / _WARM_UP, 1, (1 - done) / _DECAY))
                losses.append(loss)
            # Only the first pass is over simulations never seen before.
            mean = torch.stack(losses[: config.round_size]).mean(0)
            if not all(p.isfinite().all() for p in (mean, *network.parameters())):
                raise InputError(f"Training diverged at step {step}. Lower trainer.learning_rate.")
            curve.append([step, *(round(value, 4) for value in mean.tolist())])
            if state is not None and time.monotonic() - saved > SAVE_EVERY:
                checkpoint.write_tensors(state, tensors, {"curve": curve})
                saved = time.monotonic()
            if progress is not None:
                progress(step, float(mean.sum()))

    network.eval()
    check = any_protocol.calibrate if config.protocols else calibrate
    posterior.calibration[:] = check(posterior, config.check_size, config.seed)
    posterior.training.update(config=asdict(config), curve=curve, seconds=round(time.monotonic() - started, 1))
    return posterior


def _resume(state: Path, tensors: dict[str, Tensor]) -> list[list[float]]:
    try:
        stored, header = checkpoint.read_tensors(state)
    except InputError:
        stored, header = {}, {}
    if {k: v.shape for k, v in stored.items()} != {k: v.shape for k, v in tensors.items()}:
        log.warning("The saved training state %s is damaged, so training starts again.", state)
        return []
    for name, tensor in tensors.items():
        tensor.copy_(stored[name])
    log.info("Resuming an interrupted training from step %d.", header["curve"][-1][0])
    return header["curve"]


def _prepare(posterior: Posterior, config: TrainerConfig, simulate: Simulator) -> None:
    """Set what is measured rather than learned: the features' whitening, and the prior's marginals."""
    rng = generator(config.seed, Stream.SETUP, 0, posterior.device)
    if "start" not in posterior.training:  # a network that is only fine-tuned keeps its whitening
        posterior.network.adapt(simulate(2**16 if config.protocols else 2**13, rng)[1])
    posterior.measure_prior(rng)
    if config.recipe == "published":
        published.fit_maf(posterior, config)
