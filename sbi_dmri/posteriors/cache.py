"""Posteriors kept between runs, each under a key of all that shaped it."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Iterator
from dataclasses import asdict, dataclass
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


@dataclass(frozen=True)
class Entry:
    """A posterior's file in the cache, and what was `found` there."""

    path: Path
    found: Posterior | None
    is_damaged: bool = False

    @property
    def state(self) -> Path:
        """Where a training keeps its progress."""
        return self.path.with_suffix(".partial")

    def store(self, trained: Posterior) -> Posterior:
        """The posterior to use. Without locks, several runs may train it, and all take the first to be finished."""
        first = None if self.is_damaged else _read(self.path, trained)
        if first is None:
            checkpoint.save(trained, self.path)
        self.state.unlink(missing_ok=True)
        return first or trained


@contextlib.contextmanager
def entry(untrained: Posterior, config: TrainerConfig) -> Iterator[Entry]:
    """If nothing is found, the entry is locked meanwhile: of several runs that need it, one trains and others wait."""
    try:
        path = _place(untrained, config)
        with contextlib.ExitStack() as held:
            found = _read(path, untrained)
            if found is None:
                _wait_for(path.with_suffix(".lock"), held)
                found = _read(path, untrained)
            is_damaged = found is None and path.exists()
            if is_damaged:
                log.warning("The cached posterior %s is damaged, and will be replaced.", path)
            yield Entry(path, found, is_damaged)
    except OSError as error:
        raise InputError(
            f"{cache_folder()}: the cache cannot be written ({error.strerror}). Set SBI_DMRI_CACHE to another folder."
        ) from error


def _wait_for(lock_file: Path, held: contextlib.ExitStack) -> None:
    try:
        held.enter_context(lock(lock_file, wait=False))
    except Busy:
        log.info("Another run is training the same posterior; waiting for it.")
        held.enter_context(lock(lock_file))


def _read(path: Path, wanted: Posterior) -> Posterior | None:
    """None if the file is missing or damaged."""
    try:
        return checkpoint.restored(wanted, *checkpoint.read_tensors(path))
    except (KeyError, TypeError, ValueError, RuntimeError):
        return None


def _place(posterior: Posterior, config: TrainerConfig) -> Path:
    """The file of the first equivalent protocol that was asked for, trained yet or not.

    Keys are rounded, so a little jitter can change one. Each file therefore has a *claim* beside it, with its protocol.
    """
    model = posterior.model
    stem = f"{model.name}-{_family(posterior, config)}"
    claim = _matching_claim(stem, posterior)
    if claim is None:
        cache_folder().mkdir(parents=True, exist_ok=True)
        with lock(cache_folder() / f"{stem}.lock"):
            claim = _matching_claim(stem, posterior)
            if claim is None:
                claim = cache_folder() / f"{stem}-{key(posterior, config)[:10]}.json"
                claim.write_text(json.dumps({"protocol": model.protocol.to_dict(), "free_water": model.free_water}))
    return claim.with_suffix(".safetensors")


def _matching_claim(stem: str, posterior: Posterior) -> Path | None:
    for claim in sorted(cache_folder().glob(f"{stem}-*.json")):
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # half written, or damaged
            stored = json.loads(claim.read_text())
            ratio = posterior.model.free_water / stored["free_water"]
            if difference(Protocol(**stored["protocol"]), posterior.protocol, ratio, posterior.is_timed) is None:
                return claim
    return None


def key(posterior: Posterior, config: TrainerConfig) -> str:
    """Equal for posteriors that can stand in for each other, trained or not."""
    model = posterior.model
    return _hashed([_family(posterior, config), signature(model.protocol, b_scale(model), posterior.is_timed)])


def _family(posterior: Posterior, config: TrainerConfig) -> str:
    """A key of everything but the protocol."""
    model = posterior.model
    summary = posterior.features.summary
    prior = [p.scaled(1 / b_scale(model)) for p in model.prior.parameters.values()]
    facts: dict[str, object] = {
        "generation": [GENERATION, 1 + departures.VERSION if model.has_departures else 1],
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
        if posterior.features.misfits:
            facts["misfits"] = posterior.features.misfits
    return _hashed(facts)


def _hashed(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]
