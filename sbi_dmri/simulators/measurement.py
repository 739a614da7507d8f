"""How a real measurement departs from independent noise at a steady gain. Every model is trained with these."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.simulators.noise import Noise

# Of each departure: the chance that a voxel with any has this one, and its size. All judgement.
_GAIN_CHANCE = 0.35
_LARGEST_GAIN_ERROR = 0.015  # the standard deviation of the shells' gains
_RESAMPLING_CHANCE = 0.15
_MOST_SMOOTHING = 1.4  # the floor's σ over the one that the scan's scatter shows
_DENOISING_CHANCE = 0.15
_NOISE_LEFT = (0.1, 0.6)  # the range of the share that is left of the noise about each shell's mean
_WEAKEST_KEPT = (1.0, 30.0)  # the range of a whole voxel's anisotropy, in σ², of which MP-PCA keeps half
_STAND_IN_CHANCE = 0.05
_MOST_STAND_INS = 0.15  # of the volumes
_LARGE_SHELL = 12  # volumes; a smaller one gets no stand-ins


def measured(
    signal: Tensor,
    protocol: Protocol,
    noise: Noise,
    sigma: Tensor,
    departs: Tensor,
    rng: torch.Generator,
    stand_ins: bool = True,
) -> Tensor:
    """A noisy copy of `signal` [n, volumes]. `sigma` is [n, 1], and `departs` [n] is 1 where departures may occur."""
    members = shell_members(protocol).to(signal)
    chances, sizes = torch.rand(2, 4, len(signal), 1, generator=rng, device=signal.device)
    gain_size, smoothing_size, denoising_size, stand_in_size = sizes
    thresholds = chances.new_tensor([_GAIN_CHANCE, _RESAMPLING_CHANCE, _DENOISING_CHANCE, _STAND_IN_CHANCE])
    has_gain, is_resampled, is_denoised, has_stand_ins = (chances < thresholds[:, None, None]) & (departs[:, None] > 0)

    errors = torch.randn(len(signal), len(members), generator=rng, device=signal.device)
    signal = signal * (1 + (has_gain * _LARGEST_GAIN_ERROR * gain_size * errors) @ members)
    noisy = noise.apply(signal, sigma, rng)
    if protocol.bvecs is None:  # an average has been through all the rest before it was taken
        return noisy
    if len(rows := torch.nonzero(is_resampled)[:, 0]):
        factor = 1 + (_MOST_SMOOTHING - 1) * smoothing_size[rows]
        noisy[rows] = _smoothed(signal[rows], noise, sigma[rows], factor, rng)
    if len(rows := torch.nonzero(is_denoised)[:, 0]):
        least, most = _NOISE_LEFT
        left = least + (most - least) * denoising_size[rows]
        noisy[rows] = _denoised(noisy[rows], noise.expected(signal[rows], sigma[rows]), sigma[rows], left, members, rng)
    rows = torch.nonzero(has_stand_ins)[:, 0]
    if stand_ins and len(rows):
        noisy[rows] = _with_stand_ins(noisy[rows], _MOST_STAND_INS * stand_in_size[rows], members, rng)
    return noisy


def _smoothed(signal: Tensor, noise: Noise, sigma: Tensor, factor: Tensor, rng: torch.Generator) -> Tensor:
    """The floor is that of kσ, and the scatter that of σ: S = E[S | kσ] + (S(kσ) − E[S | kσ])/k."""
    return torch.lerp(noise.expected(signal, sigma * factor), noise.apply(signal, sigma * factor, rng), 1 / factor)


def _denoised(
    noisy: Tensor, expected: Tensor, sigma: Tensor, left: Tensor, members: Tensor, rng: torch.Generator
) -> Tensor:
    """Each shell keeps its noisy mean. Of an anisotropy a, MP-PCA keeps |a|²/(|a|² + cσ²), and of noise `left`.

    The noise that lies along a is kept as a is, since no method can tell the two apart.
    """
    anisotropy, error = (x - _shell_means(x, members) for x in (expected, noisy - expected))
    power = anisotropy.square().sum(1, keepdim=True)
    u = torch.rand(len(noisy), 1, generator=rng, device=noisy.device)
    weakest = _WEAKEST_KEPT[0] * (_WEAKEST_KEPT[1] / _WEAKEST_KEPT[0]) ** u
    kept = power / (power + weakest * sigma**2)
    along = anisotropy * (anisotropy * error).sum(1, keepdim=True) / power.clamp_min(1e-20)
    return _shell_means(noisy, members) + kept * (anisotropy + along) + left * (error - along)


def _with_stand_ins(noisy: Tensor, share: Tensor, members: Tensor, rng: torch.Generator) -> Tensor:
    """A `share` of each large shell is replaced by the mean of the rest, which is cruder than any real stand-in."""
    in_large_shell = members.sum(1) @ members >= _LARGE_SHELL
    kept = torch.rand(noisy.shape, generator=rng, device=noisy.device) >= share * in_large_shell
    means = ((noisy * kept) @ members.T) / (kept.to(noisy) @ members.T).clamp_min(1)
    return torch.where(kept, noisy, means @ members)


def _shell_means(signal: Tensor, members: Tensor) -> Tensor:
    """In each volume's place. References are left as they are."""
    means = (signal @ members.T / members.sum(1)) @ members
    return torch.where(members.sum(0) > 0, means, signal)


@lru_cache(maxsize=64)
def shell_members(protocol: Protocol) -> Tensor:
    """[shells, volumes]."""
    members = np.zeros((len(protocol.shells), len(protocol)), np.float32)
    for row, shell in zip(members, protocol.shells, strict=True):
        row[shell.volumes] = 1
    return torch.from_numpy(members)
