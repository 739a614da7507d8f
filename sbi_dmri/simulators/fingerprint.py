"""A model's behaviour as a few numbers, to notice when its code has changed."""

import numpy as np
import torch

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import FREE_WATER, Model

_TOLERANCE = 3e-3  # three steps of a fingerprint's rounding; judgement


def same_fingerprint(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, atol=_TOLERANCE)


def fingerprint(model: Model) -> list[float]:
    """Signals and reported values of a few fixed tissues, on a fixed protocol."""
    b = np.array([0, 300, 1000, 1000, 3000, 3000]) * FREE_WATER / model.free_water
    axes = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0.6, 0.8], [0.8, 0.6, 0], [0, 0, 1]])
    te = [60, 60, 90, 60, 120, 90] if model.needs_te else 80
    protocol = Protocol(b, axes, small_delta=10, big_delta=[20, 20, 20, 40, 20, 40], te=te)
    # A changed prior can bring in parts of a user's kernel that the default leaves out.
    prior = None if is_built_in(type(model)) else model.prior_changes
    probe = type(model)(protocol, prior, model.free_water, model.chosen)
    tissue = probe.draw(4, torch.Generator().manual_seed(0))
    values = [probe.signal(tissue).flatten(), *(p.to_unit(tissue[p.name]) for p in probe.reported)]
    return [round(value, 3) + 0.0 for value in torch.cat(values).tolist()]
