"""Well-spread gradient directions."""

from functools import cache

import numpy as np


@cache
def spread_directions(n: int) -> np.ndarray:
    """`n` unit axes [n, 3], by electrostatic repulsion from a spiral (Jones et al. 1999). Read-only."""
    z = (np.arange(n) + 0.5) / n
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(n)
    axes = np.column_stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z])
    for step in np.geomspace(0.3, 0.003, 150) / np.sqrt(n) if n > 1 else ():
        cosine = axes @ axes.T
        np.fill_diagonal(cosine, 0)  # a charge and its own antipode then cancel
        force = ((2 + 2 * cosine) ** -1.5 - (2 - 2 * cosine) ** -1.5) @ axes
        force -= axes * np.sum(force * axes, axis=1, keepdims=True)
        axes += step * force / max(np.linalg.norm(force, axis=1).max(), 1e-9)
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    axes.flags.writeable = False
    return axes
