"""Posteriors kept between runs, each under a key of all that shaped it."""

import hashlib
import json
import logging
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from filelock import FileLock, Timeout
from platformdirs import user_cache_dir

from sbi_dmri.acquisition.matching import repetition, signature
from sbi_dmri.errors import InputError
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.posterior import Posterior, b_scale
from sbi_dmri.simulators.fingerprint import fingerprint
from sbi_dmri.summaries.fascicles import FascicleFits
from sbi_dmri.summaries.resampled import ResampledFeatures
from sbi_dmri.training.config import TrainerConfig

log = logging.getLogger("sbi_dmri")

# Raise this when a change to the features or to training should retire what users have cached.
GENERATION = 1


def folder() -> Path:
    return Path(os.environ.get("SBI_DMRI_CACHE") or user_cache_dir("sbi-dmri"))


def key(posterior: Posterior, config: TrainerConfig) -> str:
    """Equal for posteriors that can stand in for each other, trained or not."""
    model, summary = posterior.model, posterior.features.summary
    prior = [p.scaled(1 / b_scale(model)) for p in model.prior.parameters.values()]
    facts: dict[str, object] = {
        "generation": [GENERATION, checkpoint.FORMAT_VERSION],
        "model": [model.name, model.chosen, fingerprint(model)],
        "prior": [[p.name, f"{p.low:.6g}", f"{p.high:.6g}", p.scale] for p in prior],
        "protocol": signature(model.protocol, b_scale(model), model.needs_timing or summary.needs_timing),
        "summary": [summary.name, summary.names],
        "noise": asdict(posterior.noise),
        "flow": asdict(posterior.network.config),
        "trainer": asdict(config),
    }
    if "start" in posterior.training:
        facts["start"] = posterior.training["start"]
    if isinstance(summary, FascicleFits) and (shared := repetition(model.protocol)) > 1:
        facts["repetition"] = shared
    if isinstance(posterior.features, ResampledFeatures):  # resamples name volumes, so their order matters
        facts["resamples"] = [model.protocol.to_dict(), posterior.features.kept.tolist()]
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]


def obtain(
    untrained: Posterior, config: TrainerConfig, train: Callable[[Path], Posterior]
) -> tuple[Posterior, Path, bool]:
    """The cached posterior, its file, and whether it was there already.

    If it was not, `train` makes it, given a file to keep its progress in. Of several runs that need the
    same posterior, one trains and the others wait.
    """
    path = folder() / f"{untrained.model.name}-{key(untrained, config)}.safetensors"
    if found := _cached(path, untrained):
        return found, path, True
    lock = FileLock(path.with_suffix(".lock"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("Another run is training the same posterior; waiting for it.")
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"{path.parent}: the cache cannot be written ({error.strerror}). Set SBI_DMRI_CACHE to another folder."
        ) from error
    try:
        if found := _cached(path, untrained):
            return found, path, True
        if path.exists():
            log.warning("The cached posterior %s is damaged, and will be replaced.", path)
        state = path.with_suffix(".partial")
        trained = train(state)
        checkpoint.save(trained, path)
        state.unlink(missing_ok=True)
        return trained, path, False
    finally:
        lock.release()


def _cached(path: Path, wanted: Posterior) -> Posterior | None:
    try:
        return checkpoint.restored(wanted, *checkpoint.read_tensors(path))
    except (KeyError, TypeError, ValueError, RuntimeError):
        return None
