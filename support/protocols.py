"""Protocols that the package does not name."""

import numpy as np

from sbi_dmri import Protocol
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.design.budget import assemble

TWO_SERIES = ((0, 3), (1000, 50), (0, 3), (2000, 50))
SPREAD_B0 = ((0, 1), (1000, 25)) * 2 + ((0, 1), (2000, 25)) * 2 + ((0, 1),)

# Coelho 2019, §4.3.1, as b, shape and count, each with 6 b = 0; and his RMSEs of f, D_a, D_e∥ and D_e⊥ at SNR 100.
TABLE_4_1 = {
    "optimal": ([(1, 1, 30), (2, 1, 16), (2, -0.5, 34)], (0.170, 0.456, 0.509, 0.313)),
    "suboptimal": ([(1, 1, 10), (1, -0.5, 10), (2, 1, 30), (2, -0.5, 30)], (0.190, 0.496, 0.548, 0.351)),
    "spherical": ([(1, 1, 15), (2, 1, 41), *((b, 0, 6) for b in (0.5, 1, 1.5, 2))], (0.181, 0.520, 0.689, 0.367)),
    # He gives only its highest b; the scanned one is stretched to that.
    "linear, to b = 5": ([(2.5, 1, 20), (5, 1, 60)], (0.229, 0.756, 0.577, 0.327)),
}


def coelho_protocol(name):
    rows = np.array(TABLE_4_1[name][0])
    return assemble(rows[:, :2], rows[:, 2].astype(int), 6, spread=True)


def in_blocks(blocks):
    """A protocol from (b, count) in the order of acquisition."""
    rng, bvals = np.random.default_rng(0), np.repeat(*np.array(blocks).T)
    bvecs = np.zeros((len(bvals), 3))
    for b in np.unique(bvals[bvals > 0]):
        bvecs[bvals == b] = rng.permutation(spread_directions(int((bvals == b).sum())))
    return Protocol(bvals, bvecs)
