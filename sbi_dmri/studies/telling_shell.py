"""Which further shell would best tell a change in one parameter from a change in another?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.regions.forward import Forward
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise

DIRECTIONS = 30
_B_VALUES, _SHAPES = (500, 1500, 3000, 5000, 8000), (1.0, -0.5, 0.0)
_BETWEEN_SUBJECTS = 0.12  # in deviations of each parameter's prior
_ERROR = 0.001  # of S₀, in a region's mean amplitude from a shell of that many directions
_STEP = 0.02


@dataclass(frozen=True)
class Advice:
    """`gain` is the factor by which the shell raises the squared distance between the explanations."""

    b: float
    bshape: float
    big_delta: float | None
    gain: float


def protocol_of_shells(shells: np.ndarray) -> Protocol:
    """From rows of b, shape, δ, Δ, echo time and volumes, in which NaN is unknown. The echo time is left out."""
    counts = shells[:, 5].astype(int)
    b, shape, small, big = np.repeat(np.vstack([shells[:1] * [0, 1, 1, 1, 1, 1], shells]), [1, *counts], 0).T[:4]
    timings = {} if np.isnan(small + big).any() else {"small_delta": small, "big_delta": big}
    axes = np.concatenate([np.zeros((1, 3)), *map(spread_directions, counts)])
    return Protocol(b, None if counts.max() == 1 else axes, bshape=shape, **timings)


@torch.no_grad()
def telling_shell(model: Model, shells: np.ndarray, tissue: Mapping[str, float], pair: tuple[str, str]) -> Advice:
    """The best of a few candidates, beside the `shells` of `protocol_of_shells`, for a `tissue`'s reported parameters.

    With J_a and J_b the amplitudes' slopes and Σ their covariance between subjects, the score is how far a change
    in a is from the best imitation by b:  min_β (J_a − βJ_b)ᵀ Σ⁻¹ (J_a − βJ_b).
    """
    last = shells[-1]
    shapes = _SHAPES[:1] if model.needs_timing else _SHAPES
    times = [*shells[:, 3], *longer_times(model, shells[:, 3].max())] if model.needs_timing else [last[3]]
    volumes = 1 if shells[:, 5].max() == 1 else DIRECTIONS
    candidates = [
        [round(b / b_scale(model), -2), shape, last[2], big, last[4], volumes]
        for b in _B_VALUES
        for shape in shapes
        for big in np.unique(times)
    ]
    scores = [_separation(model.on(protocol_of_shells(np.vstack([shells, x]))), tissue, pair) for x in candidates]
    # A lower b is easier to acquire, so it is taken if it is nearly as good.
    best = next(index for index, score in enumerate(scores) if score >= 0.9 * max(scores))
    gain = scores[best] / max(_separation(model.on(protocol_of_shells(shells)), tissue, pair), 1e-12)
    b, shape, _, big = candidates[best][:4]
    return Advice(b, shape, float(big) if model.needs_timing else None, gain)


def longer_times(model: Model, longest: float) -> list[float]:
    """Further Δ to offer. A model without exchange holds only at short times, whatever a long one seems to gain."""
    return [2.5 * longest] if "t_ex" in model.prior.parameters else []


def linearised(model: Model, tissue: Mapping[str, float]) -> tuple[Amplitudes, Tensor, Tensor]:
    """The amplitudes, their slopes, and the gradients of the reported parameters at `tissue`, by forward differences.

    Both are [amplitudes or parameters, coordinates], in coordinates that are standard normal under the prior.
    """
    forward = Forward(model, Amplitudes(model, Noise()))
    values = {name: torch.tensor([tissue.get(name, p.low)]) for name, p in model.prior.parameters.items()}
    p2 = tissue.get("p2", 0.3)
    unit = torch.cat([model.prior.to_unit(values)[0][0], torch.tensor([p2, p2**2])])[: forward.size]
    steps = _STEP * torch.cat([torch.zeros(1, forward.size), torch.eye(forward.size)])
    z = torch.special.ndtri(unit.clamp(0.02, 0.98)) + steps
    slopes, gradients = ((x[1:] - x[0]).T.double() / _STEP for x in (forward(z[None], {})[0], forward.reported(z)))
    return forward.amplitudes, slopes, gradients


def _separation(model: Model, tissue: Mapping[str, float], pair: tuple[str, str]) -> float:
    amplitudes, slopes, gradients = linearised(model, tissue)
    volumes = torch.tensor([len(model.protocol.shells[s]) for s in amplitudes.shell])
    noise = _ERROR**2 * (DIRECTIONS / volumes if model.protocol.bvecs is not None else torch.ones(len(volumes)))
    names = [p.name for p in model.reported]
    changes = slopes @ torch.nn.functional.normalize(gradients[[names.index(name) for name in pair]], dim=1).T
    gram = changes.T @ torch.linalg.solve(_BETWEEN_SUBJECTS**2 * slopes @ slopes.T + torch.diag(noise), changes)
    return float(gram[0, 0] - gram[0, 1] ** 2 / gram[1, 1].clamp_min(1e-12))
