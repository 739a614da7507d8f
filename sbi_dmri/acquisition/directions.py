"""Well-spread gradient directions."""

from collections.abc import Sequence
from functools import cache

import numpy as np

_ROTATIONS = 200  # random ones, of which a shell takes the best; judgement


@cache
def spread_directions(n: int) -> np.ndarray:
    """`n` unit axes [n, 3], by electrostatic repulsion from a spiral (Jones et al. 1999). Read-only."""
    z = (np.arange(n) + 0.5) / n
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(n)
    axes = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    steps = np.geomspace(0.3, 0.003, 150) / np.sqrt(n) if n > 1 else ()
    for step in steps:
        cosine = axes @ axes.T
        np.fill_diagonal(cosine, 0)  # a charge and its own antipode then cancel
        force = ((2 + 2 * cosine) ** -1.5 - (2 - 2 * cosine) ** -1.5) @ axes
        force -= axes * np.sum(force * axes, axis=1, keepdims=True)
        axes += step * force / max(np.linalg.norm(force, axis=1).max(), 1e-9)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    axes.flags.writeable = False
    return axes


def spread_shells(counts: Sequence[int], apart: bool) -> list[np.ndarray]:
    """Well-spread axes for each shell. If `apart`, each is turned to fall between those of the shells before it."""
    rng = np.random.default_rng(0)
    shell_axes: list[np.ndarray] = []
    for count in counts:
        n_rotations = _ROTATIONS if apart and shell_axes else 1
        rotations = np.linalg.qr(rng.normal(size=(n_rotations, 3, 3))).Q
        turned = spread_directions(count) @ rotations
        earlier = np.concatenate([np.zeros((1, 3)), *shell_axes])
        energies = [np.sum(1 / (1.001 - (axes @ earlier.T) ** 2)) for axes in turned]
        shell_axes.append(turned[np.argmin(energies)])
    return shell_axes
