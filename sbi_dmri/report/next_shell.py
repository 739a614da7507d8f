"""Which further shell would most narrow one voxel's intervals? A linear estimate, cheap enough for every report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model
from sbi_dmri.studies.telling_shell import DIRECTIONS, linearised, longer_times, protocol_of_shells

_B_VALUES = (500, 1000, 2000, 3000, 5000)
_SHAPES: tuple[float, ...] = (1.0, -0.5, 0.0)  # the easiest to acquire comes first
_NEARLY = 0.9  # of the best gain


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
    timings, shapes = [(np.nan, np.nan)], _SHAPES
    if model.needs_timing:
        timings = sorted({(shell.small_delta or 0.0, shell.big_delta or 0.0) for shell in protocol.shells})
        longer = [(timings[-1][0], big_delta) for big_delta in longer_times(model, timings[-1][1])]
        timings, shapes = [timings[0], *longer], _SHAPES[:1]
    candidates = [
        [round(b / b_scale(model), -2), shape, *timing, np.nan, DIRECTIONS]
        for b in _B_VALUES
        for shape in shapes
        for timing in timings
    ]
    try:
        extended = model.on(protocol_of_shells(np.array(candidates)))
        (present, gradients), (offered, _) = (_information(each, tissue, snr) for each in (model, extended))
    except InputError:
        return None
    gradients = gradients[[[p.name for p in model.reported].index(name) for name in names]]
    precision = np.eye(gradients.shape[1]) + present.sum(0)
    variances = np.einsum("pi,sij,pj->sp", gradients, np.linalg.inv([precision, *(precision + offered)]), gradients)
    widths = np.sqrt((variances[1:] + 1e-30) / (variances[0] + 1e-30))
    gains, shells = -np.log(widths).sum(1), extended.protocol.shells
    nearly_best = np.flatnonzero(gains >= min(_NEARLY * gains.max(), gains.max()))
    best = min(nearly_best, key=lambda index: (_SHAPES.index(round(shells[index].bshape, 1)), shells[index].b))
    shell = shells[best]
    return NextShell(
        shell.bval, round(shell.bshape, 1), shell.big_delta, dict(zip(names, widths[best].tolist(), strict=True))
    )


def _information(model: Model, tissue: Mapping[str, float], snr: float) -> tuple[np.ndarray, np.ndarray]:
    """Each shell's F [shells, coordinates, coordinates], and the gradients [reported parameters, coordinates]."""
    amplitudes, slopes, gradients = linearised(model, tissue)
    parts = [slopes.numpy()[np.asarray(amplitudes.shell) == index] for index in range(len(model.protocol.shells))]
    volumes = [len(shell) for shell in model.protocol.shells]
    return np.array([n * snr**2 * part.T @ part for n, part in zip(volumes, parts, strict=True)]), gradients.numpy()
