"""White matter with a T2 for each compartment."""

import numpy as np
import torch

from sbi_dmri.simulators.lookup import model_type
from support.fitting import rician
from support.nonlinearity import voxel_signal

SEED = 9500
SNR = 50
WHITE = {"f": 0.45, "D_a": 2.3, "D_e_par": 1.7, "D_e_perp": 0.6, "f_w": 0.02, "T2_a": 95, "T2_e": 50}


def measured(protocol, n, seed, prior=None):
    """With the SNR at the first echo time, and the truth."""
    model = model_type("standard_t2")(protocol, prior)
    tissue = {name: x.numpy() for name, x in model.draw(n, torch.Generator().manual_seed(seed)).items()}
    signal = np.array([voxel_signal("standard", tissue, i, protocol.btensors / 1000, 1, protocol.te) for i in range(n)])
    return rician(signal / signal[:, protocol.reference_groups[0][:1]], 1 / SNR, seed), tissue
