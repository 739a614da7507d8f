"""How far a figure may stray by chance, so that a test holds under any seed."""

import numpy as np

STANDARD_ERRORS = 4  # a normal figure strays further once in 16,000 times


def share_margin(share, n):
    """4 √(p(1 − p)/n), for a share p of n independent trials, such as a coverage."""
    return STANDARD_ERRORS * np.sqrt(share * (1 - share) / n)


def mean_margin(values, axis=None):
    """4 s/√n, for the mean of n independent `values`."""
    values = np.asarray(values)
    n = values.size if axis is None else values.shape[axis]
    return STANDARD_ERRORS * values.std(axis, ddof=1) / np.sqrt(n)


def deviation_margin(n):
    """4/√(2n), the relative margin of a standard deviation from n normal values."""
    return STANDARD_ERRORS / np.sqrt(2 * n)
