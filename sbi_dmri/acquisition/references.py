"""Which volumes the signal is normalised by. They are called b = 0, but are always modelled at their true b."""

from collections.abc import Sequence

import numpy as np

from sbi_dmri.acquisition.shells import cluster
from sbi_dmri.errors import InputError

B0_LIMIT = 70.0  # s/mm²; scanners write their "b = 0" as anything up to about 65; judgement
STAND_IN_LIMIT = 165.0  # s/mm²; the mean of a jittered shell at 150; judgement


def usual_references(bvals: np.ndarray, echoes: Sequence[np.ndarray]) -> np.ndarray:
    """Those at b ≈ 0; and for an echo time that has none, its lowest shell, if that is low and not the only one."""
    is_b0 = bvals <= B0_LIMIT
    for echo in echoes:
        if not is_b0[echo].any():
            lowest = echo[cluster(bvals[echo] / 1000)[0]]
            is_b0[lowest] = bvals[lowest].mean() <= STAND_IN_LIMIT
    return bvals <= B0_LIMIT if is_b0.all() else is_b0


def references_up_to(threshold: float, bvals: np.ndarray, echoes: Sequence[np.ndarray]) -> np.ndarray:
    """Those at or below the user's `threshold`, in s/mm²."""
    if not isinstance(threshold, int | float | np.integer | np.floating) or not 0 <= threshold < np.inf:
        raise InputError(f"The b = 0 threshold is {threshold}. Give --b0-threshold a number of s/mm², 0 or more.")
    is_b0 = bvals <= threshold
    if is_b0.all():
        raise InputError(
            f"A b = 0 threshold of {threshold:g} leaves no shell, since the highest b is {bvals.max():g} s/mm². "
            "Lower --b0-threshold."
        )
    needed = max(bvals[echo].min() for echo in echoes)
    if needed > threshold:
        where = " of one echo time" if len(echoes) > 1 else ""
        raise InputError(
            f"A b = 0 threshold of {threshold:g} leaves no reference volume, since the lowest b{where} is "
            f"{needed:g} s/mm². Raise --b0-threshold."
        )
    return is_b0
