"""From a measured signal to a posterior's input. Simulated and real voxels both pass through here."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import SIGMA_ERROR_MAX, Noise
from sbi_dmri.summaries.base import Summary

_HIGHEST_LEVEL = 10  # σ/S₀, which is held there in voxels without signal; judgement
_DARKEST_ECHO = 1e-3  # of the brightest echo time's S₀, so that no signal is divided by zero; judgement


class Features:
    """The summary of the signal divided by its own noisy b = 0, ln σ/S₀ of each echo time, and σ's error.

    At high b the signal sits on the noise floor, so an error of a few percent in σ is one in the signal.
    """

    misfits = 0.0  # the share of a training's voxels that no tissue explains

    def __init__(self, summary: Summary, noise: Noise) -> None:
        self.summary = summary
        self.noise = noise
        protocol = summary.protocol
        references = protocol.references
        averaging = np.zeros((len(protocol), len(references)))
        echo_of = np.zeros(len(protocol), int)
        for echo, (volumes, reference) in enumerate(zip(protocol.echoes, references, strict=True)):
            averaging[reference, echo] = 1 / len(reference)
            echo_of[volumes] = echo
        self._averaging = torch.tensor(averaging)
        self._echo_of = torch.tensor(echo_of)
        self.size = len(summary.names) + (len(references) + 1 if noise.known else 0)

    @property
    def variants(self) -> "Sequence[Callable[[Tensor, Tensor | None], Tensor]]":
        """The functions that training takes turns with."""
        return [self]

    def s0(self, signal: Tensor) -> Tensor:
        """The mean b = 0 signal, [voxels, echo times]."""
        s0 = signal @ self._averaging.to(signal)
        return torch.maximum(s0, _DARKEST_ECHO * s0.abs().amax(1, keepdim=True)).clamp_min(1e-30)

    def per_volume(self, s0: Tensor) -> Tensor:
        """`s0` in a shape that broadcasts against the signal."""
        return s0 if s0.shape[1] == 1 else s0[:, self._echo_of.to(s0.device)]

    def noise_level(self, sigma: Tensor, s0: Tensor) -> tuple[Tensor, Tensor]:
        """σ/S₀ [voxels, echo times] and σ's relative error [voxels, 1], within the range of the training.

        Cleaner data than any seen in training are treated as the cleanest seen, which errs on the safe side.
        """
        level = (sigma[:, :1] / s0).clamp(1 / self.noise.snr_max, _HIGHEST_LEVEL)
        return level, sigma[:, 1:].clamp_max(SIGMA_ERROR_MAX)

    def invariants(self, signal: Tensor) -> Tensor:
        """The summary alone, [voxels, summary.names]."""
        return self.summary(signal / self.per_volume(self.s0(signal)))

    def on(self, model: Model) -> "Features":
        """The same features of the model's protocol."""
        return Features(type(self.summary)(model.protocol, model.free_water), self.noise)

    def __call__(self, signal: Tensor, sigma: Tensor | None) -> Tensor:
        """[voxels, size] from `signal` [voxels, volumes] and `sigma` [voxels, 2].

        `sigma` holds σ in the signal's units, and its relative standard error.
        """
        s0 = self.s0(signal)
        summary = self.summary(signal / self.per_volume(s0))
        if sigma is None or not self.noise.known:
            return summary
        level, error = self.noise_level(sigma, s0)
        return torch.cat([summary, level.log(), error], 1)
