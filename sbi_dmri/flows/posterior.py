"""A network together with all that gives its numbers a meaning."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import matching
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.flows.network import PRIOR_BINS, FlowConfig, Loss, Network, Targets
from sbi_dmri.simulators.fingerprint import fingerprint, same_fingerprint
from sbi_dmri.simulators.model import FREE_WATER, Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import Parameter, Tissue
from sbi_dmri.summaries.features import Features
from sbi_dmri.summaries.projected import ProjectedFeatures

_IN_CACHE = 4096  # voxels; judgement: the embedding of this many stays in the processor's cache
_PRIOR_DRAWS = 2**15  # in each round of measuring the prior; judgement
_PRIOR_ROUNDS = 4  # with the above, about 2,000 draws in a bin, which gives its density to 2%
_CUBE_ROUNDING = 1e-6  # how far float32 may put a point on the prior's bound outside the cube; judgement
_OTHER_CHECKPOINT = "Leave out --checkpoint, and one is found for this scan."


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A trained posterior for one model, prior, protocol and kind of noise.

    Attributes:
        training: how it was trained: the settings, the loss curve and the time taken.
        calibration: its coverage and error on fresh simulations, by SNR and parameter.
        has_joint_density: whether it has a fixed number of parameters, which `log_prob` and `sbi` need.
        has_slow_features: whether its features are worth the memory to keep them.
    """

    has_joint_density: ClassVar[bool] = True
    has_slow_features: ClassVar[bool] = False

    model: Model
    features: Features
    network: Network
    training: dict[str, Any] = field(default_factory=dict)
    calibration: list[dict[str, Any]] = field(default_factory=list)

    @staticmethod
    def new_network(model: Model, features: Features, flow: FlowConfig) -> Network:
        if features.summary.has_fascicles:
            raise InputError(f"The summary {features.summary.name} is for models with fascicles. Choose another.")
        return Network(flow, features.size, len(model.reported), len(model.coordinates))

    def __repr__(self) -> str:
        return f"Posterior({self.model.name}, {self.protocol!r}, {self.noise.kind} noise)"

    @property
    def protocol(self) -> Protocol:
        return self.model.protocol

    @property
    def noise(self) -> Noise:
        return self.features.noise

    @property
    def parameters(self) -> list[str]:
        return [p.name for p in self.model.reported]

    @property
    def is_timed(self) -> bool:
        return self.model.needs_timing or self.features.summary.needs_timing

    @property
    def serves_any_protocol(self) -> bool:
        """Such a posterior's `protocol` and `noise` are only those that it is set up for at present."""
        return bool(self.training.get("config", {}).get("protocols"))

    @property
    def is_fine_tuned(self) -> bool:
        """Whether its training starts, or started, from the weights of another posterior."""
        return "start" in self.training

    @property
    def device(self) -> torch.device:
        return self.network.log_prior.device

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float32, device=self.device)

    @property
    def marginal_parameters(self) -> list[Parameter]:
        """What each marginal flow describes."""
        return self.model.reported

    def prior_targets(self, tissue: Tissue) -> Tensor:
        """Each of `marginal_parameters` as a position in its range, [n, marginals]."""
        return torch.stack([p.to_unit(tissue[p.name]) for p in self.model.reported], 1).clamp(0, 1)

    def measure_prior(self, rng: torch.Generator) -> None:
        """Set the network's histograms of the prior's marginals."""
        flat = [p in self.model.prior.blocks for p in self.marginal_parameters]
        rounds = 1 if all(flat) else _PRIOR_ROUNDS
        targets = torch.cat([self.prior_targets(self.model.draw(_PRIOR_DRAWS, rng)) for _ in range(rounds)])
        for row, values, is_flat in zip(self.network.log_prior, targets.T.cpu(), flat, strict=True):
            counts = torch.histc(values[values.isfinite()], PRIOR_BINS, 0, 1) + 1
            row.copy_(torch.zeros_like(counts) if is_flat else (counts / counts.mean()).log())

    def lesson(self, tissue: Tissue, features: Tensor) -> tuple[Tensor, Targets]:
        """The network's inputs for simulated voxels, and its right answers."""
        return features, Targets(self.prior_targets(tissue), self.model.to_unit(tissue)[0].clamp(0, 1))

    def loss(self, tissue: Tissue, features: Tensor) -> Loss:
        return self.network.loss(*self.lesson(tissue, features))

    def count_probabilities(self, features: Tensor) -> dict[str, Tensor]:
        """For each parameter that is a whole number, the probabilities of 0, 1, … as [n, values]."""
        return {}

    def context(self, features: Tensor) -> Tensor:
        """The embedding, for callers that need both flows."""
        return torch.cat([self.network.embedding(part) for part in features.split(_IN_CACHE)])

    @torch.no_grad()
    def tissues(self, features: Tensor, uniform: Tensor, context: Tensor | None = None) -> Tissue:
        """The draws of `sample` as one flat tissue, fixed parameters included."""
        context = self.network.joint_context(features, context)
        return self.model.from_unit(self.network.joint.sample(context, uniform).flatten(0, 1))

    def sample(self, features: Tensor, uniform: Tensor) -> Tissue:
        """Joint draws [voxels, draws] of each parameter, from uniform numbers [voxels, draws, 2, coordinates]."""
        tissue = self.tissues(features, uniform)
        return {p.name: tissue[p.name].clamp(p.low, p.high).view(uniform.shape[:2]) for p in self.model.reported}

    @torch.no_grad()
    def log_prob(self, features: Tensor, tissue: Tissue) -> Tensor:
        """The joint density over the model's `coordinates`, in their own units; −∞ outside the prior."""
        context = self.network.joint_context(features)
        return self.in_own_units(lambda u: self.network.joint.log_prob(u, context), tissue)

    def in_own_units(self, log_density: Callable[[Tensor], Tensor], tissue: Tissue) -> Tensor:
        """A `log_density` on the prior's cube as one over the parameters, at `tissue`."""
        u, log_jacobian = self.model.to_unit(tissue)
        return torch.where(in_cube(u), log_density(u.nan_to_num().clamp(0, 1)) + log_jacobian, -torch.inf)

    def set_up(self, model: Model, noise: Noise) -> "Posterior":
        """A posterior for any protocol, on that of `model` and with that noise."""
        assert isinstance(self.features, ProjectedFeatures)
        features = ProjectedFeatures(model, noise, self.features.basis)
        posterior = replace(self, model=model, features=features, network=copy.deepcopy(self.network))
        if model.needs_timing:  # the prior of a soma's radius follows the timing
            posterior.measure_prior(torch.Generator().manual_seed(0))
        return posterior

    def transferred(self, model: Model, source: str = "The posterior", noise: Noise | None = None) -> "Posterior":
        """The same network for `model` and its protocol, which must be equivalent to those trained for.

        Only a posterior for any protocol takes another `noise`.
        """
        check_same_model(self.model.name, model.name, source)
        if self.serves_any_protocol:
            expected = type(self.model)(model.protocol, self.model.prior_changes, model.free_water, self.model.chosen)
            if (expected.prior.parameters, expected.chosen) != (model.prior.parameters, model.chosen):
                raise InputError(f"{source} was trained with another prior or other options. {_OTHER_CHECKPOINT}")
            return self.set_up(model, noise or self.noise)
        self._check_equivalent(model, source)
        features = self.features.on(model)
        if features.summary.names != self.features.summary.names:
            raise InputError(f"{source} needs summary statistics that this scan does not give. {_OTHER_CHECKPOINT}")
        return replace(self, model=model, features=features)

    def _check_equivalent(self, model: Model, source: str) -> None:
        """Refuse another protocol, options, signal or prior, apart from a scaling of all diffusivities."""
        ratio = model.free_water / self.model.free_water
        across_shells = self.features.summary.across_shells
        if cause := matching.difference(self.protocol, model.protocol, ratio, self.is_timed, across_shells):
            raise InputError(f"{source} was trained for another protocol: {cause}. {_OTHER_CHECKPOINT}")
        if model.chosen != self.model.chosen:
            raise InputError(f"{source} was trained with the options {self.model.chosen}. {_OTHER_CHECKPOINT}")
        if type(model) is not type(self.model) and (
            list(model.prior.parameters) != list(self.model.prior.parameters)
            or not same_fingerprint(fingerprint(model), fingerprint(self.model))
        ):
            raise InputError(f"The model {model.name} has changed since its posterior was trained. Train it again.")
        for name, trained in self.model.prior.parameters.items():
            ours = trained.scaled(ratio)
            theirs = model.prior.parameters[name]
            slack = self.model.bound_tolerances.get(name, 1e-6) * max(abs(ours.low), abs(ours.high))
            if abs(ours.low - theirs.low) > slack or abs(ours.high - theirs.high) > slack:
                raise InputError(
                    f"{source} was trained with {name} from {ours.low:g} to {ours.high:g}. {_OTHER_CHECKPOINT}"
                )


def in_cube(u: Tensor) -> Tensor:
    """Whether each point [n, coordinates] lies within the prior."""
    return ((u >= -_CUBE_ROUNDING) & (u <= 1 + _CUBE_ROUNDING)).all(1)


def check_same_model(trained: str, wanted: str, source: str = "The posterior") -> None:
    """Refuse a posterior of the model named `trained` for that named `wanted`."""
    if trained != wanted:
        raise InputError(f"{source} is for the model {trained}, not {wanted}. Choose that model.")


def b_scale(model: Model) -> float:
    """Scaling every diffusivity equals scaling b by this, so networks are shared between such cases."""
    return model.free_water / FREE_WATER
