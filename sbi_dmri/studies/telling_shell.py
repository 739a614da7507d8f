"""Which further shell would best tell a change in one parameter from a change in another?"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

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
from sbi_dmri.studies.coordinates import BETWEEN_SUBJECTS

# The shells on offer, from the easiest to acquire. These and all below are judgement.
DIRECTIONS = 30
_B_VALUES = (500, 1500, 3000, 5000, 8000)  # s/mm²
_SHAPES = (1.0, -0.5, 0.0)  # linear, planar and spherical
_LONGER_TIME = 2.5  # times the protocol's longest Δ

_NEARLY_BEST = 0.9  # of the best score; the first shell that reaches it is taken
_AMPLITUDE_ERROR = 0.001  # of S₀, in a region's mean from a shell of that many directions
_USUAL_P2 = 0.3  # for a model that does not report it
_EDGE = 0.02  # of the prior's cube; nearer to its faces, the slopes vanish
_STEP = 0.02  # of the finite differences, in deviations of the prior


class _Shell(NamedTuple):
    """A row of `shells`. NaN is unknown."""

    b: float
    bshape: float
    small_delta: float
    big_delta: float
    echo_time: float
    volumes: float


@dataclass(frozen=True)
class Advice:
    """`gain` is the factor by which the shell raises the squared distance between the explanations."""

    b: float
    bshape: float
    big_delta: float | None
    gain: float


def protocol_of_shells(shells: np.ndarray) -> Protocol:
    """From rows of b, shape, δ, Δ, echo time and volumes, in which NaN is unknown. The echo time is left out."""
    counts = np.array([_Shell(*row).volumes for row in shells], int)
    reference = _Shell(*shells[0])._replace(b=0)
    b, shape, small_delta, big_delta, _, _ = np.repeat(np.vstack([reference, shells]), [1, *counts], 0).T
    timings = {} if np.isnan(small_delta + big_delta).any() else {"small_delta": small_delta, "big_delta": big_delta}
    axes = np.concatenate([np.zeros((1, 3)), *map(spread_directions, counts)])
    return Protocol(b, None if counts.max() == 1 else axes, bshape=shape, **timings)


@torch.no_grad()
def telling_shell(model: Model, shells: np.ndarray, tissue: Mapping[str, float], pair: tuple[str, str]) -> Advice:
    """The best of a few candidates, beside the `shells` of `protocol_of_shells`, for a `tissue`'s reported parameters.

    With J_a and J_b the amplitudes' slopes and Σ their covariance between subjects, the score is how far a change
    in a is from the best imitation by b:  min_β (J_a − βJ_b)ᵀ Σ⁻¹ (J_a − βJ_b).
    """

    def score(rows: np.ndarray) -> float:
        return _separation(model.on(protocol_of_shells(rows)), tissue, pair)

    candidates = _candidates(model, [_Shell(*row) for row in shells])
    scores = [score(np.vstack([shells, candidate])) for candidate in candidates]
    best = next(index for index, each in enumerate(scores) if each >= _NEARLY_BEST * max(scores))
    shell = candidates[best]
    gain = scores[best] / max(score(shells), 1e-12)
    return Advice(shell.b, shell.bshape, float(shell.big_delta) if model.needs_timing else None, gain)


def longer_times(model: Model, longest: float) -> list[float]:
    """Further Δ to offer. A model without exchange holds only at short times, whatever a long one seems to gain."""
    return [_LONGER_TIME * longest] if "t_ex" in model.prior.parameters else []


def linearised(model: Model, tissue: Mapping[str, float]) -> tuple[Amplitudes, Tensor, Tensor]:
    """The amplitudes, their slopes, and the gradients of the reported parameters at `tissue`, by forward differences.

    Both are [amplitudes or parameters, coordinates], in coordinates that are standard normal under the prior.
    """
    forward = Forward(model, Amplitudes(model, Noise()))
    values = {name: torch.tensor([tissue.get(name, p.low)]) for name, p in model.prior.parameters.items()}
    p2 = tissue.get("p2", _USUAL_P2)
    p4 = p2**2
    unit = torch.cat([model.prior.to_unit(values)[0][0], torch.tensor([p2, p4])])[: forward.size]
    steps = _STEP * torch.cat([torch.zeros(1, forward.size), torch.eye(forward.size)])
    z = torch.special.ndtri(unit.clamp(_EDGE, 1 - _EDGE)) + steps

    def derivatives(at_steps: Tensor) -> Tensor:
        return (at_steps[1:] - at_steps[0]).T.double() / _STEP

    return forward.amplitudes, derivatives(forward(z[None], {})[0]), derivatives(forward.reported(z))


def _candidates(model: Model, shells: list[_Shell]) -> list[_Shell]:
    """Variations of the last shell: in b, and in Δ if the model depends on that, or else in shape."""
    last = shells[-1]
    if model.needs_timing:
        present = [shell.big_delta for shell in shells]
        variations = list(product(_SHAPES[:1], np.unique([*present, *longer_times(model, max(present))])))
    else:
        variations = [(shape, last.big_delta) for shape in _SHAPES]
    is_averaged = all(shell.volumes == 1 for shell in shells)
    volumes = 1 if is_averaged else DIRECTIONS
    return [
        last._replace(b=round(b / b_scale(model), -2), bshape=shape, big_delta=big_delta, volumes=volumes)
        for b in _B_VALUES
        for shape, big_delta in variations
    ]


def _separation(model: Model, tissue: Mapping[str, float], pair: tuple[str, str]) -> float:
    """The score of `telling_shell`, which is the Schur complement in the Gram matrix of the two changes."""
    amplitudes, slopes, gradients = linearised(model, tissue)
    volumes = torch.tensor([len(model.protocol.shells[shell]) for shell in amplitudes.shell])
    relative_variances = torch.ones(len(volumes)) if model.protocol.bvecs is None else DIRECTIONS / volumes
    covariance = BETWEEN_SUBJECTS**2 * slopes @ slopes.T + torch.diag(_AMPLITUDE_ERROR**2 * relative_variances)
    names = [p.name for p in model.reported]
    directions = torch.nn.functional.normalize(gradients[[names.index(name) for name in pair]], dim=1)
    changes = slopes @ directions.T
    gram = changes.T @ torch.linalg.solve(covariance, changes)
    return float(gram[0, 0] - gram[0, 1] ** 2 / gram[1, 1].clamp_min(1e-12))
