"""The noise of part of a scan. A gain scales it along with the signal, whereas decay and dropouts do not."""

from typing import NamedTuple

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.noise import estimate_sigma

_ANATOMY_ERROR = 0.008  # added to the relative error of a σ that may hold anatomy; judgement
_NOISE_FREE = 1e-4  # of the signal; a lower σ says nothing of the gain; judgement


class NoiseLevel(NamedTuple):
    """The median σ over voxels, and its relative standard error."""

    sigma: float
    error: float


def noise_level(signal: np.ndarray, protocol: Protocol, volumes: np.ndarray, rough: bool = False) -> NoiseLevel | None:
    """Of some `volumes` of `signal` [voxels, volumes]; None if they do not tell it. A `rough` one may hold anatomy."""
    if protocol.is_b0[volumes].all():
        return None
    estimate = estimate_sigma(signal[:, volumes], protocol.take(volumes), np.ones(len(signal), bool))
    if estimate is None or (estimate.caveat and not rough):
        return None
    sigma = float(np.median(estimate.sigma))
    if not sigma > _NOISE_FREE * np.median(np.abs(signal).max(1)):
        return None
    error = float(estimate.error[0] / np.sqrt(len(signal)))
    return NoiseLevel(sigma, error + _ANATOMY_ERROR if estimate.caveat else error)
