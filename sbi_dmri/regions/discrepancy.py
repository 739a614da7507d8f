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

GAINS = 0
ANISOTROPY = 1
KINDS = (GAINS, ANISOTROPY)


class Level(NamedTuple):
    """One value of λ, its `size`, for one `kind` of B.

    `prior` is its relative probability, and `ideal_prior` that for ideal tissue. At a `misfit`, the model is taken to
    have failed.
    """

    kind: int
    size: float
    prior: float
    ideal_prior: float
    misfit: bool = False


# All judgement. Neighbours in this list are alike, since the sampler moves between them.
LEVELS = (
    Level(ANISOTROPY, 0.3, 0.5, 0.1, misfit=True),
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
    Level(GAINS, 0.03, 0.15, 0.1, misfit=True),
    Level(GAINS, 0.06, 0.05, 0.05, misfit=True),
    Level(GAINS, 0.12, 0.02, 0.02, misfit=True),
)

# The parts of B, as deviations for λ = 1; all judgement. Those by degree are smooth over the shells.
_ABSOLUTE = {0: 0.2, 2: 0.1, 4: 0.03}  # an error as a share of S₀, which goes with the gains
_RELATIVE = {0: 0.0, 2: 1.0, 4: 3.0}  # an error as a share of the anisotropy
_SHARED_BY_L4 = 8.0  # the relative error that all of l = 4 shares
_GAIN_OF_S0 = 0.5  # which all shells share; each shell's own is 1
_GAINS_IN_ANISOTROPY = 0.07  # the errors of gain that remain beside those in the anisotropy
_LENGTH_SCALE = 0.45  # of what is smooth, in √b, b-tensor shape, ln Δ and ln TE
_ROUGH_SHARE = 0.1  # of its variance, which is independent between shells


def level_index(kind: int, size: float) -> int:
    return [(level.kind, level.size) for level in LEVELS].index((kind, size))


USUAL = level_index(GAINS, 0.001)  # the level at which Jeffreys' factor is taken


def covariances(y: Tensor, amplitudes: Amplitudes) -> Tensor:
    """B of each kind, [regions, kinds, statistics, statistics], about the mean amplitudes y [regions, statistics]."""
    shell = torch.as_tensor(amplitudes.shell)
    is_l4 = torch.as_tensor(amplitudes.degree == 4)
    absolute = torch.tensor([_ABSOLUTE[degree] for degree in amplitudes.degree])
    relative = torch.tensor([_RELATIVE[degree] for degree in amplitudes.degree])
    products = y[:, :, None] * y[:, None]
    smooth = _smoothness(amplitudes)
    gains = products * (_GAIN_OF_S0**2 + (shell[:, None] == shell)) + absolute**2 * smooth
    anisotropy = products * (relative**2 * smooth + _SHARED_BY_L4**2 * (is_l4[:, None] & is_l4))
    return torch.stack([gains, anisotropy + _GAINS_IN_ANISOTROPY**2 * gains], 1)


def _smoothness(amplitudes: Amplitudes) -> Tensor:
    """A squared-exponential correlation within each degree: a model that errs at one shell errs alike at the next."""
    encodings = [
        [shell.b**0.5, shell.bshape, math.log(shell.big_delta or 1), math.log(shell.te or 1)]
        for shell in amplitudes.protocol.shells
    ]
    places = torch.tensor(encodings)[amplitudes.shell] / _LENGTH_SCALE
    degree = torch.as_tensor(amplitudes.degree)
    correlation = torch.exp(-(places[:, None] - places).square().sum(-1) / 2) * (degree[:, None] == degree)
    return correlation.lerp(torch.eye(len(degree)), _ROUGH_SHARE)
