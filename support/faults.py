"""Sound scans of varied protocols and anatomy, and a scan with only its gains mended."""

import numpy as np
from scipy import ndimage

import sbi_dmri
from sbi_dmri.acquisition.variety import random_protocol
from sbi_dmri.scan.gains import mend_gains
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import select_voxels
from support.fitting import rician

NAMED = ("hcp_1200", "coelho_sde", "coelho_dde", "cusp65", "demo", "multi_delta")


def sound_scan(seed):
    """The signal of a phantom, its protocol, its mask and a description.

    Volumes are in blocks or interleaved; fluid is bright and the coils uneven; every other scan has a lesion.
    """
    rng = np.random.default_rng(seed)
    protocol = random_protocol(rng, False, False, True)
    while protocol.bvecs is None or len(protocol) > 320:
        protocol = random_protocol(rng, False, False, True)
    if rng.random() < 0.2:
        protocol = sbi_dmri.Protocol.named(rng.choice(NAMED))
    if rng.random() < 0.6:
        protocol = protocol.take(rng.permutation(len(protocol)))
    model, snr = str(rng.choice(["standard", "noddi"])), 10 ** rng.uniform(1, 2)
    made = sbi_dmri.simulate(protocol, model, phantom=True, seed=seed)
    water, density = ("f_w", "f") if model == "standard" else ("fwf", "ndi")
    x, y = np.mgrid[:56, :68][..., None]
    s0 = (1 + 1.5 * made.truth[water]) * np.exp(
        rng.normal(0, 0.3) * (x / 56 - 0.5) + rng.normal(0, 0.3) * (y / 68 - 0.5)
    )
    clean = made.signal * s0[..., None]
    if seed % 2:
        prior = {water: (0.3, 0.6), density: (0.05, 0.25)}
        lesion = sbi_dmri.simulate(protocol, model, phantom=True, prior=prior, seed=seed).signal
        inside = np.hypot(x - rng.uniform(15, 41), y - rng.uniform(15, 53)) < rng.uniform(3, 9)
        clean += ndimage.gaussian_filter(inside.astype(float), 0.7)[..., None] * (1.6 * lesion - clean)
    slices = int(rng.choice([1, 1, 3]))
    signal = rician(1000 * np.repeat(clean, slices, 2), 1000 / snr, seed)
    return signal, protocol, np.repeat(made.mask, slices, 2), f"{model}, SNR {snr:.0f}, {protocol!r}"


def mended(signal, protocol, **settings):
    return mend_gains(select_voxels(signal, protocol, np.ones(signal.shape[:-1])), Settings(**settings))
