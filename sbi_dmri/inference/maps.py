"""Posterior statistics and joint draws for many voxels, a chunk at a time."""

import numpy as np
import torch

from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.marginals import STATISTICS, describe

CHUNK = 8192  # voxels, or draws; small enough for the processor's cache
_SNR_MARGIN = 0.8  # a voxel this far below the training range still resembles noisy draws from its edge


def too_noisy(posterior: Posterior, s0: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return s0 < _SNR_MARGIN * posterior.noise.snr_min * sigma


@torch.no_grad()
def extract_features(
    posterior: Posterior, signal: np.ndarray, sigma: np.ndarray | None, rows: np.ndarray, chunk: int = CHUNK
) -> np.ndarray:
    """[rows, features] for some `rows` of `signal` [voxels, volumes] and `sigma` [voxels, 2], as `Features` takes them."""
    found = np.empty((len(rows), posterior.features.size), np.float32)
    for start in range(0, len(rows), chunk):
        part = rows[start : start + chunk]
        level = None if sigma is None else _tensor(sigma[part], posterior)
        found[start : start + chunk] = posterior.features(_tensor(signal[part], posterior), level).cpu().numpy()
    return found


@torch.no_grad()
def statistics(posterior: Posterior, features: np.ndarray, chunk: int = CHUNK) -> dict[str, dict[str, np.ndarray]]:
    """[voxels] under each parameter and statistic."""
    found = {p: {s: np.empty(len(features), np.float32) for s in STATISTICS} for p in posterior.parameters}
    for start in range(0, len(features), chunk):
        part = slice(start, start + chunk)
        every = posterior.network.marginals(_tensor(features[part], posterior))
        for i, parameter in enumerate(posterior.model.reported):
            mixture = Mixture(every.log_weight[:, i], every.centre[:, i], every.width[:, i])
            for name, values in describe(mixture, parameter, posterior.network.log_prior[i]).items():
                found[parameter.name][name][part] = values.cpu().numpy()
    return found


def joint_draws(
    posterior: Posterior, features: np.ndarray, draws: int, seed: int, chunk: int = CHUNK
) -> dict[str, np.ndarray]:
    """[voxels, draws] under each parameter. One stream is read voxel by voxel, so chunks do not matter."""
    rng = np.random.default_rng(seed)
    found = {name: np.empty((len(features), draws), np.float32) for name in posterior.parameters}
    voxels = max(1, chunk // draws)
    for start in range(0, len(features), voxels):
        part = features[start : start + voxels]
        uniform = rng.random((len(part), draws, 2, len(posterior.model.coordinates)), np.float32)
        for name, values in posterior.sample(_tensor(part, posterior), _tensor(uniform, posterior)).items():
            found[name][start : start + voxels] = values.cpu().numpy()
    return found


def _tensor(values: np.ndarray, posterior: Posterior) -> torch.Tensor:
    return torch.as_tensor(values, dtype=torch.float32, device=posterior.device)
