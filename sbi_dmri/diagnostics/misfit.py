"""Can any tissue that the prior allows explain this voxel, at this noise level?

Two things are tested. The shells' means must be those of some tissue drawn from the voxel's posterior, and
what harmonics leave of each shell must scatter no more than noise does. Each statistic is divided by the
value that simulations at the voxel's SNR seldom exceed, and the score is the larger of the two ratios.
"""

from functools import cached_property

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

FALSE_ALARMS = 0.004  # for each of the two statistics
SNR_NODES = (3.0, 10.0, 30.0, 100.0, 300.0, 1000.0)
# Departures that are too small to matter, however many volumes make them significant.
MEAN_SLACK, SCATTER_SLACK = 0.004, 0.1  # of S₀; of the scatter
_ANISOTROPY = 1.2  # µm²/ms; axial less radial diffusivity of white matter
_SIMULATIONS, _SCATTER_SHELLS, _SCORED_AT_ONCE = 2000, 6, 100_000
_SEARCHES, _EXPLAINED = (1, 4, 12), 2.0  # draws in each round; the distance that ends a voxel's search


class MisfitTest:
    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.protocol = posterior, posterior.protocol
        protocol, shells = self.protocol, self.protocol.shells
        weights = np.column_stack([shell_fit(protocol, shell)[0] for shell in shells])
        aliasing = np.zeros(len(shells))
        aliased_alike = posterior.model.has_fascicles  # its draws have the voxel's axes
        for s, shell in enumerate(shells):
            if protocol.bvecs is not None and shell.bshape != 0 and not aliased_alike:
                axes, averaging = protocol.bvecs[shell.volumes], weights[shell.volumes, s]
                # How much of the variance over directions leaks into this mean, by degree.
                shares = {2: 0.4, 4: 0.08, 6: 0.02, 8: 0.005}
                aliasing[s] = sum(
                    x * averaging @ eval_legendre(n, (axes @ axes.T).clip(-1, 1)) @ averaging for n, x in shares.items()
                )
        echo = [protocol.echo_of(shell) for shell in shells]
        self._weights, self._aliasing = self.posterior.tensor(weights), self.posterior.tensor(np.maximum(aliasing, 0))
        self._echo = self.posterior.tensor(np.eye(len(protocol.echoes))[echo])  # [shells, echo times]
        self._n_b0 = self.posterior.tensor(np.array([len(reference) for reference in protocol.references]))
        # Weighted references whose directions do not balance make S₀ depend on the fibres' axis: var P₂ = 1/5.
        anisotropy = np.array([protocol.reference_anisotropy(reference) for reference in protocol.references])
        self._s0_aliasing = self.posterior.tensor((2 / 3 * _ANISOTROPY * anisotropy) ** 2 / 5 * (not aliased_alike))
        self._sources = [s for s in residual_sources(protocol, False) if s.clean and s.residuals.shape[1] >= 3]
        self._sources = self._sources[: len(protocol.echoes) + _SCATTER_SHELLS]
        self._known: dict[int, np.ndarray] = {}  # the thresholds at each of SNR_NODES

    @torch.no_grad()
    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """Each voxel's score, which is above 1 for a misfit, from its `statistics`."""
        if not len(statistics):
            return np.empty(0, np.float32)
        scores, parts = [], np.array_split(statistics, len(statistics) // _SCORED_AT_ONCE + 1)
        for part in parts:
            distance, scatter = (part[:, :2] / self._thresholds_at(part[:, 2])).T
            scores.append(np.nan_to_num(np.maximum(distance, scatter), nan=1e3).clip(0, 1e3).astype(np.float32))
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
        # The slack leaves pure noise well below its nominal level; three standard deviations is the least.
        return statistics.nan_to_num().quantile(1 - FALSE_ALARMS, 0).clamp_min(3).cpu().numpy()

    def statistics(self, chunk: Chunk) -> Tensor:
        """[n, 3]: the two statistics, in standard deviations, and the SNR."""
        signal, sigma, features, context = chunk.signal, chunk.sigma, chunk.features, chunk.context
        s0 = self.posterior.features.s0(signal)
        if sigma is None:
            # The noisiest that it might be, which leaves only gross misfit to be seen.
            sigma = torch.stack([s0[:, 0] / self.posterior.noise.snr_min, torch.zeros_like(s0[:, 0])], 1)
        spread = torch.maximum(sigma[:, :1], s0[:, :1] / self.posterior.noise.snr_max)
        means = linear(signal, self._weights.T) / (s0 @ self._echo.T)
        variances = (linear(signal.square(), self._weights.T) / (s0 @ self._echo.T) ** 2 - means**2).clamp_min(0)
        observed = torch.cat([means, variances, spread / s0, sigma[:, 1:]], 1)

        # Most voxels are explained by their medians; only the others need draws, and most of those need few.
        distance, model = torch.full_like(s0[:, 0], torch.inf), self.posterior.model
        if self.posterior.has_joint_density:
            fixed = {name: torch.full_like(distance, p.low) for name, p in model.prior.parameters.items()}
            unit = model.to_unit(fixed | chunk.medians)[0].nan_to_num(0.5).clamp(0, 1)
            distance = self._distance(model.from_unit(unit), observed).nan_to_num(torch.inf)
        for uniform in self._uniform.split(_SEARCHES):
            if len(rows := torch.nonzero(distance > _EXPLAINED)[:, 0]):
                numbers, given = uniform.expand(len(rows), -1, -1, -1), context.index_select(0, rows)
                draws = self.posterior.tissues(features[rows], numbers, given)
                distance[rows] = torch.minimum(distance[rows], self._distance(draws, observed[rows]))
        return torch.stack([distance, self._excess_scatter(signal, spread, sigma[:, 1:]), (s0 / spread)[:, 0]], 1)

    def _distance(self, tissue: Tissue, observed: Tensor) -> Tensor:
        """From the observed shell means to those of the nearest of each voxel's rows of `tissue`, [n].

        With the residuals r_s, expected means m_s and variances v_s of k shells, and an error in S₀ fitted out,

            χ² = Σ r²/v − (Σ rm/v)² / (Σ m²/v + n_b0/σ²),

        for each echo time. The least χ² becomes a normal deviate, ((χ²/k)^⅓ − 1 + 2/9k) √(9k/2) (Wilson–Hilferty).
        """
        n, shells = len(observed), len(self._echo)
        means, variances, levels, error = observed[:, None].split([shells, shells, len(self._n_b0), 1], 2)
        level = levels @ self._echo.T
        clean = self._shell_means(tissue).view(n, -1, shells).clamp_min(0)
        # The noise floor lifts a mean least if all directions are alike, and most if some have no signal at all.
        dark = (variances / (variances + clean**2 + 1e-12)).clamp_max(0.95)
        magnitude = self.posterior.noise.expected
        least = magnitude(clean, level)
        most = torch.lerp(magnitude(clean / (1 - dark), level), magnitude(0 * clean, level), dark)
        expected = (least + most) / 2 / magnitude(torch.ones_like(level), level)
        variance = level**2 * self._weights.square().sum(0) + MEAN_SLACK**2 + ((most - least) / 2) ** 2
        variance = variance + self._aliasing * clean * (1 - clean).abs() + (2 * error * (least - clean)) ** 2
        # All the shells of an echo time share the error of its S₀, which is fitted.
        residual = means - expected
        pull = (residual * expected / variance) @ self._echo
        stiffness = (expected**2 / variance) @ self._echo + self._n_b0 / (levels**2 + self._n_b0 * self._s0_aliasing)
        chi_squared = ((residual**2 / variance).sum(2) - (pull**2 / stiffness).sum(2)).amin(1).clamp_min(0)
        return ((chi_squared / shells) ** (1 / 3) - 1 + 2 / (9 * shells)) * np.sqrt(4.5 * shells)  # Wilson–Hilferty

    def _excess_scatter(self, signal: Tensor, sigma: Tensor, error: Tensor) -> Tensor:
        """That of the worst shell, over σ or over the other shells: σ may have been estimated from the bad one.

        The log of a ratio of variances with d and d′ degrees of freedom is divided by its standard deviation,
        √(2/d + 2/d′ + slack). Against σ, whose relative `error` is e, 4e² stands for 2/d′. The result is [n].
        """
        tested = self.posterior.tensor(np.array([source.b > 0 for source in self._sources]))
        if not tested.any():
            return torch.zeros_like(sigma[:, 0])
        sizes = [source.residuals.shape[1] for source in self._sources]
        means, *residuals = linear(signal, self._scatter_basis).div_(sigma).split([len(sizes), *sizes], 1)
        dof = self.posterior.tensor(np.array(sizes))
        scatter = torch.stack([torch.linalg.vector_norm(part, dim=1) for part in residuals], 1).square() / dof
        if (coils := self.posterior.noise.magnitude_coils) is not None:
            scatter /= self.posterior.tensor(magnitude_variance(means.cpu().numpy(), coils))
        scatter, slack = scatter.clamp_min(1e-3), (2 * SCATTER_SLACK) ** 2
        excess = scatter.log() / torch.sqrt(2 / dof + 4 * error**2 + slack)
        if len(dof) > 1:
            others = (((scatter @ dof)[:, None] - scatter * dof) / (dof.sum() - dof)).clamp_min(0.25)
            excess = torch.maximum(
                excess, (scatter / others).log() / torch.sqrt(2 / dof + 2 / (dof.sum() - dof) + slack)
            )
        worst, repeats, rest = (excess * tested).amax(1), dof * (1 - tested), dof * tested
        if not repeats.any():
            return worst
        # Directions in the wrong order spoil every shell alike, and only the b = 0 volumes still tell.
        ratio = (scatter @ rest / rest.sum()) / (scatter @ repeats / repeats.sum())
        return torch.maximum(worst, ratio.log() / torch.sqrt(2 / rest.sum() + 2 / repeats.sum() + slack))

    def _shell_means(self, tissue: dict[str, Tensor]) -> Tensor:
        model, rng = self.posterior.model, torch.Generator(self.posterior.device).manual_seed(0)
        if self._averaged is not None:
            means, references = self._averaged.signal(tissue).split(list(self._echo.shape), 1)
        else:
            if not model.has_fascicles:
                one = model.orientation({name: values[:1] for name, values in tissue.items()}, rng)
                tissue = tissue | {
                    name: x.expand(len(next(iter(tissue.values()))), *x.shape[1:]) for name, x in one.items()
                }
            signal = model.signal(tissue)
            means, references = signal @ self._weights, self.posterior.features.s0(signal)
        return means / (references @ self._echo.T)

    @cached_property
    def _scatter_basis(self) -> Tensor:
        """[rows, volumes]: a row for the mean of each source, and then those for its residuals."""
        picks = [source.volumes[:, None] == np.arange(len(self.protocol)) for source in self._sources]
        residuals = [source.residuals.T @ pick for source, pick in zip(self._sources, picks, strict=True)]
        return self.posterior.tensor(np.vstack([*(pick.mean(0) for pick in picks), *residuals]))

    @cached_property
    def _rounded(self) -> Model:
        return self.posterior.model.on(self.protocol.rounded())

    @cached_property
    def _averaged(self) -> Model | None:
        """The model on one direction average per shell, then per reference, which is much quicker to simulate."""
        model, protocol = self.posterior.model, self.protocol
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
