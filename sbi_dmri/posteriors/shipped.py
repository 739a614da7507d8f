"""The posteriors for any protocol that come with the package, and fine-tuning one."""

from pathlib import Path

from sbi_dmri.flows import checkpoint
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import Pairs
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import Parameter
from sbi_dmri.summaries.projected import ProjectedFeatures, obstacle
from sbi_dmri.training.config import TrainerConfig

MODELS = ("standard", "sandi", "noddi", "nexi", "sandix")
FINE_TUNING = TrainerConfig(steps=1000, learning_rate=0.0007, check_size=4000)  # judgement


def packaged(name: str) -> Path:
    """A folder of data: inside the package once installed, and at the repository's top level in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / f"_{name}" if (package / f"_{name}").is_dir() else package.parent / name


def folder(name: str, has_departures: bool = True) -> Path:
    return packaged("checkpoints") / ("" if has_departures else "ideal") / name


def find(model: Model) -> Path | None:
    """The shipped checkpoint, if there is one that can read the model's protocol."""
    if model.name not in MODELS or not is_built_in(type(model)) or obstacle(model):
        return None
    return folder(model.name, model.has_departures) / checkpoint.FILE_NAME


def applies(model: Model) -> bool:
    """Whether a shipped posterior serves `model` unchanged: there is one, and the prior and options are the default."""
    default_options = {name: values[0] for name, values in model.options.items()}
    return find(model) is not None and model.has_default_prior and model.chosen == default_options


def starting_point(start: Posterior, model: Model, noise: Noise) -> Posterior:
    """A posterior of `model`, whatever its prior, with as many of the weights of `start` as fit."""
    assert isinstance(start.features, ProjectedFeatures)
    posterior = untrained(model, ProjectedFeatures(model, noise, start.features.basis), start.network.config)
    reported = _pairs(model.reported, start.model.reported)
    coordinates = _pairs(model.coordinates, start.model.coordinates)
    posterior.network.inherit(start.network, reported, coordinates)
    posterior.training["start"] = checkpoint.digest(start)
    return posterior


def _pairs(ours: list[Parameter], theirs: list[Parameter]) -> Pairs:
    places = {p.name: index for index, p in enumerate(theirs)}
    shared = [index for index, p in enumerate(ours) if p.name in places]
    return Pairs(shared, [places[ours[index].name] for index in shared])
