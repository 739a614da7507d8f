"""A posterior as the `sbi` package expects one. Importing this takes seconds."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from sbi.inference import DirectPosterior
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor
from torch.distributions import Distribution, constraints

from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import Posterior, in_cube
from sbi_dmri.simulators.prior import Tissue


def on_signals(posterior: Posterior) -> DirectPosterior:
    """x is the signal, followed by σ if the posterior is told σ."""
    volumes = len(posterior.protocol)

    def features(x: Tensor) -> Tensor:
        sigma = torch.nn.functional.pad(x[:, volumes:], (0, 1)) if posterior.noise.known else None
        return posterior.features(x[:, :volumes], sigma)

    return _direct(posterior, features, volumes + 1 if posterior.noise.known else volumes)


def on_features(posterior: Posterior) -> DirectPosterior:
    return _direct(posterior, lambda x: x, posterior.features.size)


def theta(posterior: Posterior, tissue: Tissue) -> Tensor:
    """The independent parameters, [..., coordinates]."""
    return torch.stack([tissue[p.name] for p in posterior.model.coordinates], -1)


def _direct(posterior: Posterior, features: Callable[[Tensor], Tensor], size: int) -> DirectPosterior:
    if not posterior.has_joint_density:
        raise InputError(f"sbi needs a fixed number of parameters, which {posterior.model.name} has not. Use samples.")
    direct = DirectPosterior(_Estimator(posterior, features, size), _Prior(posterior), device=str(posterior.device))
    direct.parameter_names = [p.name for p in posterior.model.coordinates]
    return direct


def _tissue(posterior: Posterior, values: Tensor) -> Tissue:
    return {p.name: values[..., i].flatten() for i, p in enumerate(posterior.model.coordinates)}


class _Estimator(ConditionalDensityEstimator):
    def __init__(self, posterior: Posterior, features: Callable[[Tensor], Tensor], size: int) -> None:
        super().__init__(posterior.network, torch.Size([posterior.network.coordinates]), torch.Size([size]))
        self._posterior = posterior
        self._features = features

    def log_prob(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        """[draws, batch] from [draws, batch, coordinates] and [batch, x]."""
        features = self._features(condition.reshape(-1, condition.shape[-1]))
        input = input.reshape(-1, *input.shape[-2:]).expand(-1, len(features), -1)
        log_density = self._posterior.log_prob(features.repeat(len(input), 1), _tissue(self._posterior, input))
        return log_density.view(input.shape[:2])

    def loss(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        return -self.log_prob(input[None], condition)[0]

    def sample(self, sample_shape: torch.Size, condition: Tensor, **kwargs: Any) -> Tensor:
        shape = torch.Size(sample_shape)
        size = self._posterior.network.coordinates
        uniform = torch.rand(len(condition), shape.numel(), 2, size, device=condition.device)
        draws = theta(self._posterior, self._posterior.sample(self._features(condition), uniform))
        return draws.transpose(0, 1).reshape(*shape, len(condition), size)


class _Prior(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        ends = [[p.low, p.high] for p in posterior.model.coordinates]
        self._low, self._high = torch.tensor(ends, device=posterior.device).T
        super().__init__(event_shape=torch.Size([len(ends)]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.interval(self._low, self._high), 1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        seed = int(torch.randint(2**31, ()))  # sbi's users seed torch's global generator
        tissue = self._posterior.model.draw(shape.numel(), torch.Generator(self._posterior.device).manual_seed(seed))
        return theta(self._posterior, tissue).clamp(self._low, self._high).view(*shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        u, density = self._posterior.model.to_unit(_tissue(self._posterior, value))
        if self._posterior.model.reports_p2:  # its prior is known only as a histogram
            table = self._posterior.network.log_prior[-1]
            density = density + table[(u[:, -1].nan_to_num() * len(table)).long().clamp(0, len(table) - 1)]
        return torch.where(in_cube(u), density, -torch.inf).view(value.shape[:-1])
