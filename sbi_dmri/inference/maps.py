"""Posterior statistics and joint draws for many voxels, a chunk at a time."""

import numpy as np
import torch

from sbi_dmri._threads import in_chunks
from sbi_dmri.flows.fascicles import FasciclePosterior
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.fascicles import Statistics, describe_fascicles
from sbi_dmri.inference.marginals import STATISTICS, describe

CHUNK = 8192  # voxels, or draws; small enough for the processor's cache


def extract_features(
    posterior: Posterior, signal: np.ndarray, sigma: np.ndarray | None, rows: np.ndarray, chunk: int = CHUNK
) -> np.ndarray:
    """[rows, features] for some `rows` of `signal` and `sigma`, which are as `Features` takes them."""
    found = np.empty((len(rows), posterior.features.size), np.float32)

    def work(part: slice) -> None:
        level = None if sigma is None else posterior.tensor(sigma[rows[part]])
        found[part] = posterior.features(posterior.tensor(signal[rows[part]]), level).cpu().numpy()

    in_chunks(work, len(rows), chunk, posterior.device)
    return found


def statistics(
    posterior: Posterior, features: np.ndarray, chunk: int = CHUNK
) -> tuple[dict[str, dict[str, np.ndarray]], dict[str, np.ndarray]]:
    """[voxels] under each parameter and statistic; and [voxels, ...] under the name of any further map."""
    found = {p: {s: np.empty(len(features), np.float32) for s in STATISTICS} for p in posterior.parameters}

    def work(part: slice) -> dict[str, np.ndarray]:
        described, further = _describe(posterior, posterior.tensor(features[part]))
        for parameter, own in described.items():
            for name, values in own.items():
                found[parameter][name][part] = values.cpu().numpy()
        return {name: values.cpu().numpy() for name, values in further.items()}

    extras = in_chunks(work, len(features), chunk, posterior.device) or [{}]
    return found, {name: np.concatenate([part[name] for part in extras]) for name in extras[0]}


def _describe(posterior: Posterior, features: torch.Tensor) -> tuple[Statistics, dict[str, torch.Tensor]]:
    if isinstance(posterior, FasciclePosterior):
        return describe_fascicles(posterior, features)
    mixture, priors = posterior.network.marginals(features), posterior.network.log_prior
    return {p.name: describe(mixture.select(i), p, priors[i]) for i, p in enumerate(posterior.model.reported)}, {}


def joint_draws(
    posterior: Posterior, features: np.ndarray, draws: int, seed: int, chunk: int = CHUNK
) -> dict[str, np.ndarray]:
    """[voxels, draws] under each parameter. One stream is read voxel by voxel, so chunks do not matter."""
    rng = np.random.default_rng(seed)
    found = {name: np.empty((len(features), draws), np.float32) for name in posterior.parameters}
    voxels = max(1, chunk // draws)
    for start in range(0, len(features), voxels):
        part = features[start : start + voxels]
        uniform = rng.random((len(part), draws, 2, posterior.network.coordinates), np.float32)
        for name, values in posterior.sample(posterior.tensor(part), posterior.tensor(uniform)).items():
            found[name][start : start + voxels] = values.cpu().numpy()
    return found
