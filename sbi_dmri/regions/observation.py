"""What the voxels of a region say together: their mean amplitudes, its error, and how much they differ.

Whatever bias is left in the amplitudes, and their noise, are measured by a parametric bootstrap. Its *look-alikes* are
simulated voxels that are drawn from the posteriors of the region's own, and get their noise levels.
"""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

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

# All are judgement.
_MOST_SAMPLED = 384  # of a region's voxels, for the look-alikes and the spread
_FEWEST_LOOK_ALIKES = 256
_MOST_LOOK_ALIKES = 1024
_VOXELS_PER_LOOK_ALIKE = 3
_LOOK_ALIKES_PER_STATISTIC = 8  # so that their covariance is well conditioned
_BANK_OF_ODFS = 512
_AT_ONCE = 2048  # voxels
_EDGE = 0.002  # of the prior's cube; its probit is finite
_LEAST_NOISE = 1e-4  # of S₀
_FEWEST_FOR_A_GUESS = 5  # voxels, to tell the noise from
_SIGMA_STEP = 0.05  # relative, of the finite difference by σ
# Errors that do not average out over voxels:
_SIGMA_ERROR = 0.02  # relative, of any σ
_BIAS_ERROR = 0.2  # of the bias that the look-alikes show
_SHARED_ALIASING = 0.3  # the share of the variance from aliasing that neighbours have in common
_TRUNCATION = 3e-5  # of S₀, in the simulator's harmonics
_DENOISING_ERRORS = {0: 0.0, 2: 0.05, 4: 0.5}  # relative, by degree, since MP-PCA shrinks weak anisotropy

_MEDIAN_DIFFERENCE_TO_DEVIATION = 1.05  # 1/(√2 · 0.6745), for the median of |x − x′| of two normal values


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


class NoisyPair(NamedTuple):
    """Two measurements [voxels, volumes] with antithetic noise, and σ with its error as they would be estimated."""

    first: Tensor
    second: Tensor
    sigma: Tensor


@dataclass(frozen=True)
class _Sample:
    """Some of a region's voxels. `draws` has two from the posterior of each, one after the other."""

    signal: Tensor
    sigma: Tensor
    amplitudes: Tensor
    features: Tensor
    draws: Tissue


@dataclass(frozen=True)
class _LookAlikes:
    """Each tensor is [look-alikes, ...].

    Attributes:
        clean, noisy: their signal, without noise and with it.
        exact: the amplitudes that `Forward` gives them.
        levels, sigma_errors: σ/S₀ of each echo time, and the relative error of σ.
    """

    clean: Tensor
    noisy: NoisyPair
    exact: Tensor
    levels: Tensor
    sigma_errors: Tensor


class Observer:
    """Observes regions of one scan. It takes and gives tensors on the CPU, wherever the network is.

    Args:
        noise: as the voxels have it, which after denoising is not what the posterior was set up for.
        sharing: by how much noise that neighbours share raises the variance of a mean.
    """

    def __init__(self, voxels: Measurements, noise: Noise, sharing: float = 1, denoised: bool = False) -> None:
        self.voxels = voxels
        self.noise = noise
        self.sharing = sharing
        self.denoised = denoised
        self.posterior = voxels.posterior
        self.model = voxels.posterior.model
        self.amplitudes = Amplitudes(self.model, noise)
        self.forward = Forward(self.model, self.amplitudes)

    def inputs(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """The signal of some of the voxels, and σ with its relative error, [voxels, 2]."""
        signal, sigma = self.voxels.inputs(rows)
        signal = signal.cpu()
        s0 = self.amplitudes.s0(signal)[:, :1]
        if sigma is None:
            return signal, torch.cat([self._guessed_level * s0, torch.ones_like(s0)], 1)
        sigma = sigma.cpu()
        return signal, torch.cat([torch.maximum(sigma[:, :1], _LEAST_NOISE * s0), sigma[:, 1:]], 1)

    def statistics(self, rows: np.ndarray) -> Tensor:
        """The amplitudes of some of the voxels."""
        parts = map(self.inputs, np.array_split(rows, len(rows) // _AT_ONCE + 1))
        return torch.cat([self.amplitudes(signal, sigma[:, :1]) for signal, sigma in parts])

    @torch.no_grad()
    def observe(self, rows: np.ndarray, seed: int) -> Observation:
        # Seeded by the data too, or the look-alikes' own error would be the same in every subject of a study.
        first_voxel = self.voxels.signal[self.voxels.rows[rows[:1]]]
        numpy_rng = np.random.default_rng([seed, zlib.crc32(first_voxel.tobytes())])
        rng = torch.Generator().manual_seed(int(numpy_rng.integers(2**32)))
        sample = self._sample(numpy_rng.permutation(rows)[:_MOST_SAMPLED], rng)
        look_alikes = self._look_alikes(sample, len(rows), rng)

        noisy = look_alikes.noisy
        first_errors = (self.amplitudes(noisy.first, noisy.sigma[:, :1]) - look_alikes.exact).double()
        second_errors = (self.amplitudes(noisy.second, noisy.sigma[:, :1]) - look_alikes.exact).double()
        pair_errors = (first_errors + second_errors) / 2  # little is left in these but the bias
        bias = pair_errors.mean(0)
        voxel_noise = _covariance(torch.cat([first_errors, second_errors]))
        mean = self.statistics(rows).double().mean(0) - bias
        return Observation(
            voxels=len(rows),
            mean=mean,
            noise=voxel_noise * min(self.sharing / len(rows), 1) + _covariance(pair_errors) / len(pair_errors),
            systematic=self._systematic(sample, look_alikes, mean, bias),
            spread=self._spread(sample, look_alikes, rng),
            bias=bias,
            voxel_noise=voxel_noise,
            level=float(look_alikes.levels[:, 0].square().mean()),
        )

    def noisy_pair(self, clean: Tensor, levels: Tensor, sigma_errors: Tensor, rng: torch.Generator) -> NoisyPair:
        """`levels` is σ/S₀ of each echo time, and `sigma_errors` are examples of σ's relative error."""
        clean = clean * self.amplitudes.per_volume(levels[:, :1] / levels)
        sigma = levels[:, :1]
        raw = replace(self.noise, scatter=1)
        # The same noise n twice: |−S + n| is |S − n|.
        state = rng.get_state()
        first = raw.apply(clean, sigma, rng)
        second = raw.apply(-clean, sigma, rng.set_state(state))
        if not raw.magnitude_coils:
            second = -second
        if self.noise.scatter < 1:
            expected = raw.expected(clean, sigma)
            first = expected.lerp(first, self.noise.scatter)
            second = expected.lerp(second, self.noise.scatter)
        sigma_error = 0 if self.voxels.sigma is None else float(sigma_errors.median())
        return NoisyPair(first, second, self.noise.draw_estimate(sigma[:, 0], rng, sigma_error))

    def _sample(self, rows: np.ndarray, rng: torch.Generator) -> _Sample:
        signal, sigma = self.inputs(rows)
        features = self._features(signal, sigma)
        uniform = torch.rand(len(signal), 2, 2, self.posterior.network.coordinates, generator=rng)
        draws = {name: x.cpu() for name, x in self.posterior.tissues(features, uniform.to(features.device)).items()}
        return _Sample(signal, sigma, self.amplitudes(signal, sigma[:, :1]), features, draws)

    def _look_alikes(self, sample: _Sample, voxels: int, rng: torch.Generator) -> _LookAlikes:
        """For a region of so many `voxels`. Each has the first draw of one voxel of the `sample`."""
        wanted = max(voxels // _VOXELS_PER_LOOK_ALIKE, _LOOK_ALIKES_PER_STATISTIC * len(self.amplitudes))
        count = int(np.clip(wanted, _FEWEST_LOOK_ALIKES, _MOST_LOOK_ALIKES))
        originals = torch.arange(count) % len(sample.signal)
        tissue = {name: x[2 * originals] for name, x in sample.draws.items()}
        tissue = self._oriented(tissue, sample.amplitudes[originals], rng)
        clean = self.forward.simulator.signal(tissue)
        levels = (sample.sigma[:, :1] / self.amplitudes.s0(sample.signal))[originals]
        sigma_errors = sample.sigma[originals, 1]
        noisy = self.noisy_pair(clean, levels, sigma_errors, rng)
        return _LookAlikes(clean, noisy, self.forward.of_tissue(tissue), levels, sigma_errors)

    def _systematic(self, sample: _Sample, look_alikes: _LookAlikes, mean: Tensor, bias: Tensor) -> Tensor:
        """The covariance from aliasing by too few directions, a wrong σ, a wrong bias, denoising and truncation."""
        aliasing = _covariance((self.amplitudes(look_alikes.clean) - look_alikes.exact).double())
        with_larger_sigma = self.amplitudes(sample.signal, (1 + _SIGMA_STEP) * sample.sigma[:, :1])
        slope_by_sigma = (with_larger_sigma - sample.amplitudes).double().mean(0) / _SIGMA_STEP
        # Half of the error in a voxel's σ is taken to be common to the region.
        from_sigma = slope_by_sigma * np.hypot(_SIGMA_ERROR, float(sample.sigma[:, 1].median()) / 2)
        denoising_errors = torch.tensor([_DENOISING_ERRORS[degree] for degree in self.amplitudes.degree])
        from_denoising = mean * denoising_errors if self.denoised else torch.zeros_like(mean)
        covariance = _SHARED_ALIASING * aliasing + from_sigma.outer(from_sigma)
        covariance += _BIAS_ERROR**2 * bias.outer(bias) + torch.diag(from_denoising**2 + _TRUNCATION**2)
        return covariance

    def _spread(self, sample: _Sample, look_alikes: _LookAlikes, rng: torch.Generator) -> Spread:
        """What noise does to an estimate is seen by measuring some look-alikes a second time."""
        few = slice(_FEWEST_LOOK_ALIKES)
        once = look_alikes.noisy
        again = self.noisy_pair(look_alikes.clean[few], look_alikes.levels[few], look_alikes.sigma_errors, rng)
        first_estimates = self._estimates(self._features(once.first[few], once.sigma[few]))
        second_estimates = self._estimates(self._features(again.first, again.sigma))
        errors = (first_estimates - second_estimates) / np.sqrt(2)
        draws = self._probit(sample.draws)
        ridges = (draws[1::2] - draws[::2]) / np.sqrt(2)
        fluid = self.amplitudes.is_fluid(sample.amplitudes)
        return Spread.of(self._estimates(sample.features), errors, ridges, fluid, self.forward)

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
        bank = odf.random_lobes(torch.zeros(_BANK_OF_ODFS), rng)
        harmonics = odf.coefficients(bank, 4)
        distance = 1e-9 * torch.rand(len(measured), _BANK_OF_ODFS, generator=rng)  # breaks ties
        parallel = self.forward.of_tissue(tissue | {"odf_axis": torch.ones(len(measured), 1, 3) / np.sqrt(3)})
        for degree, of_degree in ((2, harmonics[:, 1:6]), (4, harmonics[:, 6:])):
            columns = self.amplitudes.degree == degree
            anisotropy = measured[:, columns].norm(dim=1)
            if_parallel = parallel[:, columns].norm(dim=1)
            coherence = of_degree.norm(dim=1) * np.sqrt(4 * np.pi / (2 * degree + 1))
            distance += ((anisotropy[:, None] - if_parallel[:, None] * coherence) / degree**2) ** 2
        return tissue | {name: x[distance.argmin(1)] for name, x in bank.items()}

    @cached_property
    def _guessed_level(self) -> float:
        """Without σ: the most that σ/S₀ can be, from the shell whose mean differs least between successive voxels."""
        middle = np.arange(min(len(self.voxels), _AT_ONCE)) + max(len(self.voxels) - _AT_ONCE, 0) // 2
        means = self.amplitudes(self.voxels.inputs(middle)[0].cpu())[:, self.amplitudes.degree == 0]
        if len(means) < _FEWEST_FOR_A_GUESS:
            return 1 / self.noise.snr_min
        volumes = torch.tensor([len(shell) for shell in self.model.protocol.shells])
        scatter = _MEDIAN_DIFFERENCE_TO_DEVIATION * means.diff(dim=0).abs().median(0).values * volumes.sqrt()
        return float(scatter.min().clamp(1 / self.noise.snr_max, 1 / self.noise.snr_min))


def _covariance(x: Tensor) -> Tensor:
    return torch.atleast_2d(x.T.cov())
