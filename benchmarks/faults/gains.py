"""The smallest step and drift of the gain that are found."""

import numpy as np

from sbi_dmri import simulate
from support.faults import mended
from support.fitting import rician
from support.protocols import SPREAD_B0, TWO_SERIES, in_blocks

SIZES = (0.005, 0.01, 0.0125, 0.015, 0.02, 0.03, 0.05, 0.1)


def smallest_found(kind, snr, tries=20, voxels=2000, seed=0):
    """The least of SIZES at which a `gain_step` or `drift` of either sign is named in 90% of tries, or None.

    A step lies at the second of two series; drift runs through a scan with five b = 0 spread out.
    """
    protocol = in_blocks(TWO_SERIES if kind == "gain_step" else SPREAD_B0)
    clean = simulate(protocol, "noddi", voxels, seed=seed).signal
    for size in SIZES:
        hits = 0
        for attempt in range(tries):
            change, noise_seed = size * (-1) ** attempt, seed * tries + attempt
            if kind == "gain_step":  # a receiver's gain scales the noise, and drift does not
                signal = rician(clean, 1 / snr, noise_seed) * (1 + change * (np.arange(len(protocol)) >= 53))
            else:
                signal = rician(clean * np.linspace(1, 1 + change, len(protocol)), 1 / snr, noise_seed)
            hits += [finding.code for finding in mended(signal, protocol).findings] == [kind]
        if hits >= 0.9 * tries:
            return size
    return None
