"""Random protocols, which span what people acquire. Every range and chance here is judgement."""

from typing import Any

import numpy as np

from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.acquisition.protocol import Protocol

_MOST_VOLUMES = 640
_HIGHEST_B = 12.5  # ms/µm²


def random_protocol(rng: np.random.Generator, timed: bool, exchange: bool, shapes: bool) -> Protocol:
    """With pulse timings if `timed`, mostly several of them for `exchange`, and planar or spherical `shapes`."""
    if timed:
        highest = _log_uniform(rng, 2.4, _HIGHEST_B)
    else:
        is_clinical = rng.random() < 0.45
        highest = _log_uniform(rng, 1.4, 4 if is_clinical else _HIGHEST_B)
    pulses = _pulses(rng, exchange) if timed else [(0.0, 0.0)]
    kinds: tuple[float, ...] = (1,)
    if shapes and rng.random() < 0.4:
        kinds = [(1, -0.5), (1, -0.5), (1, 0), (1, -0.5, 0), (1, rng.uniform(-0.5, 0.8))][rng.integers(5)]
    groups = [(kind, *pulse) for kind in kinds for pulse in pulses]
    most = (24 if exchange else 16) // len(groups)
    count = int(_log_uniform(rng, 2, most + 1))
    if timed and count == 2 and most > 2:  # these models are seldom tried on two shells
        count = int(rng.integers(2, min(most, 6) + 1))
    levels = _b_values(rng, count, highest)
    shells = []
    for number, group in enumerate(groups):
        b_values = levels
        if number and rng.random() < 0.5:
            b_values = _b_values(rng, int(rng.integers(1, count + 1)), highest * rng.uniform(0.35, 1))
        shells += [(b, *group) for b in b_values]
    b, shape, small, big = np.array(shells).T

    averaged = rng.random() < (0.3 if exchange else 0.12)
    counts = np.ones(len(b), int) if averaged else _direction_counts(rng, b)
    n_b0 = 1 if averaged and rng.random() < 0.6 else int(_log_uniform(rng, 1, 41))
    reference_b = rng.choice([0, 0.005, rng.uniform(0, 0.065)], p=[0.7, 0.2, 0.1])

    def table(reference: float, values: np.ndarray) -> np.ndarray:
        return np.repeat([reference, *values], [n_b0, *counts])

    timings: dict[str, Any] = {"small_delta": table(small[0], small), "big_delta": table(big[0], big)} if timed else {}
    bvecs = None if averaged else np.concatenate([np.zeros((n_b0, 3)), *_directions(rng, counts)])
    return Protocol(1000 * table(reference_b, b), bvecs, bshape=table(1, shape), **timings)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _pulses(rng: np.random.Generator, exchange: bool) -> list[tuple[float, float]]:
    """δ and Δ in ms, on a clinical or a preclinical scanner."""
    clinical = rng.random() < 0.55
    small = _log_uniform(rng, 5, 35) if clinical else _log_uniform(rng, 1.5, 8)
    first = small + (_log_uniform(rng, 5, 40) if clinical else _log_uniform(rng, 3, 25))
    count = rng.choice(5, p=[0.1, 0.2, 0.3, 0.3, 0.1] if exchange else [0.75, 0.1, 0.08, 0.05, 0.02]) + 1
    last = max(min(first * _log_uniform(rng, 1.4, 5), 110), 1.3 * first)
    spaced = np.linspace if rng.random() < 0.5 else np.geomspace
    bigs = spaced(first, last, count)
    varied = rng.random() < 0.15
    return [(min(small * (_log_uniform(rng, 0.6, 1.7) if varied else 1), 0.9 * big), big) for big in bigs]


def _b_values(rng: np.random.Generator, count: int, highest: float) -> np.ndarray:
    """In ms/µm², far enough apart to be separate shells."""
    steps = np.arange(1, count + 1) / count
    style = rng.integers(4)
    if style == 0:
        b = highest * steps ** rng.uniform(0.9, 2)
    elif style == 1:
        b = np.geomspace(highest, min(_log_uniform(rng, 0.2, 1.3), 0.6 * highest), count)
    elif style == 2:
        b = np.linspace(highest, min(_log_uniform(rng, 0.08, 1.5), 0.6 * highest), count)
    else:
        b = highest * np.append(rng.random(count - 1) ** 1.5, 1)
    b = np.sort(b * np.exp(rng.normal(0, 0.2 / count, count))).clip(0.09, _HIGHEST_B)
    for i in range(1, count):
        b[i] = max(b[i], 1.06 * b[i - 1], b[i - 1] + 0.05)
    return b * min(1, 13.5 / b[-1])


def _direction_counts(rng: np.random.Generator, b: np.ndarray) -> np.ndarray:
    growth = rng.choice([0, rng.uniform(0.2, 1.1)])
    typical = _log_uniform(rng, 12, 170)
    scatter = rng.choice([0, 0.5])
    counts = typical * (b / b.mean()) ** growth * np.exp(rng.normal(0, scatter, len(b)))
    counts = (counts * min(1, _MOST_VOLUMES / counts.sum())).clip(6, 256).round().astype(int)
    if rng.random() < 0.12:  # a few shells, mostly low ones, with hardly any directions
        few = rng.random(len(b)) < 0.6 * (1 - b / b.max())
        counts[few] = rng.integers(3, 8, few.sum())
    return np.where(counts > 64, counts // 8 * 8, counts)  # few distinct large sets, which are slow to spread


def _directions(rng: np.random.Generator, counts: np.ndarray) -> list[np.ndarray]:
    """From evenly spread to nearly random; shells of one size may share their directions."""
    disorder = rng.choice([0.02, rng.uniform(0, 0.5), rng.uniform(0, 1.2)])
    shared = rng.random() < 0.3
    by_size: dict[int, np.ndarray] = {}
    shells = []
    for n in counts.tolist():
        if not (shared and n in by_size):
            axes = spread_directions(n) + rng.normal(0, disorder / np.sqrt(n), (n, 3))
            rotation = np.linalg.qr(rng.normal(size=(3, 3))).Q
            by_size[n] = axes / np.linalg.norm(axes, axis=1, keepdims=True) @ rotation
        shells.append(by_size[n])
    return shells
