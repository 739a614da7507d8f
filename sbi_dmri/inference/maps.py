"""Posterior statistics and joint draws for many voxels, a chunk at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.defaults import STATISTICS
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.description import describe_all
from sbi_dmri.scan.signal import Signal
from sbi_dmri.simulators.prior import Tissue

CHUNK = 8192  # voxels, or draws; judgement: small enough for the processor's cache
MAP_CHUNK = 16384  # voxels; judgement: with fewer, the threads wait for Python's lock between the many small operations
_DRAWS_AT_ONCE = 2**23  # of each parameter, over all voxels; judgement, to bound the memory


@dataclass(frozen=True)
class Chunk:
    """Some voxels on their way through a posterior, with the `medians` of its marginals."""

    signal: Tensor
    sigma: Tensor | None
    features: Tensor
    context: Tensor
    medians: Tissue


class Measurements:
    """Some `rows` of a signal and its σ, which are as `Features` takes them.

    Features are computed again whenever they are needed, which saves much memory; only those of fascicles,
    which are slow, are kept.
    """

    def __init__(
        self, posterior: Posterior, signal: Signal | np.ndarray, sigma: np.ndarray | None, rows: np.ndarray
    ) -> None:
        self.posterior = posterior
        self.signal = signal
        self.sigma = sigma
        self.rows = rows
        room = len(signal) if posterior.has_slow_features else 0
        self._kept = np.empty((room, posterior.features.size), np.float32)
        self._is_kept = np.zeros(len(signal), bool)

    def __len__(self) -> int:
        return len(self.rows)

    def inputs(self, part: slice | np.ndarray) -> tuple[Tensor, Tensor | None]:
        rows = self.rows[part]
        sigma = None if self.sigma is None else self.posterior.tensor(self.sigma[rows])
        return self.posterior.tensor(self.signal[rows]), sigma

    def features(self, part: slice | np.ndarray, inputs: tuple[Tensor, Tensor | None] | None = None) -> Tensor:
        rows = self.rows[part]
        if self._is_kept[rows].all():
            return self.posterior.tensor(self._kept[rows])
        features = self.posterior.features(*(inputs or self.inputs(part)))
        if self.posterior.has_slow_features:
            self._kept[rows] = features.cpu().numpy()
            self._is_kept[rows] = True
        return features

    def sample(self, part: np.ndarray, uniform: Tensor) -> Tissue:
        """As `Posterior.sample`."""
        return self.posterior.sample(self.features(part), uniform)

    @torch.no_grad()
    def log_density(self, row: np.ndarray, unit: Tensor) -> Tensor:
        """One voxel's joint density at the points `unit` [n, coordinates] of the prior's cube."""
        network = self.posterior.network
        return network.joint.log_prob(unit, network.joint_context(self.features(row)).expand(len(unit), -1))


@dataclass(frozen=True)
class Maps:
    """[voxels, ...] arrays: under each parameter and statistic, and under the name of any further map."""

    statistics: dict[str, dict[str, np.ndarray]]
    extras: dict[str, np.ndarray]
    checks: np.ndarray
    finite: np.ndarray

    def keep(self, rows: np.ndarray) -> "Maps":
        """Only those `rows`. To save memory, the maps of this object are replaced too, one at a time."""
        for table in (*self.statistics.values(), self.extras):
            for name in table:
                table[name] = table[name][rows]
        return Maps(self.statistics, self.extras, self.checks[rows], self.finite[rows])


def posterior_maps(voxels: Measurements, check: Callable[[Chunk], Tensor], chunk: int = MAP_CHUNK) -> Maps:
    """All maps in one pass. `check` gives further columns for a chunk, while that is still in the cache."""
    posterior = voxels.posterior
    finite = np.empty(len(voxels), bool)
    statistics = {p: {s: np.empty(len(voxels), np.float32) for s in STATISTICS} for p in posterior.parameters}

    def work(part: slice) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        inputs = voxels.inputs(part)
        features = voxels.features(part, inputs)
        finite[part] = features.sum(1).isfinite().cpu().numpy()
        if not finite[part].all():
            features = features.nan_to_num(0, 0, 0)
        context = posterior.context(features)
        described, further = describe_all(posterior, features, context)
        for parameter, by_statistic in described.items():
            for name, values in by_statistic.items():
                statistics[parameter][name][part] = values.cpu().numpy()
        checks = check(Chunk(*inputs, features, context, {name: x["median"] for name, x in described.items()}))
        return checks.cpu().numpy(), {name: values.cpu().numpy() for name, values in further.items()}

    checks, extras = zip(*in_chunks(work, len(voxels), chunk, posterior.device), strict=True)
    joined = {name: np.concatenate([part[name] for part in extras]) for name in extras[0]}
    return Maps(statistics, joined, np.concatenate(checks), finite)


def draws_in_blocks(voxels: Measurements, rows: np.ndarray, draws: int, seed: int) -> Iterator[dict[str, np.ndarray]]:
    """Joint draws of some of the `voxels`, as [some of the draws, rows] under each parameter, in bounded memory."""
    at_once = max(1, min(_DRAWS_AT_ONCE // len(rows), CHUNK))
    for first in range(0, draws, at_once):
        yield _block(voxels, rows, min(at_once, draws - first), (seed, first))


def _block(voxels: Measurements, rows: np.ndarray, draws: int, seed: tuple[int, int]) -> dict[str, np.ndarray]:
    posterior = voxels.posterior
    samples = {name: np.empty((draws, len(rows)), np.float32) for name in posterior.parameters}

    def work(part: slice) -> None:
        chosen = rows[part]
        rng = np.random.default_rng([*seed, part.start])
        # Laid out as the flow reads them.
        uniform = posterior.tensor(rng.random((2, posterior.network.coordinates, len(chosen), draws), np.float32))
        for name, values in voxels.sample(chosen, uniform.permute(2, 3, 0, 1)).items():
            samples[name][:, part] = values.cpu().numpy().T

    in_chunks(work, len(rows), CHUNK // draws, posterior.device)
    return samples


@torch.no_grad()
def joint_draws(voxels: Measurements, rows: np.ndarray, draws: int, seed: int) -> dict[str, np.ndarray]:
    """[rows, draws] under each parameter."""
    blocks = list(draws_in_blocks(voxels, rows, draws, seed))
    return {name: np.concatenate([block.pop(name) for block in blocks]).T for name in voxels.posterior.parameters}
