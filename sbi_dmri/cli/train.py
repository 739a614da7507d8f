"""`sbi-dmri train KEY=VALUE…`: Hydra composes the settings, and goes no further than this file."""

import argparse
import contextlib
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import cast
from unittest import mock

import hydra
import yaml  # type: ignore[import-untyped, unused-ignore]
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sbi_dmri._runtime.devices import torch_device, use_threads
from sbi_dmri.errors import InputError
from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.checkpoint import FILE_NAME
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.gradients.protocols import choose_protocol
from sbi_dmri.posteriors import shipped
from sbi_dmri.posteriors.runs import blank
from sbi_dmri.posteriors.shipped import packaged
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.training import any_protocol
from sbi_dmri.training.config import TrainConfig
from sbi_dmri.workflows import train

log = logging.getLogger("sbi_dmri")

ConfigStore.instance().store(name="schema", node=TrainConfig)


def main(arguments: Sequence[str]) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra would print a traceback itself, and exit
    saved = sys.argv
    try:
        sys.argv = ["sbi-dmri train", *_over_defaults(arguments)]
        with _help_unchecked():
            hydra.main(str(packaged("configs")), "train", version_base="1.3")(_job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{_explained(error)} `sbi-dmri train --help` lists the settings.") from error
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written ({error.strerror}). Choose another out.") from error
    finally:
        sys.argv = saved


def _help_unchecked() -> contextlib.AbstractContextManager:
    """From Python 3.14, argparse refuses one of Hydra 1.3's help texts, which is not a string."""
    return mock.patch.object(argparse.ArgumentParser, "_check_help", lambda parser, action: None, create=True)


def _over_defaults(arguments: Sequence[str]) -> list[str]:
    """A run's config.yaml has no list of defaults, so it is laid over ours, which fill in any later setting."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--config-dir", "--config-path", "-cd", "-cp", type=Path, default=Path())
    parser.add_argument("--config-name", "-cn", default="")
    options, rest = parser.parse_known_args(arguments)
    path = options.config_dir / f"{options.config_name.removesuffix('.yaml')}.yaml"
    if not options.config_name or not path.is_file():
        return list(arguments)
    try:
        stored = OmegaConf.load(path)
    except (yaml.YAMLError, UnicodeError, OSError) as error:
        raise InputError(f"{path} is no config ({' '.join(str(error).split())[:120]}). Correct it.") from error
    if "defaults" in stored:
        return list(arguments)
    stored = OmegaConf.merge({"model": {"ideal_tissue": True}}, stored)  # as it was before there was that setting
    ConfigStore.instance().store(name="run", group="stored", node=stored, package="_global_")
    return [*rest, "+stored=run"]


def _job(settings: DictConfig) -> None:
    out = Path(HydraConfig.get().runtime.output_dir)
    try:
        settings.out = str(out)
        config = cast(TrainConfig, OmegaConf.to_object(settings))
        use_threads(config.threads)
        posterior = train.run(_blank(config), config.trainer, torch_device(config.device), out, config.overwrite, True)
    except (InputError, OmegaConfBaseException):
        with contextlib.suppress(OSError):
            out.rmdir()  # Hydra made it; it goes only if it is empty
        raise
    settings.model.ideal_tissue = not posterior.model.has_departures  # the recipe or an earlier run may have decided
    OmegaConf.save(settings, out / "config.yaml", resolve=True)
    for row in posterior.calibration:
        log.info(
            "SNR %-4s %-10s 50%% covers %.1f%%, 90%% covers %.1f%%, RMSE %.3g (prior alone %.3g)",
            "any" if row["snr"] is None else f"{row['snr']:.0f}",
            row["parameter"],
            100 * row["coverage_50"],
            100 * row["coverage_90"],
            row["rmse"],
            row["prior_rmse"],
        )
    log.info("Wrote %s.", out / FILE_NAME)


def _blank(config: TrainConfig) -> Posterior:
    tables = dict(vars(config.protocol))
    name = tables.pop("name")
    if name == "files" and not (tables["bval"] or tables["grad"]):
        raise InputError("There is no protocol. Choose protocol=NAME, or give protocol.bval= and protocol.bvec=.")
    if (name == "any") != (config.trainer.protocols > 0):
        raise InputError("protocol=any needs trainer.protocols above 0, and no other does. Choose recipe=any_protocol.")
    # A posterior for any protocol is stored as set up for one, which must have timings.
    protocol = choose_protocol({"files": None, "any": "multi_delta"}.get(name, name), Tables(**tables))
    chosen = config.model
    if chosen.name == "custom" and chosen.source is None:
        raise InputError("model=custom needs your model. Give model.source=FILE.py:CLASS.")
    kind = model_type(chosen.source or chosen.name)
    model = kind(protocol.rounded(), chosen.prior, chosen.free_water_diffusivity, chosen.options)
    model = model.with_departures(not chosen.ideal_tissue and config.trainer.recipe != "published")
    changed = config.noise != Noise() or config.summary.name not in (None, "invariants") or config.flow.is_maf
    if name == "any" and changed:
        raise InputError("protocol=any draws its own noise, and reads its own features. Leave those settings out.")
    if config.start is not None:
        return _continued(config, model)
    if name == "any":
        return any_protocol.blank(model, config.flow, config.trainer.seed)
    return blank(model, config.noise, config.summary.name, config.flow, config.trainer.seed)


def _continued(config: TrainConfig, model: Model) -> Posterior:
    start = checkpoint.load(Path(str(config.start)), type(model))
    if config.protocol.name != "any" or not start.serves_any_protocol or start.network.config != config.flow:
        raise InputError(f"{config.start}: start is for recipe=any_protocol, with the same flow. Leave it out.")
    return shipped.starting_point(start, model, Noise())


def _explained(error: BaseException) -> str:
    """Hydra's message and its cause on one line, without their internals."""
    text = f"{error}\n{error.__cause__ or ''}".split("Config search path")[0]
    noise = ("full_key", "reference_type", "object_type", "See https")
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.strip().startswith(noise)]
    return " ".join(dict.fromkeys(lines)).rstrip(".") + "."
