"""Simulating the whole measurement: tissue, signal, noise, and the features that a real voxel would get."""

import math
from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.errors import InputError
from sbi_dmri.simulators import departures, unexplained
from sbi_dmri.simulators.measurement import measured
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.features import Features

T2_RANGE = (30.0, 2000.0)  # ms; judgement: it only sets how the SNR falls from one echo time to the next
_VALUES_AT_ONCE = 2**19  # judgement: signals of this size stay in the processor's cache
_FEWEST_AT_ONCE = 256  # voxels; judgement


class Stream(IntEnum):
    """Independent random streams, so that no check ever sees what was trained on."""

    SETUP = 0
    TRAINING = 1
    CHECK = 2
    CLOSED_FORM = 3
    MISFIT = 4
    DIAGNOSIS = 5
    FITNESS = 6
    DESIGN = 7
    SEARCH = 8
    REGIONS = 9


def generator(seed: int, stream: Stream, index: int, device: torch.device) -> torch.Generator:
    state = np.random.SeedSequence([seed, stream, index]).generate_state(1)[0]
    return torch.Generator(device).manual_seed(int(state))


@torch.no_grad()
def measure(
    model: Model, features: Features, n: int, rng: torch.Generator, snr: float | None = None, misfits: float = 0
) -> tuple[Tissue, Tensor]:
    """`n` tissues from the prior and their features, at one SNR or over the noise's range.

    The share `misfits` of them also get an error that no tissue explains.
    """
    tissue = model.draw(n, rng)
    if misfits:
        tissue = unexplained.added(model, tissue, round(misfits * n), rng)
    sigma = 1 / features.noise.draw_snr(n, rng) if snr is None else torch.full((n,), 1 / snr, device=rng.device)
    sigma_estimate = features.noise.draw_estimate(sigma, rng)
    size = max(_FEWEST_AT_ONCE, _VALUES_AT_ONCE // len(model.protocol))
    # Features of resampled volumes have a variant for each resample. Batches take them in turn, from a random one.
    variants = features.variants
    first = 0
    if len(variants) > 1:
        size = min(size, math.ceil(n / len(variants)))
        first = int(torch.randint(len(variants), (1,), generator=rng, device=rng.device))
    batches = []
    for index, start in enumerate(range(0, n, size), first):
        part = slice(start, start + size)
        signal = noisy_signals(model, features.noise, {name: x[part] for name, x in tissue.items()}, sigma[part], rng)
        batches.append(variants[index % len(variants)](signal, sigma_estimate[part]))
    x = torch.cat(batches)
    if not x.isfinite().all():
        raise InputError(f"The signal of {model.name} is not finite everywhere in its prior. Narrow the prior.")
    return tissue, x


def noisy_signals(
    model: Model, noise: Noise, tissue: Tissue, sigma: Tensor, rng: torch.Generator, stand_ins: bool = True
) -> Tensor:
    """[n, volumes] at the noise levels `sigma` [n]. `stand_ins` is as for `measured`."""
    signal = model.real_signal(tissue)
    if unexplained.KEY in tissue:
        signal = (signal + tissue[unexplained.KEY]).clamp_min(0)
    signal = _relaxed(model, signal, rng)
    if not model.has_departures:
        return noise.apply(signal, sigma[:, None], rng)
    return measured(signal, model.protocol, noise, sigma[:, None], tissue[departures.KEY + "any"], rng, stand_ins)


def _relaxed(model: Model, signal: Tensor, rng: torch.Generator) -> Tensor:
    """S exp(−(TE − min TE)/T2), with a log-uniform T2 for each voxel."""
    te = model.protocol.te
    if te is None or len(model.protocol.echoes) == 1:
        return signal
    u = torch.rand(len(signal), 1, generator=rng, device=rng.device)
    t2 = T2_RANGE[0] * torch.exp(u * math.log(T2_RANGE[1] / T2_RANGE[0]))
    return signal * torch.exp(-signal.new_tensor(te - te.min()) / t2)
