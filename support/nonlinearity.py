"""Voxels that got other gradients than those of the table."""

import numpy as np
import torch

from sbi_dmri.simulators.lookup import model_type
from support.fitting import rician

SEED = 9000
SNR = 60
FIBRES = 1500  # in each voxel


def fibres(tissue, index, count=FIBRES):
    """Directions over a half sphere, and the weights that one voxel's Watson lobes give them."""
    z, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    lobes = np.exp(tissue["odf_kappa"][index] * ((points @ tissue["odf_axis"][index].T) ** 2 - 1))
    return points, lobes / lobes.sum(0) @ tissue["odf_weight"][index]


def voxel_signal(name, tissue, index, btensors, time, te=None):
    """`btensors` [volumes, 3, 3] are in ms/µm², and the diffusion `time` and `te` in ms."""
    (points, weights), p = fibres(tissue, index), {k: float(x[index]) for k, x in tissue.items() if x.ndim == 1}
    outer, b = (points[:, :, None] * points[:, None]).reshape(-1, 9), np.trace(btensors, axis1=1, axis2=2)
    along = btensors.reshape(-1, 9).astype(np.float32) @ outer.T.astype(np.float32)

    def tensors(axial, radial=0):
        return np.exp(-b * radial) * (np.exp(-(axial - radial) * along) @ weights.astype(np.float32))

    if name.startswith("standard"):
        axons, outside, water = (1 if te is None else np.exp(-te / p[key]) for key in ("T2_a", "T2_e", "T2_w"))
        cells = p["f"] * axons * tensors(p["D_a"]) + (1 - p["f"]) * outside * tensors(p["D_e_par"], p["D_e_perp"])
        return (1 - p["f_w"]) * cells + p["f_w"] * water * np.exp(-3 * b)
    if name == "noddi":
        outside = np.exp(-1.7 * ((1 - p["ndi"]) * b + p["ndi"] * along @ weights))
        return (1 - p["fwf"]) * (p["ndi"] * tensors(1.7) + (1 - p["ndi"]) * outside) + p["fwf"] * np.exp(-3 * b)
    soma = np.exp(-p["C_s"] * b / (4 * np.pi**2 * time))
    return p["f_n"] * tensors(p["D_n"]) + p["f_s"] * soma + p["f_e"] * np.exp(-b)


def deviated(name, protocol, field, seed, snr=SNR):
    """Voxels from the prior, one for each row of `field` [voxels, 9]; and their truth."""
    model = model_type(name)(protocol)
    tissue = {key: x.numpy() for key, x in model.draw(len(field), torch.Generator().manual_seed(seed)).items()}
    time = protocol.diffusion_time if protocol.has_timing else 1
    warps = np.eye(3) + field.reshape(-1, 3, 3, order="C").transpose(0, 2, 1)
    clean = [voxel_signal(name, tissue, i, m @ protocol.btensors @ m.T / 1000, time) for i, m in enumerate(warps)]
    return rician(np.array(clean), 1 / snr, seed), {p.name: tissue[p.name] for p in model.reported}
