"""Can any tissue that the prior allows explain this voxel, at this noise level?

Two things are tested. The shells' means must be those of some tissue drawn from the voxel's posterior, and
what harmonics leave of each shell must scatter no more than noise does. Each statistic is divided by the
value that simulations at the voxel's SNR seldom exceed, and the score is the larger of the two ratios.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import eval_legendre
from torch import Tensor

from sbi_dmri._runtime.kernels import linear
from sbi_dmri.acquisition.protocol import TIMINGS, Protocol
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.description import describe_all
from sbi_dmri.inference.maps import Chunk
from sbi_dmri.scan.noise import residual_sources
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.magnitude import magnitude_variance
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.invariants import shell_fit
from sbi_dmri.training.simulation import Stream, generator, noisy_signals

FALSE_ALARMS = 0.004  # share of sound voxels, for each of the two statistics; judgement
SNR_NODES = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)  # at which thresholds are simulated; judgement
_SIMULATIONS = 2000  # at each node, of which 8 lie beyond the threshold
_LEAST_THRESHOLD = 3  # standard deviations; judgement: the slack leaves pure noise well below its nominal level
_HIGHEST_SCORE = 1e3  # also that of a voxel whose statistics are not finite; judgement
_SCORED_AT_ONCE = 100_000  # voxels; judgement, to bound the memory

# Departures that are too small to matter, however many volumes make them significant.
MEAN_SLACK = 0.004  # share of S₀; judgement
SCATTER_SLACK = 0.1  # share of the scatter's standard deviation; judgement

# The test of the means. All are judgement.
_ANISOTROPY = 1.2  # µm²/ms; axial less radial diffusivity of white matter
_VARIANCE_BY_DEGREE = {2: 0.4, 4: 0.08, 6: 0.02, 8: 0.005}  # over directions, in units of m(1 − m) for a shell mean m
_MOST_DARK = 0.95  # share of a shell's directions that may have no signal at all
_SEARCHES = (1, 4, 12)  # draws in each round of the search for a tissue that explains a voxel
_EXPLAINED = 2.0  # standard deviations; the distance that ends a voxel's search

# The test of the scatter. All are judgement.
_SCATTER_SHELLS = 6  # the most that are tested
_FEWEST_RESIDUALS = 3  # degrees of freedom of a shell that is tested
_LEAST_POOLED_VARIANCE = 0.25  # of the other shells, in units of σ²


class MisfitTest:
    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self._means = _MeansTest(posterior)
        self._scatter = _ScatterTest(posterior)
        self._known: dict[int, np.ndarray] = {}  # the thresholds at each of SNR_NODES

    def statistics(self, chunk: Chunk) -> Tensor:
        """[n, 3]: the two statistics, in standard deviations, and the SNR."""
        noise = self.posterior.noise
        s0 = self.posterior.features.s0(chunk.signal)
        if chunk.sigma is None:
            sigma = (
                s0[:, :1] / noise.snr_min
            )  # the noisiest that it might be, which leaves only gross misfit to be seen
            error = torch.zeros_like(sigma)
        else:
            sigma, error = chunk.sigma.split(1, 1)
        sigma = torch.maximum(sigma, s0[:, :1] / noise.snr_max)
        distance = self._means.statistic(chunk, s0, sigma, error)
        scatter = self._scatter.statistic(chunk.signal, sigma, error)
        return torch.stack([distance, scatter, (s0 / sigma)[:, 0]], 1)

    @torch.no_grad()
    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """Each voxel's score, which is above 1 for a misfit, from its `statistics`."""
        if not len(statistics):
            return np.empty(0, np.float32)
        scores = []
        for part in np.array_split(statistics, len(statistics) // _SCORED_AT_ONCE + 1):
            distance, scatter = (part[:, :2] / self._thresholds_at(part[:, 2])).T
            score = np.nan_to_num(np.maximum(distance, scatter), nan=_HIGHEST_SCORE)
            scores.append(score.clip(0, _HIGHEST_SCORE).astype(np.float32))
        return np.concatenate(scores)

    def _thresholds_at(self, snr: np.ndarray) -> np.ndarray:
        """[n, 2], linear in ln SNR between fixed nodes, so that no voxel's score depends on the others."""
        position = np.interp(np.log(snr), np.log(SNR_NODES), np.arange(len(SNR_NODES)))
        nodes = range(int(position.min()), int(np.ceil(position.max())) + 1)
        self._known |= {node: self._simulated_thresholds(node) for node in nodes if node not in self._known}
        known = np.array([self._known[node] for node in nodes])
        return np.column_stack([np.interp(position, nodes, column) for column in known.T])

    def _simulated_thresholds(self, node: int) -> np.ndarray:
        posterior, noise = self.posterior, self.posterior.noise
        rng = generator(0, Stream.MISFIT, node, posterior.device)
        snr = noise.nearest_snr(SNR_NODES[node])
        sigma = torch.full((_SIMULATIONS,), 1 / snr, device=posterior.device)
        tissue = posterior.model.draw(_SIMULATIONS, rng)
        # Training's crude stand-ins are outliers themselves, and would set the threshold for scatter.
        signal = noisy_signals(self._rounded, noise, tissue, sigma, rng, stand_ins=False)
        sigma_estimate = noise.draw_estimate(sigma, rng)
        features = posterior.features(signal, sigma_estimate)
        context = posterior.context(features)
        described = describe_all(posterior, features, context)[0] if posterior.has_joint_density else {}
        medians = {name: x["median"] for name, x in described.items()}
        statistics = self.statistics(Chunk(signal, sigma_estimate, features, context, medians))[:, :2]
        return statistics.nan_to_num().quantile(1 - FALSE_ALARMS, 0).clamp_min(_LEAST_THRESHOLD).cpu().numpy()

    @cached_property
    def _rounded(self) -> Model:
        return self.posterior.model.on(self.posterior.protocol.rounded())


class _Observed(NamedTuple):
    """What the test of the means reads of n voxels. Signals and σ are shares of S₀."""

    means: Tensor  # [n, 1, shells]
    variances: Tensor  # over each shell's directions, [n, 1, shells]
    levels: Tensor  # σ, [n, 1, echo times]
    error: Tensor  # the relative error of σ, [n, 1, 1]


class _MeansTest:
    """Are the shells' means those of some tissue from the voxel's posterior?"""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        protocol = posterior.protocol
        weights = np.column_stack([shell_fit(protocol, shell)[0] for shell in protocol.shells])
        echoes = [protocol.echo_of(shell) for shell in protocol.shells]
        self._weights = posterior.tensor(weights)  # [volumes, shells]
        self._echo = posterior.tensor(np.eye(len(protocol.echoes))[echoes])  # [shells, echo times]
        self._n_b0 = posterior.tensor(np.array([len(reference) for reference in protocol.references]))
        self._aliasing = posterior.tensor(_aliasing_of_means(protocol, weights))
        self._s0_aliasing = posterior.tensor(_aliasing_of_s0(protocol))
        if posterior.model.has_fascicles:  # its draws have the voxel's axes, and so are aliased just as the voxel is
            self._aliasing.zero_()
            self._s0_aliasing.zero_()

    def statistic(self, chunk: Chunk, s0: Tensor, sigma: Tensor, error: Tensor) -> Tensor:
        """The `_distance` to the nearest tissue that is found, [n]."""
        model = self.posterior.model
        s0_of_shells = s0 @ self._echo.T
        means = linear(chunk.signal, self._weights.T) / s0_of_shells
        variances = (linear(chunk.signal.square(), self._weights.T) / s0_of_shells**2 - means**2).clamp_min(0)
        observed = _Observed(means[:, None], variances[:, None], (sigma / s0)[:, None], error[:, None])

        # Most voxels are explained by their medians; only the others need draws, and most of those need few.
        distance = torch.full_like(s0[:, 0], torch.inf)
        if self.posterior.has_joint_density:
            fixed = {name: torch.full_like(distance, p.low) for name, p in model.prior.parameters.items()}
            unit = model.to_unit(fixed | chunk.medians)[0].nan_to_num(0.5).clamp(0, 1)
            distance = self._distance(model.from_unit(unit), observed).nan_to_num(torch.inf)
        for uniform in self._uniform.split(_SEARCHES):
            rows = torch.nonzero(distance > _EXPLAINED)[:, 0]
            if not len(rows):
                break
            context = chunk.context.index_select(0, rows)
            draws = self.posterior.tissues(chunk.features[rows], uniform.expand(len(rows), -1, -1, -1), context)
            unexplained = _Observed(*(x.index_select(0, rows) for x in observed))
            distance[rows] = torch.minimum(distance[rows], self._distance(draws, unexplained))
        return distance

    def _distance(self, tissue: Tissue, observed: _Observed) -> Tensor:
        """From the observed shell means to those of the nearest of each voxel's rows of `tissue`, [n].

        With the residuals r_s, expected means m_s and variances v_s of k shells, and an error in S₀ fitted out,

            χ² = Σ r²/v − (Σ rm/v)² / (Σ m²/v + n_b0/σ²),

        for each echo time. The least χ² becomes a normal deviate, ((χ²/k)^⅓ − 1 + 2/9k) √(9k/2) (Wilson–Hilferty).
        """
        shells = len(self._echo)
        level = observed.levels @ self._echo.T
        clean = self._shell_means(tissue).view(len(level), -1, shells).clamp_min(0)

        # The noise floor lifts a mean least if all directions are alike, and most if some have no signal at all.
        dark = (observed.variances / (observed.variances + clean**2 + 1e-12)).clamp_max(_MOST_DARK)
        magnitude = self.posterior.noise.expected
        least = magnitude(clean, level)
        most = torch.lerp(magnitude(clean / (1 - dark), level), magnitude(0 * clean, level), dark)
        expected = (least + most) / 2 / magnitude(torch.ones_like(level), level)

        variance = (
            level**2 * self._weights.square().sum(0)  # noise
            + MEAN_SLACK**2
            + ((most - least) / 2) ** 2  # how far the floor lifts the mean
            + self._aliasing * clean * (1 - clean).abs()
            + (2 * observed.error * (least - clean)) ** 2  # the floor grows as σ², and σ is an estimate
        )

        # All the shells of an echo time share the error of its S₀, which is fitted.
        residual = observed.means - expected
        s0_precision = self._n_b0 / (observed.levels**2 + self._n_b0 * self._s0_aliasing)
        score = (residual * expected / variance) @ self._echo
        information = (expected**2 / variance) @ self._echo + s0_precision
        chi_squared = ((residual**2 / variance).sum(2) - (score**2 / information).sum(2)).amin(1).clamp_min(0)
        return ((chi_squared / shells) ** (1 / 3) - 1 + 2 / (9 * shells)) * np.sqrt(4.5 * shells)

    def _shell_means(self, tissue: Tissue) -> Tensor:
        """Without noise and as shares of S₀, [rows, shells]."""
        if self._averaged is not None:
            means, references = self._averaged.signal(tissue).split(list(self._echo.shape), 1)
        else:
            signal = self.posterior.model.signal(self._oriented(tissue))
            means = signal @ self._weights
            references = self.posterior.features.s0(signal)
        return means / (references @ self._echo.T)

    def _oriented(self, tissue: Tissue) -> Tissue:
        """Draws of fascicles have their axes. Others all get the same orientation, which a shell's mean ignores."""
        model = self.posterior.model
        if model.has_fascicles:
            return tissue
        first = {name: values[:1] for name, values in tissue.items()}
        orientation = model.orientation(first, torch.Generator(self.posterior.device).manual_seed(0))
        n = len(next(iter(tissue.values())))
        return tissue | {name: x.expand(n, *x.shape[1:]) for name, x in orientation.items()}

    @cached_property
    def _averaged(self) -> Model | None:
        """The model on one direction average per shell, then per reference, which is much quicker to simulate."""
        model, protocol = self.posterior.model, self.posterior.protocol
        by_kernel = type(model).signal is Model.signal or is_built_in(type(model))
        if not by_kernel or "odf_axis" not in model.draw(1, torch.Generator()):
            return None
        groups = [shell.volumes for shell in protocol.shells] + protocol.references
        tables = {name: getattr(protocol, name) for name in ("bvals", "bshape", *TIMINGS)}
        means = {k: None if v is None else [v[g].mean() for g in groups] for k, v in tables.items()}
        averaged = Protocol(**means, is_b0=[protocol.is_b0[g[0]] for g in groups])  # type: ignore[arg-type]
        return model.on(averaged)

    @cached_property
    def _uniform(self) -> Tensor:
        """The same for every voxel, [draws, 2, coordinates]; the first draw is the middle one."""
        size = self.posterior.network.coordinates
        points = torch.quasirandom.SobolEngine(2 * size).draw(sum(_SEARCHES) + 1)[1:]
        return points.view(-1, 2, size).to(self.posterior.device)


def _aliasing_of_means(protocol: Protocol, weights: np.ndarray) -> np.ndarray:
    """How much of the variance over directions leaks into each shell's mean, [shells].

    For the averaging `weights` w and directions g, it is Σ_l variance_l Σ_ij w_i w_j P_l(g_i·g_j).
    """
    aliasing = np.zeros(len(protocol.shells))
    for index, shell in enumerate(protocol.shells):
        if protocol.bvecs is None or shell.bshape == 0:
            continue
        directions = protocol.bvecs[shell.volumes]
        cosines = (directions @ directions.T).clip(-1, 1)
        w = weights[shell.volumes, index]
        aliasing[index] = sum(x * w @ eval_legendre(degree, cosines) @ w for degree, x in _VARIANCE_BY_DEGREE.items())
    return np.maximum(aliasing, 0)


def _aliasing_of_s0(protocol: Protocol) -> np.ndarray:
    """The relative variance of each echo time's S₀ over the fibres' axis, in which var P₂ = 1/5.

    It arises where the references are weighted, and their directions do not balance.
    """
    anisotropy = np.array([protocol.reference_anisotropy(reference) for reference in protocol.references])
    return (2 / 3 * _ANISOTROPY * anisotropy) ** 2 / 5


class _ScatterTest:
    """Does what harmonics leave of each shell scatter no more than noise does?"""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        protocol = posterior.protocol
        sources = residual_sources(protocol, False)
        sources = [source for source in sources if source.clean and source.residuals.shape[1] >= _FEWEST_RESIDUALS]
        self._sources = sources[: len(protocol.echoes) + _SCATTER_SHELLS]

    def statistic(self, signal: Tensor, sigma: Tensor, error: Tensor) -> Tensor:
        """The worst shell's excess, over σ or over the other shells: σ may have been estimated from the bad one.

        `sigma` and its relative `error` are [n, 1], and the result is [n].
        """
        if not any(source.b > 0 for source in self._sources):
            return torch.zeros_like(sigma[:, 0])
        is_shell = self.posterior.tensor(np.array([source.b > 0 for source in self._sources]))
        variances, dof = self._variances(signal, sigma)
        excess = _log_ratio_score(variances, 2 / dof + 4 * error**2)
        if len(dof) > 1:
            others_dof = dof.sum() - dof
            others = (((variances @ dof)[:, None] - variances * dof) / others_dof).clamp_min(_LEAST_POOLED_VARIANCE)
            excess = torch.maximum(excess, _log_ratio_score(variances / others, 2 / dof + 2 / others_dof))
        worst = (excess * is_shell).amax(1)

        # Directions in the wrong order spoil every shell alike, and only the b = 0 volumes still tell.
        shell_dof = dof * is_shell
        b0_dof = dof - shell_dof
        if not b0_dof.any():
            return worst
        ratio = (variances @ shell_dof / shell_dof.sum()) / (variances @ b0_dof / b0_dof.sum())
        return torch.maximum(worst, _log_ratio_score(ratio, 2 / shell_dof.sum() + 2 / b0_dof.sum()))

    def _variances(self, signal: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Each source's residual variance as a multiple of that of noise, [n, sources], and its degrees of freedom."""
        sizes = [source.residuals.shape[1] for source in self._sources]
        means, *residuals = linear(signal, self._basis).div_(sigma).split([len(sizes), *sizes], 1)
        dof = self.posterior.tensor(np.array(sizes))
        variances = torch.stack([torch.linalg.vector_norm(part, dim=1) for part in residuals], 1).square() / dof
        coils = self.posterior.noise.magnitude_coils
        if coils is not None:
            variances /= self.posterior.tensor(magnitude_variance(means.cpu().numpy(), coils))
        return variances.clamp_min(1e-3), dof

    @cached_property
    def _basis(self) -> Tensor:
        """[rows, volumes]: a row for the mean of each source, and then those for its residuals."""
        volumes = np.arange(len(self.posterior.protocol))
        picks = [source.volumes[:, None] == volumes for source in self._sources]
        residuals = [source.residuals.T @ pick for source, pick in zip(self._sources, picks, strict=True)]
        return self.posterior.tensor(np.vstack([*(pick.mean(0) for pick in picks), *residuals]))


def _log_ratio_score(ratio: Tensor, sampling_variance: Tensor) -> Tensor:
    """The log of a `ratio` of variances, in standard deviations that include the slack.

    The log of a variance with d degrees of freedom has the variance 2/d, and that of a σ² whose σ has the relative
    error e has 4e². `sampling_variance` is the sum for both sides of the ratio.
    """
    return ratio.log() / torch.sqrt(sampling_variance + (2 * SCATTER_SLACK) ** 2)
