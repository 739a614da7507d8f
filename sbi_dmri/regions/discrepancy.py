"""What a region's mean signal may differ by from that of any tissue, beyond the departures that are simulated.

It is normal, with the covariance λ²B. There are two kinds of B: errors in each shell's gain, which all degrees
share; and errors in the anisotropy alone, as when fibres are not arranged as a model says. Neither the kind nor
λ is known, so a region that fits badly gets wide intervals.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sbi_dmri.regions.amplitudes import Amplitudes

GAINS, ANISOTROPY = KINDS = (0, 1)


class Level(NamedTuple):
    """`prior` is relative; `ideal_prior` is that for ideal tissue. At a `misfit`, the model is taken to have failed."""

    kind: int
    size: float
    prior: float
    ideal_prior: float
    misfit: bool = False


# Neighbours in this list are alike, since the sampler moves between them.
LEVELS = (
    Level(ANISOTROPY, 0.3, 0.5, 0.1, True),
    Level(ANISOTROPY, 0.12, 1.5, 0.2),
    Level(ANISOTROPY, 0.05, 4, 0.3),
    Level(ANISOTROPY, 0.02, 6, 0.5),
    Level(ANISOTROPY, 0.007, 8, 1),
    Level(GAINS, 0.0003, 40, 95),
    Level(GAINS, 0.001, 14, 1.5),
    Level(GAINS, 0.002, 10, 0.5),
    Level(GAINS, 0.004, 8, 0.3),
    Level(GAINS, 0.008, 5, 0.2),
    Level(GAINS, 0.015, 2, 0.1),
    Level(GAINS, 0.03, 0.15, 0.1, True),
    Level(GAINS, 0.06, 0.05, 0.05, True),
    Level(GAINS, 0.12, 0.02, 0.02, True),
)
USUAL = 6  # the level at which Jeffreys' factor is taken
# For λ = 1 and by degree: an error as a share of S₀, and a relative one in the anisotropy. Both are smooth in b.
_ABSOLUTE, _RELATIVE = {0: 0.2, 2: 0.1, 4: 0.03}, {0: 0.0, 2: 1.0, 4: 3.0}
_L4_SCALE = 8.0  # the relative error that all of l = 4 shares
_GAINS_IN_ANISOTROPY = 0.07
_REACH, _ROUGH = 0.45, 0.1  # in √b, b-tensor shape, ln Δ and ln TE; the share of the variance that is not smooth


def covariances(y: Tensor, amplitudes: Amplitudes) -> Tensor:
    """B of each kind, [regions, kinds, statistics, statistics], about the mean amplitudes y [regions, statistics]."""
    shell, is_l4 = torch.as_tensor(amplitudes.shell), torch.as_tensor(amplitudes.degree == 4)
    absolute, relative = (torch.tensor([x[degree] for degree in amplitudes.degree]) for x in (_ABSOLUTE, _RELATIVE))
    products = y[:, :, None] * y[:, None]
    smooth = _smoothness(amplitudes)
    gains = products * (0.25 + (shell[:, None] == shell)) + absolute**2 * smooth  # the quarter is that of S₀
    anisotropy = products * (relative**2 * smooth + _L4_SCALE**2 * (is_l4[:, None] & is_l4))
    return torch.stack([gains, anisotropy + _GAINS_IN_ANISOTROPY**2 * gains], 1)


def _smoothness(amplitudes: Amplitudes) -> Tensor:
    """The correlation between statistics of one degree: a model that errs at one shell errs alike at the next."""
    shells, degree = amplitudes.protocol.shells, torch.as_tensor(amplitudes.degree)
    places = (
        torch.tensor([[s.b**0.5, s.bshape, math.log(s.big_delta or 1), math.log(s.te or 1)] for s in shells])[
            amplitudes.shell
        ]
        / _REACH
    )
    closeness = torch.exp(-(places[:, None] - places).square().sum(-1) / 2) * (degree[:, None] == degree)
    return closeness.lerp(torch.eye(len(degree)), _ROUGH)
