"""The diffusion tensor of a `dti` result."""

from collections.abc import Mapping

import numpy as np

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.inference.maps import CHUNK, Measurements
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.models.dti import Dti, eigenvalues
from sbi_dmri.summaries.tensor_frame import TensorFrame

_RANK_TOLERANCE = 0.01  # share of the b-tensors' largest singular value; judgement


def has_tensor(model: Model) -> bool:
    """Whether it is `dti`, with directions enough for a tensor's six components."""
    if not isinstance(model, Dti):
        return False
    btensors = model.protocol.btensors.reshape(-1, 9)
    return bool(np.linalg.matrix_rank(btensors, _RANK_TOLERANCE * np.linalg.norm(btensors, 2)) == 6)


def mean_tensors(voxels: Measurements, statistics: Mapping[str, Mapping[str, np.ndarray]]) -> np.ndarray:
    """D = R diag(λ) Rᵀ in the b-vectors' frame, [voxels, 3, 3].

    The λ have the posterior means of FA, planarity and MD, and R is from a weighted linear fit. Posterior means are
    not those of any one tensor, so λ₁ is only close to that of AD.
    """
    posterior = voxels.posterior
    model, features = posterior.model, posterior.features
    frame = TensorFrame(model.protocol, np.ones(len(model.protocol), bool), b_scale(model), by_shell=True)
    fixed = {p.name: np.full(len(voxels), p.low) for p in model.prior.parameters.values() if p.is_fixed}
    means = fixed | {name: by_statistic["mean"] for name, by_statistic in statistics.items()}

    def work(part: slice) -> np.ndarray:
        tissue = {name: posterior.tensor(values[part]) for name, values in means.items()}
        values = eigenvalues(tissue)
        values = values * (tissue["md"] / values.mean(1))[:, None]
        signal = voxels.inputs(part)[0]
        vectors = frame(signal / features.per_volume(features.s0(signal)))
        return ((vectors * values[:, None]) @ vectors.mT).cpu().numpy()

    return np.concatenate(in_chunks(work, len(voxels), CHUNK, posterior.device))
