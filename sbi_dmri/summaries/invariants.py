"""Each shell's rotational invariants of degree 0, 2 and 4."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import Shell
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.summaries.base import Summary
from sbi_dmri.summaries.pooling import is_sparse, pooled_fits

DEGREES = (0, 2, 4)
_POWER_ITERATIONS = 3  # judgement; stored posteriors depend on it


class ShellInvariants(Summary):
    """The mean of each shell, and its signed amplitude at l = 2 and l = 4.

    Under any convolution model, the shells' coefficients of one degree are multiples of one vector:
    the ODF's. Projecting them on that common vector keeps the signs between shells, and keeps noise
    from adding a floor, as a plain norm would. Two more features give the shape of the common vectors:
    whether l = 2 is prolate or oblate, and whether l = 4 is aligned with it.

    Attributes:
        fits: for each shell, the [coefficients, volumes] that give its harmonics.
    """

    name = "invariants"

    def __init__(
        self, protocol: Protocol, free_water: float = FREE_WATER, kept: np.ndarray | None = None, pooled: bool = True
    ) -> None:
        """With `kept`, only those volumes are read, but the features are still those of every shell.

        Unless `pooled`, each shell is fitted alone, however sparse it is.
        """
        super().__init__(protocol, free_water)
        if kept is None and not (pooled and is_sparse(protocol)):
            self.fits = [shell_fit(protocol, shell) for shell in protocol.shells]
        else:
            kept = np.ones(len(protocol), bool) if kept is None else kept
            self.fits = pooled_fits(protocol, kept, free_water / FREE_WATER)

        rows = []
        # By degree, for each shell that has it: the sign expected of a prolate kernel, times its share of the volumes.
        weights: dict[int, list[float]] = {}
        for degree in DEGREES:
            for number, (shell, fit) in enumerate(zip(protocol.shells, self.fits, strict=True), 1):
                if degree == 0 or (shell.bshape != 0 and harmonics.n_coefficients(degree) <= len(fit)):
                    rows.append(fit[harmonics.of_degree(degree)])
                    sign = np.sign(shell.bshape) ** (degree // 2)
                    weights.setdefault(degree, []).append(sign * len(shell) / len(protocol))
                    self.names.append(f"l{degree}_shell{number}")
        self.names += [f"l{degree}_shape" for degree in weights if degree]
        self._fit = torch.tensor(np.concatenate(rows).T)
        self._weights = {degree: torch.tensor(shares) for degree, shares in weights.items()}

    def __call__(self, signal: Tensor) -> Tensor:
        """[voxels, names] from S/S₀ [voxels, volumes].

        With y_s [2l + 1] the harmonics of shell s and n_s its volumes, the common unit vector v is the leading
        eigenvector of Σ_s n_s y_s y_sᵀ, and the amplitudes are y_s·v.
        """
        sizes = [len(weights) * (2 * degree + 1) for degree, weights in self._weights.items()]
        mean, *blocks = (signal @ self._fit.to(signal)).split(sizes, 1)
        features = [mean]
        common = {}
        for degree, block in zip(DEGREES[1:], blocks, strict=False):
            block = block.unflatten(1, (-1, 2 * degree + 1))
            weights = self._weights[degree].to(signal)
            amplitude = weights
            for _ in range(_POWER_ITERATIONS):  # from a start that fixes the sign
                vector = torch.nn.functional.normalize((amplitude[..., None] * block).sum(1), dim=1)
                projection = (block * vector[:, None]).sum(2)
                amplitude = projection * weights.abs()
            features.append(projection)
            common[degree] = vector
        return torch.cat(features + shapes(common), 1)


def shapes(common: dict[int, Tensor]) -> list[Tensor]:
    """[n, 1] for each degree's unit vector [n, 2l + 1]: its overlap with the square of that of l = 2."""
    if not common:
        return []
    squared = (common[2][:, :, None] * common[2][:, None, :]).flatten(1)
    return [(squared @ _gaunt(degree).to(vector) * vector).sum(1, keepdim=True) for degree, vector in common.items()]


def shell_fit(protocol: Protocol, shell: Shell) -> np.ndarray:
    """[coefficients, volumes]. Degrees above 4 are fitted, though not kept, or they would leak into the others."""
    axes = np.eye(3)[[2] * len(shell)] if protocol.bvecs is None else protocol.bvecs[shell.volumes]
    order = 0 if shell.bshape == 0 else harmonics.supported_order(axes)
    fit = np.zeros((harmonics.n_coefficients(order), len(protocol)))
    fit[:, shell.volumes] = np.linalg.pinv(harmonics.basis(axes, order)) / np.sqrt(4 * np.pi)
    return fit


@cache
def _gaunt(degree: int) -> Tensor:
    """∫ Y₂ Y₂ Y_degree, as [25, 2·degree + 1], scaled to give 1 for an axially symmetric function."""
    points, weights = harmonics.quadrature()
    y = harmonics.basis(points, 4)
    second = y[:, harmonics.of_degree(2)]
    triple = np.einsum("p,pi,pj,pk->ijk", weights, second, second, y[:, harmonics.of_degree(degree)])
    return torch.tensor(triple.reshape(25, -1) / triple[2, 2, degree])
