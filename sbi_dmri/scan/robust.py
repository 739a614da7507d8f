"""Estimates that a few wild values do not move."""

import numpy as np


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation, if they are normal but for a few."""
    return float(1.483 * np.median(np.abs(values - np.median(values))))
