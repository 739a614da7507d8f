"""Rotational invariants of a voxel that noise does not bias, so that they can be averaged over a region.

With y_s the harmonics of degree l of shell s, as shares of S₀, and x = Σ_s w_s y_s their mean over the shells,

    t_s = y_s                       for l = 0,
    t_s = y_s·x / √(|x|² + A²)      for l = 2 and 4.

In anisotropic tissue t_s is the shell's amplitude. Below the amplitude A it is quadratic in the signal, so that the
part which noise adds is a known constant, and can be subtracted. Neither w nor A depends on the noise: the amplitudes
of two scans with the same shells mean the same.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.regions.floor import without_floor
from sbi_dmri.scan.fluid import MOSTLY_FLUID, attenuation_limit
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.odf import legendre_quadrature
from sbi_dmri.summaries.features import Features
from sbi_dmri.summaries.invariants import DEGREES, ShellInvariants

# All are judgement.
_SOFTENING = 0.04  # A, of S₀: twice the noise in x at SNR 15 with 60 directions, and a third of white matter's l = 2
_NEARLY_SPHERICAL = 0.1  # a b-tensor shape up to which a shell shows no anisotropy
_SAME_ECHO_TIME = 2  # ms
_BEST_FLUID_DECAY = 3  # b times the diffusivity of free water, of the shell that shows fluid best


@dataclass(frozen=True)
class _Degree:
    """Of the `shells` that have it: `fit` [shells · (2l + 1), volumes], and the `weights` w.

    Noise of unit variance in each echo time gives one component of y_s·x the mean `overlap` [shells, echo times].
    """

    order: int
    shells: Tensor
    fit: Tensor
    weights: Tensor
    overlap: Tensor


class Amplitudes:
    """The statistics t on one protocol.

    Attributes:
        degree, shell: of each statistic.
        echo: each shell's echo time, as an index.
    """

    def __init__(self, model: Model, noise: Noise) -> None:
        protocol = self.protocol = model.protocol
        self.noise = noise
        summary = ShellInvariants(protocol, model.free_water)
        self._features = Features(summary, noise)
        self._references = torch.tensor([len(volumes) for volumes in protocol.references], dtype=torch.float32)
        self._degrees = _degrees(model, summary)
        self._fluid_shell = _fluid_shell(model)
        self._free_water = model.free_water
        self.degree = np.concatenate([[degree.order] * len(degree.shells) for degree in self._degrees])
        self.shell = np.concatenate([degree.shells for degree in self._degrees])
        self.echo = [protocol.echo_of(shell) for shell in protocol.shells]

    def __len__(self) -> int:
        return len(self.degree)

    def under(self, noise: Noise) -> "Amplitudes":
        """The same statistics, for a signal with another noise."""
        other = copy.copy(self)
        other.noise = noise
        return other

    def is_fluid(self, amplitudes: Tensor, share: float = MOSTLY_FLUID) -> Tensor:
        """Whether the signal of [..., statistics] falls faster than with that `share` of free water's diffusivity."""
        if self._fluid_shell is None:
            return torch.zeros(amplitudes.shape[:-1], dtype=torch.bool)
        b = self.protocol.shells[self._fluid_shell].b
        return amplitudes[..., self._fluid_shell] < attenuation_limit(b, share * self._free_water)

    def s0(self, signal: Tensor) -> Tensor:
        """[voxels, echo times]."""
        return self._features.s0(signal)

    def per_volume(self, of_echoes: Tensor) -> Tensor:
        return self._features.per_volume(of_echoes)

    def __call__(self, signal: Tensor, sigma: Tensor | None = None) -> Tensor:
        """[voxels, statistics] from `signal` [voxels, volumes] and σ [voxels, 1]; without σ it has no noise.

        A noisy S₀ of variance v is inverted as S₀/(S₀² + v), whose mean is the true inverse to second order.
        """
        if sigma is not None:
            signal = without_floor(signal, sigma, self.noise)
        s0 = self.s0(signal)
        variance = torch.zeros_like(s0) if sigma is None else (self.noise.scatter * sigma / s0).square().clamp_max(1)
        shares = signal / self.per_volume(s0 * (1 + variance / self._references))
        blocks = [(degree.fit @ shares.T).unflatten(0, (len(degree.shells), -1)) for degree in self._degrees]
        return self._combined(blocks, variance.T).T

    def of_harmonics(self, by_degree: Sequence[Tensor]) -> Tensor:
        """[voxels, statistics] from the y_s of every shell, [shells, components, voxels] for each of `DEGREES`."""
        return self._combined([y[degree.shells] for y, degree in zip(by_degree, self._degrees, strict=False)], None).T

    def _combined(self, blocks: Sequence[Tensor], variance: Tensor | None) -> Tensor:
        """Noise adds its `overlap` times the divergence of x/√(|x|² + A²) to t, by Stein's lemma."""
        statistics = [blocks[0][:, 0]]
        for y, degree in zip(blocks[1:], self._degrees[1:], strict=True):
            x = torch.tensordot(degree.weights, y, 1)
            products = (y * x).sum(1)
            power = x.square().sum(0)
            softening = torch.tensor(_SOFTENING**2)
            if variance is not None:
                overlap = degree.overlap @ variance
                softening = (softening - 2 * degree.order * (degree.weights @ overlap)).clamp_min(softening / 2)
                products = products - overlap * (2 * degree.order + 1 - power / (power + softening))
            statistics.append(products * (power + softening).rsqrt())
        return torch.cat(statistics)


def _degrees(model: Model, summary: ShellInvariants) -> list[_Degree]:
    """Those of `DEGREES` that any shell has the directions and the shape for."""
    protocol = model.protocol
    in_echo = np.array([np.isin(np.arange(len(protocol)), volumes) for volumes in protocol.echoes]).T
    typical = _typical_moments(model)
    degrees = []
    for index, order in enumerate(DEGREES):
        end = harmonics.n_coefficients(order)
        shells = [s for s, fit in enumerate(summary.fits) if end <= len(fit)]
        if order:
            shells = [s for s in shells if abs(protocol.shells[s].bshape) > _NEARLY_SPHERICAL]
        if not shells:
            continue
        fit = np.array([summary.fits[s][end - (2 * order + 1) : end] for s in shells])
        weights = np.array([len(protocol.shells[s]) * typical[s, index] for s in shells])
        weights /= np.abs(weights).sum()
        overlap = (fit * np.tensordot(weights, fit, 1)).mean(1) @ in_echo
        tables = (torch.tensor(table, dtype=torch.float32) for table in (np.concatenate(fit), weights, overlap))
        degrees.append(_Degree(order, torch.tensor(shells), *tables))
    return degrees


def _fluid_shell(model: Model) -> int | None:
    """The shell that best shows fluid. It must have the references' echo time."""
    protocol = model.protocol
    first = protocol.references[0][0]
    decays = {
        index: shell.b * model.free_water
        for index, shell in enumerate(protocol.shells)
        if not model.needs_te or abs((shell.te or 0) - np.asarray(protocol.te)[first]) < _SAME_ECHO_TIME
    }
    return min(decays, key=lambda index: abs(np.log(decays[index] / _BEST_FLUID_DECAY)), default=None)


def _typical_moments(model: Model) -> np.ndarray:
    """K_l [shells, degrees] of ordinary white matter, by which the shells are weighted.

    It is a stick of 2 µm²/ms, and as much of a zeppelin of 1.5 along and 0.5 across.
    """
    xi, weights = (table.numpy() for table in legendre_quadrature(16, DEGREES[-1]))
    b, shape = np.array([[shell.b * b_scale(model), shell.bshape] for shell in model.protocol.shells]).T[..., None]
    along = b * (shape * xi**2 + (1 - shape) / 3)
    return (np.exp(-2 * along) + np.exp(-0.5 * b - along)) @ weights
