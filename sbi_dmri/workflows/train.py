"""Training a posterior: on request, or because a fit needs one."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from sbi_dmri._runtime.devices import torch_device
from sbi_dmri._runtime.locks import Busy, lock
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.diagnostics.protocol import calibration_findings, structural_findings
from sbi_dmri.errors import InputError
from sbi_dmri.findings import announce
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.posteriors import cache
from sbi_dmri.posteriors.handle import TrainedPosterior, as_posterior
from sbi_dmri.posteriors.runs import blank, optimise
from sbi_dmri.simulators.lookup import ModelLike, model_type
from sbi_dmri.simulators.model import FREE_WATER, PriorChanges
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.training.config import TrainerConfig, default_steps, settled
from sbi_dmri.training.recipes import recipe_for

log = logging.getLogger("sbi_dmri")


def train(
    protocol: Protocol,
    model: ModelLike,
    *,
    prior: PriorChanges | None = None,
    free_water_diffusivity: float = FREE_WATER,
    model_options: dict[str, str] | None = None,
    ideal_tissue: bool = False,
    noise: Noise | str = "rician",
    summary: str | None = None,
    steps: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> TrainedPosterior:
    """Train a posterior for one protocol, and check its calibration on fresh simulations.

    Args:
        model: a built-in model's name, a subclass of `Model`, or "FILE.py:CLASS".
        prior: changes to the default prior, as {name: (low, high)} or {name: fixed value}.
        free_water_diffusivity: in µm²/ms; it scales the default priors.
        model_options: the model's own switches, such as {"pulses": "short"}.
        ideal_tissue: train on the model exactly as published, without the ways in which real tissue and scans depart.
        noise: a `Noise`, or the kind of one.
        summary: the features that the posterior reads, if not the model's usual ones.
        steps: the length of training; the default takes 2 to 4 minutes on two cores.
        out: a folder for the checkpoint and the loss curve. An interrupted training resumes from it.
    """
    built = model_type(model)(protocol.rounded(), prior, free_water_diffusivity, model_options)
    built = built.with_departures(not ideal_tissue)
    config = TrainerConfig(steps=steps, seed=seed)
    untrained = blank(built, Noise(noise) if isinstance(noise, str) else noise, summary, FlowConfig(), seed)
    folder = None if out is None else Path(out)
    return TrainedPosterior(run(untrained, config, torch_device(device), folder, overwrite, progress))


def load_posterior(path: str | Path, model: ModelLike | None = None, *, ideal_tissue: bool = False) -> TrainedPosterior:
    """Read a checkpoint, or the folder that holds it. A model of your own must be given again.

    The name of a model, such as "standard", gives its shipped posterior, unless a file or folder has that name;
    with `ideal_tissue`, the one for the model exactly as published.
    """
    return TrainedPosterior(as_posterior(path, model, ideal_tissue))


def run(
    posterior: Posterior,
    config: TrainerConfig,
    device: torch.device,
    out: Path | None,
    overwrite: bool,
    progress: bool,
) -> Posterior:
    """Train `posterior`, and if there is an `out`, keep it there."""
    config = settled(config, posterior.model)
    recipe_for(posterior, config).check()
    for note in (*posterior.model.notes(), *posterior.features.summary.notes):
        log.info(note)
    announce(structural_findings(posterior.model))
    if out is None:
        optimise(posterior, config, device, None, progress)
    else:
        try:
            out.mkdir(parents=True, exist_ok=True)
            with lock(out / ".lock", wait=False):
                posterior = _run_in_folder(posterior, config, device, out, overwrite, progress)
        except Busy as error:
            raise InputError(f"{out}: another training is writing here. Choose another out.") from error
        except OSError as error:
            raise InputError(f"{out} cannot be written ({error.strerror}). Choose another out.") from error
    announce(calibration_findings(posterior))
    return posterior


def _run_in_folder(
    posterior: Posterior,
    config: TrainerConfig,
    device: torch.device,
    out: Path,
    overwrite: bool,
    progress: bool,
) -> Posterior:
    from sbi_dmri.plots.training import loss_curve

    path = out / checkpoint.FILE_NAME
    if path.exists() and not overwrite:
        return _already_trained(posterior, config, path)
    key = cache.key(posterior, config)
    state = out / f"{key}.partial"  # named by its key, so that only the same training ever resumes from it
    optimise(posterior, config, device, state, progress)
    posterior.training["key"] = key
    checkpoint.save(posterior, path)
    state.unlink(missing_ok=True)
    curve = posterior.training["curve"]
    np.savetxt(out / "loss.csv", curve, ("%d", "%.4f", "%.4f"), ",", header="step,marginal,joint", comments="")
    loss_curve(out / "loss.png", curve)
    return posterior


def _already_trained(posterior: Posterior, config: TrainerConfig, path: Path) -> Posterior:
    """The checkpoint at `path`, if these settings made it, in this release or with the defaults of release 0.1."""
    tensors, header = checkpoint.read_tensors(path)
    # Release 0.1 marks no tissue: it knew only the ideal, so the command that finished this run had no need to ask.
    predates_departures = posterior.model.has_departures and "departures" not in header.get("model", {})
    if predates_departures:
        posterior = replace(posterior, model=posterior.model.with_departures(False))
    if posterior.features.summary.name == f"quick_{header.get('summary')}":
        posterior, config = _with_first_fascicle_defaults(posterior, config)
    if header.get("training", {}).get("key") != cache.key(posterior, config):
        raise InputError(f"{path} already exists, with other settings. Choose another out, or set overwrite=true.")
    log.info("%s is already trained with these settings.", path)
    if predates_departures:
        log.warning("%s is from release 0.1, and so for ideal tissue. For departures, set overwrite=true.", path)
    return checkpoint.restored(posterior, tensors, header)


def _with_first_fascicle_defaults(posterior: Posterior, config: TrainerConfig) -> tuple[Posterior, TrainerConfig]:
    """The summary and the steps that release 0.1 chose for a model with fascicles."""
    model = posterior.model
    summary = posterior.features.summary.name.removeprefix("quick_")
    if config.steps == default_steps(model):
        config = replace(config, steps=min(max(600_000 // len(model.protocol), 400), 2500))
    return blank(model, posterior.noise, summary, posterior.network.config, config.seed), config
