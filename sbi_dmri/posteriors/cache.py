"""Posteriors kept between runs, each under a key of all that shaped it."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from sbi_dmri._runtime.cache_folder import cache_folder
from sbi_dmri._runtime.locks import Busy, lock
from sbi_dmri.acquisition.matching import difference, sharing_signature, signature
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.posterior import Posterior, b_scale
from sbi_dmri.simulators import departures
from sbi_dmri.simulators.fingerprint import fingerprint
from sbi_dmri.summaries.resampled import ResampledFeatures
from sbi_dmri.training.config import TrainerConfig

log = logging.getLogger("sbi_dmri")

# Raise this when a change to the features or to training should retire what users have cached.
GENERATION = 1


def key(posterior: Posterior, config: TrainerConfig) -> str:
    """Equal for posteriors that can stand in for each other, trained or not."""
    model = posterior.model
    return _hashed([_family(posterior, config), signature(model.protocol, b_scale(model), posterior.is_timed)])


def _family(posterior: Posterior, config: TrainerConfig) -> str:
    """A key of everything but the protocol."""
    model, summary = posterior.model, posterior.features.summary
    prior = [p.scaled(1 / b_scale(model)) for p in model.prior.parameters.values()]
    facts: dict[str, object] = {
        "generation": [GENERATION, 1 + departures.VERSION * model.has_departures],
        "model": [model.name, model.chosen, fingerprint(model)],
        "prior": [[p.name, f"{p.low:.6g}", f"{p.high:.6g}", p.scale] for p in prior],
        "summary": [summary.name, summary.names],
        "noise": asdict(posterior.noise),
        "flow": asdict(posterior.network.config),
        "trainer": asdict(config),
        "start": posterior.training.get("start"),
    }
    facts |= sharing_signature(model.protocol, summary.across_shells)
    if isinstance(posterior.features, ResampledFeatures):  # resamples name volumes, so their order matters
        facts["resamples"] = [model.protocol.to_dict(), posterior.features.kept.tolist()]
        facts |= {"misfits": posterior.features.misfits} if posterior.features.misfits else {}
    return _hashed(facts)


def _hashed(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]


def _place(posterior: Posterior, config: TrainerConfig) -> Path:
    """The file of the first equivalent protocol that was asked for, trained yet or not.

    Keys are rounded, so a little jitter can change one. Each file therefore has its protocol written beside it.
    """
    model = posterior.model
    stem = f"{model.name}-{_family(posterior, config)}"

    def claimed() -> Path | None:
        for claim in sorted(cache_folder().glob(f"{stem}-*.json")):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # half written, or damaged
                stored = json.loads(claim.read_text())
                ratio = model.free_water / stored["free_water"]
                if difference(Protocol(**stored["protocol"]), model.protocol, ratio, posterior.is_timed) is None:
                    return claim
        return None

    if (claim := claimed()) is None:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with lock(cache_folder() / f"{stem}.lock"):
            if (claim := claimed()) is None:
                claim = cache_folder() / f"{stem}-{key(posterior, config)[:10]}.json"
                claim.write_text(json.dumps({"protocol": model.protocol.to_dict(), "free_water": model.free_water}))
    return claim.with_suffix(".safetensors")


def obtain(
    untrained: Posterior, config: TrainerConfig, train: Callable[[Path], Posterior]
) -> tuple[Posterior, Path, bool]:
    """The cached posterior, its file, and whether it was there already.

    If it was not, `train` makes it, given a file to keep its progress in. Of several runs that need the
    same posterior, one trains and the others wait; without locks each trains, and takes the first to be finished.
    """
    try:
        path = _place(untrained, config)
        if cached := _cached(path, untrained):
            return cached, path, True
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(lock(path.with_suffix(".lock"), wait=False))
            except Busy:
                log.info("Another run is training the same posterior; waiting for it.")
                held.enter_context(lock(path.with_suffix(".lock")))
            if cached := _cached(path, untrained):
                return cached, path, True
            if damaged := path.exists():
                log.warning("The cached posterior %s is damaged, and will be replaced.", path)
            state = path.with_suffix(".partial")
            trained = train(state)
            if (first := None if damaged else _cached(path, untrained)) is None:
                checkpoint.save(trained, path)
            state.unlink(missing_ok=True)
            return first or trained, path, False
    except OSError as error:
        raise InputError(
            f"{cache_folder()}: the cache cannot be written ({error.strerror}). Set SBI_DMRI_CACHE to another folder."
        ) from error


def _cached(path: Path, wanted: Posterior) -> Posterior | None:
    try:
        return checkpoint.restored(wanted, *checkpoint.read_tensors(path))
    except (KeyError, TypeError, ValueError, RuntimeError):
        return None
