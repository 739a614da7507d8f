"""Features from subsets of the volumes, so that one network serves every resample of a comparison."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.simulators import unexplained
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.summaries.catalogue import summary_named
from sbi_dmri.summaries.features import Features


class ResampledFeatures(Features):
    """`kept` is [resamples, volumes]. Each variant reads its own volumes alone, and says which it is."""

    def __init__(self, model: Model, noise: Noise, kept: np.ndarray) -> None:
        # The hand-derived summaries cannot do without some of their volumes.
        kind = summary_named(model.summary if model.has_fascicles else "invariants")
        self._members = [Features(kind(model.protocol, model.free_water, kept=row), noise) for row in kept]  # type: ignore[call-arg]
        super().__init__(self._members[0].summary, noise)
        self.kept = kept
        self.size += len(kept)
        # A model is judged above all where it fails, so its network must stay near the best fit there.
        self.misfits = 0.0 if model.has_fascicles else unexplained.SHARE

    @property
    def variants(self) -> list[Callable[[Tensor, Tensor | None], Tensor]]:
        return [partial(self._variant, index) for index in range(len(self.kept))]

    def _variant(self, index: int, signal: Tensor, sigma: Tensor | None) -> Tensor:
        label = signal.new_zeros(len(signal), len(self.kept))
        label[:, index] = 1
        return torch.cat([self._members[index](signal, sigma), label], 1)
