"""What the voxels of a region say together: their mean amplitudes, its error, and how much they differ.

Whatever bias is left in the amplitudes, and their noise, are measured on look-alikes: simulated voxels that are drawn
from the posteriors of the region's own, and get their noise levels.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.regions.forward import Forward
from sbi_dmri.regions.spread import Spread
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import Tissue

_SAMPLED, _LOOK_ALIKES, _AT_ONCE, _ODFS = 384, (256, 1024), 2048, 512
_EDGE = 0.002  # of the prior's cube; its probit is finite
# Errors that do not average out over voxels:
_SIGMA_ERROR = 0.02  # relative, of any σ
_BIAS_ERROR = 0.2  # of the bias that the look-alikes show
_COHERENCE = 0.3  # the share of the variance from aliasing that neighbours have in common
_TRUNCATION = 3e-5  # of S₀, in the simulator's harmonics
_DENOISING_ERRORS = {0: 0.0, 2: 0.05, 4: 0.5}  # relative, by degree, since MP-PCA shrinks weak anisotropy


@dataclass(frozen=True)
class Observation:
    """Tensors are over the statistics, in float64.

    Attributes:
        mean: of the voxels' amplitudes, less its bias.
        noise: the covariance of its error from noise, which is independent between scans.
        systematic: that of the errors which scans like this one share.
        bias, voxel_noise: the mean and covariance of one voxel's error, at the mean squared noise `level`.
    """

    voxels: int
    mean: Tensor
    noise: Tensor
    systematic: Tensor
    spread: Spread
    bias: Tensor
    voxel_noise: Tensor
    level: float


class Observer:
    """Observes regions of one scan, on the processor.

    Args:
        noise: as the voxels have it, which after denoising is not what the posterior was set up for.
        sharing: by how much noise that neighbours share raises the variance of a mean.
    """

    def __init__(self, voxels: Measurements, noise: Noise, sharing: float = 1, denoised: bool = False) -> None:
        self.voxels, self.noise, self.sharing, self.denoised = voxels, noise, sharing, denoised
        self.posterior, self.model = voxels.posterior, voxels.posterior.model
        self.amplitudes = Amplitudes(self.model, noise)
        self.forward = Forward(self.model, self.amplitudes)

    def inputs(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """The signal of some of the voxels, and σ with its relative error."""
        signal, sigma = self.voxels.inputs(rows)
        s0 = self.amplitudes.s0(signal := signal.cpu())[:, :1]
        if sigma is None:
            return signal, torch.cat([self._guessed_level * s0, torch.ones_like(s0)], 1)
        return signal, torch.cat([torch.maximum(sigma[:, :1].cpu(), 1e-4 * s0), sigma[:, 1:].cpu()], 1)

    def statistics(self, rows: np.ndarray) -> Tensor:
        parts = map(self.inputs, np.array_split(rows, len(rows) // _AT_ONCE + 1))
        return torch.cat([self.amplitudes(signal, sigma[:, :1]) for signal, sigma in parts])

    @torch.no_grad()
    def observe(self, rows: np.ndarray, seed: int) -> Observation:
        # Seeded by the data too, or the look-alikes' own error would be the same in every subject of a study.
        numbers = np.random.default_rng([seed, zlib.crc32(self.voxels.signal[self.voxels.rows[rows[:1]]].tobytes())])
        rng, n = torch.Generator().manual_seed(int(numbers.integers(2**32))), len(rows)
        signal, sigma = self.inputs(numbers.permutation(rows)[:_SAMPLED])
        measured, features = self.amplitudes(signal, sigma[:, :1]), self._features(signal, sigma)
        uniform = torch.rand(len(signal), 2, 2, self.posterior.network.coordinates, generator=rng)
        draws = {name: x.cpu() for name, x in self.posterior.tissues(features, uniform.to(features.device)).items()}

        copies = torch.arange(int(np.clip(max(n // 3, 8 * len(self.amplitudes)), *_LOOK_ALIKES))) % len(signal)
        tissue = self._oriented({name: x[2 * copies] for name, x in draws.items()}, measured[copies], rng)
        clean, exact = self.forward.simulator.signal(tissue), self.forward.of_tissue(tissue)
        levels = (sigma[:, :1] / self.amplitudes.s0(signal))[copies]
        pair, estimate = self.noisy_pair(clean, levels, sigma[copies, 1], rng)
        first, second = ((self.amplitudes(x, estimate[:, :1]) - exact).double() for x in pair)
        bias, voxel_noise = (first + second).mean(0) / 2, _covariance(torch.cat([first, second]))

        mean = self.statistics(rows).double().mean(0) - bias
        shift = (self.amplitudes(signal, 1.05 * sigma[:, :1]) - measured).double().mean(0) / 0.05
        shift *= np.hypot(_SIGMA_ERROR, float(sigma[:, 1].median()) / 2)
        denoising = self.denoised * mean * torch.tensor([_DENOISING_ERRORS[x] for x in self.amplitudes.degree])
        systematic = _COHERENCE * _covariance((self.amplitudes(clean) - exact).double()) + shift.outer(shift)
        systematic += _BIAS_ERROR**2 * bias.outer(bias) + torch.diag(denoising**2 + _TRUNCATION**2)
        noise = voxel_noise * min(self.sharing / n, 1) + _covariance((first + second) / 2) / len(copies)

        few = slice(_LOOK_ALIKES[0])
        again, estimated_again = self.noisy_pair(clean[few], levels[few], sigma[copies, 1], rng)
        twins = [
            self._estimates(self._features(*x)) for x in ((pair[0][few], estimate[few]), (again[0], estimated_again))
        ]
        apart = self._probit(draws).unflatten(0, (-1, 2)).diff(dim=1)[:, 0] / np.sqrt(2)
        fluid = self.amplitudes.is_fluid(measured)
        spread = Spread.of(self._estimates(features), (twins[0] - twins[1]) / np.sqrt(2), apart, fluid, self.forward)
        return Observation(n, mean, noise, systematic, spread, bias, voxel_noise, float(levels[:, 0].square().mean()))

    def _features(self, signal: Tensor, sigma: Tensor) -> Tensor:
        device = self.posterior.device
        return self.posterior.features(signal.to(device), None if self.voxels.sigma is None else sigma.to(device))

    def _estimates(self, features: Tensor) -> Tensor:
        """The posterior means, as points z."""
        points, weights = self.posterior.network.marginals(features).quadrature()
        means = {p.name: (weights[:, i] * p.from_unit(points[:, i])).sum(0) for i, p in enumerate(self.model.reported)}
        fixed = self.model.prior.from_unit(torch.full((len(features), len(self.model.prior.coordinates)), 0.5))
        return self._probit(fixed | {name: x.cpu() for name, x in means.items()})

    def _probit(self, tissue: Tissue) -> Tensor:
        return torch.special.ndtri(self.model.to_unit(tissue)[0].nan_to_num(0.5).clamp(_EDGE, 1 - _EDGE))

    def _oriented(self, tissue: Tissue, measured: Tensor, rng: torch.Generator) -> Tissue:
        """Where any ODF is allowed, each tissue gets the one of a bank that best gives its `measured` amplitudes."""
        if not self.model.has_any_odf:
            return tissue | self.model.orientation(tissue, rng)
        bank = odf.random_lobes(torch.zeros(_ODFS), rng)
        sh, distance = odf.coefficients(bank, 4), 1e-9 * torch.rand(len(measured), _ODFS, generator=rng)
        parallel = self.forward.of_tissue(tissue | {"odf_axis": torch.ones(len(measured), 1, 3) / np.sqrt(3)})
        for degree, part in ((2, sh[:, 1:6]), (4, sh[:, 6:])):
            seen, most = (x[:, self.amplitudes.degree == degree].norm(dim=1) for x in (measured, parallel))
            coherence = part.norm(dim=1) * np.sqrt(4 * np.pi / (2 * degree + 1))
            distance += ((seen[:, None] - most[:, None] * coherence) / degree**2) ** 2
        return tissue | {name: x[distance.argmin(1)] for name, x in bank.items()}

    def noisy_pair(
        self, clean: Tensor, levels: Tensor, errors: Tensor, rng: torch.Generator
    ) -> tuple[list[Tensor], Tensor]:
        """Two measurements with opposite noise, whose mean has little of it left; and σ as it would be estimated.

        `levels` is σ/S₀ of each echo time.
        """
        clean, sigma = clean * self.amplitudes.per_volume(levels[:, :1] / levels), levels[:, :1]
        raw, state = replace(self.noise, scatter=1), rng.get_state()
        pair = [raw.apply(sign * clean, sigma, rng.set_state(state)) for sign in (1, -1)]
        pair[1] = pair[1] if raw.magnitude_coils else -pair[1]
        if self.noise.scatter < 1:
            pair = [raw.expected(clean, sigma).lerp(x, self.noise.scatter) for x in pair]
        error = 0 if self.voxels.sigma is None else float(errors.median())
        return pair, self.noise.draw_estimate(sigma[:, 0], rng, error)

    @cached_property
    def _guessed_level(self) -> float:
        """Without σ: the most that σ/S₀ can be, from the shell whose mean differs least between successive voxels."""
        rows = np.arange(min(len(self.voxels), _AT_ONCE)) + max(len(self.voxels) - _AT_ONCE, 0) // 2
        means = self.amplitudes(self.voxels.inputs(rows)[0].cpu())[:, self.amplitudes.degree == 0]
        if len(means) < 5:
            return 1 / self.noise.snr_min
        volumes = torch.tensor([len(shell) for shell in self.model.protocol.shells])
        scatter = 1.05 * means.diff(dim=0).abs().median(0).values * volumes.sqrt()
        return float(scatter.min().clamp(1 / self.noise.snr_max, 1 / self.noise.snr_min))


def _covariance(x: Tensor) -> Tensor:
    return torch.atleast_2d(x.T.cov())
