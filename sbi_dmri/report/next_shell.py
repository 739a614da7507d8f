"""Which further shell would most narrow one voxel's intervals? A linear estimate, cheap enough for every report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model
from sbi_dmri.studies.telling_shell import DIRECTIONS, linearised, longer_times, protocol_of_shells

_B_VALUES = (500, 1000, 2000, 3000, 5000)  # s/mm² in vivo, of the candidates; judgement
_SHAPES: tuple[float, ...] = (1.0, -0.5, 0.0)  # linear, planar and spherical: the easiest to acquire comes first
_NEARLY = 0.9  # of the best gain; the easiest shell that gains so much is named. Judgement


@dataclass(frozen=True)
class NextShell:
    """`widths` are the shares of their intervals that the parameters would keep."""

    b: float
    bshape: float
    big_delta: float | None
    widths: dict[str, float]


@torch.no_grad()
def next_shell(model: Model, tissue: Mapping[str, float], snr: float | None, names: Sequence[str]) -> NextShell | None:
    """The candidate of 30 directions that most narrows `names` in a `tissue`, or None if that cannot be worked out.

    In coordinates that are standard normal under the prior, a parameter of gradient g has the variance
    gᵀ(I + Σ_shells F)⁻¹g. A shell of n volumes whose amplitudes have the slopes J brings F = n SNR² JᵀJ. This is local,
    so it is blind to a second solution, and it takes the noise as Gaussian and the echo time as unchanged.
    """
    protocol = model.protocol
    if not is_built_in(type(model)) or model.has_fascicles or len(protocol.echoes) > 1:
        return None
    if snr is None or protocol.bvecs is None or not np.isfinite(list(tissue.values())).all():
        return None
    try:
        candidates = model.on(protocol_of_shells(_candidates(model)))
        present, gradients = _information(model, tissue, snr)
        offered, _ = _information(candidates, tissue, snr)
    except InputError:
        return None
    reported = [p.name for p in model.reported]
    gradients = gradients[[reported.index(name) for name in names]]
    precision = np.eye(gradients.shape[1]) + present.sum(0)
    covariances = np.linalg.inv([precision, *(precision + offered)])  # as it is, and then with each candidate
    variances = np.einsum("pi,sij,pj->sp", gradients, covariances, gradients)
    widths = np.sqrt((variances[1:] + 1e-30) / (variances[0] + 1e-30))
    gains = -np.log(widths).sum(1)
    nearly_best = np.flatnonzero(gains >= min(_NEARLY * gains.max(), gains.max()))  # rounding can make gains negative
    shells = candidates.protocol.shells
    best = min(nearly_best, key=lambda index: (_SHAPES.index(round(shells[index].bshape, 1)), shells[index].b))
    shell = shells[best]
    kept = dict(zip(names, widths[best].tolist(), strict=True))
    return NextShell(shell.bval, round(shell.bshape, 1), shell.big_delta, kept)


def _candidates(model: Model) -> np.ndarray:
    """Rows of b, shape, δ, Δ, TE and volumes. A model that reads timing gets linear shells at several Δ."""
    timings = [(np.nan, np.nan)]
    shapes = _SHAPES
    if model.needs_timing:
        present = sorted({(shell.small_delta or 0.0, shell.big_delta or 0.0) for shell in model.protocol.shells})
        small_delta, big_delta = present[-1]
        timings = [present[0], *((small_delta, longer) for longer in longer_times(model, big_delta))]
        shapes = _SHAPES[:1]
    b_values = [round(b / b_scale(model), -2) for b in _B_VALUES]
    shells = product(b_values, shapes, timings)
    return np.array([[b, shape, *timing, np.nan, DIRECTIONS] for b, shape, timing in shells])


def _information(model: Model, tissue: Mapping[str, float], snr: float) -> tuple[np.ndarray, np.ndarray]:
    """Each shell's F [shells, coordinates, coordinates], and the gradients [reported parameters, coordinates]."""
    amplitudes, slopes, gradients = linearised(model, tissue)
    parts = [slopes.numpy()[np.asarray(amplitudes.shell) == index] for index in range(len(model.protocol.shells))]
    volumes = [len(shell) for shell in model.protocol.shells]
    return np.array([n * snr**2 * part.T @ part for n, part in zip(volumes, parts, strict=True)]), gradients.numpy()
