"""Phantoms that the package does not make."""

import numpy as np
import torch
from scipy import ndimage, stats

from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.simulators.phantom import phantom
from support.fitting import rician
from support.populations import shared_departures


def smooth_phantom(protocol, model, shape, smoothness, snr, seed):
    """The noisy image and its truth. Each voxel is a draw from the prior, but like its neighbours."""
    rng, built = np.random.default_rng(seed), built_in(model)(protocol)

    def fields(count):
        values = ndimage.gaussian_filter(rng.normal(size=(*shape, count)), (smoothness,) * 3 + (0,), mode="wrap")
        return values.reshape(-1, count)

    def uniform(count):
        return torch.tensor(stats.rankdata(fields(count), axis=0) / (np.prod(shape) + 1), dtype=torch.float32)

    tissue = built.prior.from_unit(uniform(len(built.prior.coordinates)))
    tissue |= built.derived(tissue)
    axes = torch.nn.functional.normalize(torch.tensor(fields(9), dtype=torch.float32).view(-1, 3, 3), dim=2)
    if built.reports_p2:
        tissue |= odf.lobes_from_uniform(*uniform(9).view(-1, 3, 3).unbind(1), axes)
    else:
        tissue |= built.orientation(tissue, torch.Generator()) | {"odf_axis": axes[:, :1]}
    truth = {p.name: tissue[p.name].numpy().reshape(shape) for p in built.reported}
    return rician(built.signal(tissue).numpy().reshape(*shape, -1), 1 / snr, seed), truth


def lesioned_phantom(protocol, seed, departures):
    """The phantom at SNR 30, in which 1% of the voxels have lost 0.2 of f; its white matter; and that lesion."""
    model, rng = model_type("standard")(protocol), np.random.default_rng(seed)
    mask, tissue = phantom(model, torch.Generator().manual_seed(seed))
    places = np.argwhere(mask)
    white = (tissue["f"] > 0.52).numpy()
    distance = np.where(white, np.linalg.norm(places - [17, 22, 0], axis=1), np.inf)
    lesion = distance.argsort().argsort() < 0.01 * len(places)
    tissue["f"] = tissue["f"] - 0.2 * torch.from_numpy(lesion)
    tissue |= shared_departures(model, len(places), rng) if departures else {}
    images = [np.zeros(mask.shape, bool), np.zeros(mask.shape, bool), np.zeros((*mask.shape, len(protocol)))]
    for image, values in zip(images, (white & ~lesion, lesion, model.real_signal(tissue).numpy()), strict=True):
        image[mask] = values
    return rician(images[2], 1 / 30, seed), mask, model.truth_maps(tissue, mask), *images[:2]
