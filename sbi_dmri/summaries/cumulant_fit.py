"""The least-squares fit of ln S = ln S₀ − B:D + ½ B:C:B (Westin et al. 2016; Coelho 2019, eq. 3.11)."""

from functools import cache
from itertools import permutations
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import LEAST_LINEAR
from sbi_dmri.errors import InputError

# D alone (6 components); with the fully symmetric part of C, which is MD²W/3 (21); with all of C (27).
Terms = Literal["tensor", "kurtosis", "covariance"]

SIGNAL_FLOOR = 1e-5  # of S₀; below free water's signal wherever the expansion holds; judgement
_LEAST_SINGULAR = 1e-3  # of the largest, with b scaled to at most 1; judgement


class CumulantFit:
    """One linear map of ln S, from the `volumes` of a protocol (by default all), each at its own b."""

    def __init__(self, protocol: Protocol, terms: Terms, volumes: np.ndarray | None = None) -> None:
        volumes = np.arange(len(protocol)) if volumes is None else volumes
        if not determines(protocol, terms, volumes):
            raise InputError(f"These volumes do not determine the {terms}. Add shells or directions.")
        basis = cumulant_basis(terms)
        design = _design(protocol.btensors[volumes] / 1000, basis)
        self._volumes = torch.tensor(volumes)
        self._basis = torch.tensor(basis)
        self._solve = torch.tensor(np.linalg.pinv(design)[1:].T)

    def __call__(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """From S/S₀ [voxels, volumes] to D [voxels, 3, 3] in µm²/ms and C [voxels, 3, 3, 3, 3] in µm⁴/ms²."""
        logarithm = signal.index_select(1, self._volumes.to(signal.device)).clamp_min(SIGNAL_FLOOR).log()
        d, c = (logarithm @ self._solve.to(signal) @ self._basis.to(signal)).split([9, 81], 1)
        return d.unflatten(1, (3, 3)), c.unflatten(1, (3, 3, 3, 3))


def determines(protocol: Protocol, terms: Terms, volumes: np.ndarray) -> bool:
    """Whether the fit is well posed without the help of jitter in b, which would only amplify noise."""
    b, shape = np.zeros((2, len(protocol)))
    for shell in protocol.shells:
        b[shell.volumes], shape[shell.volumes] = shell.bval, shell.bshape
    weighted = volumes[b[volumes] > 0]
    if not len(weighted) or (terms == "kurtosis" and (shape[weighted] < LEAST_LINEAR).any()):
        return False
    nominal = Protocol(b, protocol.bvecs, bshape=shape).btensors[volumes] / b[volumes].max()
    design = _design(nominal, cumulant_basis(terms))
    singular = np.linalg.svd(design, compute_uv=False)
    return len(singular) == design.shape[1] and bool(singular[-1] > _LEAST_SINGULAR * singular[0])


@cache
def symmetriser() -> np.ndarray:
    """The projection [81, 81] of a fourth-order tensor on its fully symmetric part."""
    return _average(4, list(permutations(range(4))))


def _design(btensors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    flat = btensors.reshape(-1, 9)
    squared = (flat[:, :, None] * flat[:, None]).reshape(-1, 81)
    return np.column_stack([np.ones(len(flat)), np.hstack([-flat, squared / 2]) @ basis.T])


@cache
def cumulant_basis(terms: Terms) -> np.ndarray:
    """Orthonormal rows [components, 9 + 81] that span the flattened D and C."""
    projection = np.zeros((90, 90))
    projection[:9, :9] = _average(2, [(0, 1), (1, 0)])
    if terms == "kurtosis":
        projection[9:, 9:] = symmetriser()
    elif terms == "covariance":
        keeping_pairs = [order for order in permutations(range(4)) if order[0] // 2 == order[1] // 2]
        projection[9:, 9:] = _average(4, keeping_pairs)
    values, vectors = np.linalg.eigh(projection)
    return vectors[:, values > 0.5].T


def _average(rank: int, orders: list[tuple[int, ...]]) -> np.ndarray:
    """The matrix that averages a flattened tensor over these orders of its indices."""
    index = np.arange(3**rank).reshape((3,) * rank)
    return np.mean([np.eye(3**rank)[index.transpose(order).ravel()] for order in orders], axis=0)
