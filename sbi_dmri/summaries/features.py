"""From a measured signal to a posterior's input. Simulated and real voxels both pass through here."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import SIGMA_ERROR_MAX, Noise
from sbi_dmri.summaries.base import Summary


class Features:
    """The summary of the signal divided by its own noisy b = 0, ln σ/S₀ of each echo time, and σ's error.

    At high b the signal sits on the noise floor, so an error of a few percent in σ is one in the signal.
    """

    misfits = 0.0  # the share of a training's voxels that no tissue explains

    def __init__(self, summary: Summary, noise: Noise) -> None:
        self.summary, self.noise = summary, noise
        protocol = summary.protocol
        references = protocol.references
        averaging, echo = np.zeros((len(protocol), len(references))), np.zeros(len(protocol), int)
        for index, (volumes, reference) in enumerate(zip(protocol.echoes, references, strict=True)):
            averaging[reference, index], echo[volumes] = 1 / len(reference), index
        self._averaging, self._echo = torch.tensor(averaging), torch.tensor(echo)
        self.size = len(summary.names) + noise.known * (len(references) + 1)

    @property
    def variants(self) -> "Sequence[Callable[[Tensor, Tensor | None], Tensor]]":
        """The functions that training takes turns with."""
        return [self]

    def s0(self, signal: Tensor) -> Tensor:
        """The mean b = 0 signal, [voxels, echo times]."""
        s0 = signal @ self._averaging.to(signal)
        return torch.maximum(s0, 1e-3 * s0.abs().amax(1, keepdim=True)).clamp_min(1e-30)

    def per_volume(self, s0: Tensor) -> Tensor:
        """`s0` in a shape that broadcasts against the signal."""
        return s0 if s0.shape[1] == 1 else s0[:, self._echo.to(s0.device)]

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
        # Cleaner data than any seen in training are treated as the cleanest seen, which errs on the safe side.
        level = (sigma[:, :1] / s0).clamp(1 / self.noise.snr_max, 10)
        return torch.cat([summary, level.log(), sigma[:, 1:].clamp_max(SIGMA_ERROR_MAX)], 1)
