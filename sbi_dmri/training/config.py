"""Typed settings of a training run. Hydra fills them from `configs/`; nothing below sees Hydra."""

from dataclasses import dataclass, field, replace
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.noise import Noise

# The length of a training, unless one is asked for. All are judgement.
_STEPS = 5000
_FEWEST_FASCICLE_STEPS = 1000
_MOST_FASCICLE_STEPS = 3000
_FASCICLE_BUDGET = 1_500_000  # steps × volumes

_POSITIVE = (
    "steps",
    "batch_size",
    "reuse",
    "round_size",
    "learning_rate",
    "check_size",
    "closed_form_size",
    "max_epochs",
)


@dataclass
class TrainerConfig:
    """How the network is trained.

    Attributes:
        recipe: "simulate" trains on noisy simulated measurements. "published" first fits the MAF to
            `closed_form_size` noise-free closed forms, for at most `max_epochs`.
        steps: None leaves it to `default_steps`.
        reuse: how often each simulation is seen; simulating costs about as much as learning.
        round_size: how many batches are simulated at once, and shuffled together.
        protocols: with protocol=any, how many random protocols are trained on.
        optimizer: "soap" or "adam".
        check_size: the fresh simulations at each SNR of the calibration check.
    """

    recipe: str = "simulate"
    steps: int | None = None
    batch_size: int = 512
    reuse: int = 3
    round_size: int = 16
    protocols: int = 0
    optimizer: str = "soap"
    learning_rate: float = 0.012
    check_size: int = 10_000
    closed_form_size: int = 100_000
    max_epochs: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in {"recipe": ("simulate", "published"), "optimizer": ("soap", "adam")}.items():
            if getattr(self, name) not in choices:
                raise InputError(f"trainer.{name} is {getattr(self, name)!r}. Choose {' or '.join(choices)}.")
        for name in _POSITIVE:
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"trainer.{name} is {value}. Give a positive number.")
        if not 0 <= self.seed < 2**63:
            raise InputError(f"The seed is {self.seed}. Give a whole number from 0.")


def default_steps(model: Model) -> int:
    """Fascicles are fitted in every simulation, which is slow; but that leaves less to learn."""
    if model.has_fascicles:
        return min(max(_FASCICLE_BUDGET // len(model.protocol), _FEWEST_FASCICLE_STEPS), _MOST_FASCICLE_STEPS)
    return _STEPS


def settled(config: TrainerConfig, model: Model) -> TrainerConfig:
    """`config` with a number of steps. No other place chooses one."""
    return config if config.steps else replace(config, steps=default_steps(model))


@dataclass
class ModelConfig:
    """`name` is a built-in model, or `source` is FILE.py:CLASS. `prior` maps a name to VALUE or [LO, HI]."""

    name: str = "standard"
    source: str | None = None
    prior: dict[str, Any] = field(default_factory=dict)
    free_water_diffusivity: float = FREE_WATER
    options: dict[str, str] = field(default_factory=dict)
    ideal_tissue: bool = False


@dataclass
class ProtocolConfig:
    """A named protocol, "files" or "any". Timings and shapes are a number or a file of one value per volume."""

    name: str = "files"
    bval: str | None = None
    bvec: str | None = None
    grad: str | None = None
    bshape: str | None = None
    small_delta: str | None = None
    big_delta: str | None = None
    te: str | None = None


@dataclass
class SummaryConfig:
    name: str | None = None  # the model's usual one


@dataclass
class TrainConfig:
    model: ModelConfig = field(default_factory=ModelConfig)
    protocol: ProtocolConfig = field(default_factory=ProtocolConfig)
    noise: Noise = field(default_factory=Noise)
    summary: SummaryConfig = field(default_factory=SummaryConfig)
    flow: FlowConfig = field(default_factory=FlowConfig)
    trainer: TrainerConfig = field(default_factory=TrainerConfig)
    start: str | None = None  # with protocol=any: a checkpoint for any protocol, whose weights training starts from
    out: str = "???"  # Hydra's mark for a missing value
    overwrite: bool = False
    device: str = "cpu"
    threads: int | None = None
