"""What `fit` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.defaults import STATISTICS
from sbi_dmri.diagnostics.degeneracy import Solution, solutions
from sbi_dmri.diagnostics.generalization import predictions
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, recorded, sentences
from sbi_dmri.flows.fascicles import NO_JOINT_DENSITY
from sbi_dmri.inference.maps import CHUNK, Maps, Measurements, joint_draws
from sbi_dmri.inference.prediction import Predictor
from sbi_dmri.inference.tensors import has_tensor, mean_tensors
from sbi_dmri.posteriors.handle import TrainedPosterior
from sbi_dmri.regions.averages import as_labels, grouped, region_table
from sbi_dmri.regions.check import shared_check
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import FEWEST_VOXELS, Region, observer_of, region_posteriors
from sbi_dmri.results.regions import Regions
from sbi_dmri.scan.grids import as_mask
from sbi_dmri.scan.placement import Placement, Voxel
from sbi_dmri.scan.scan import Scan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOLUTION_DRAWS, _POOLED_VOXELS = 4000, 32


class Result:
    """Posterior maps. Each has the signal's spatial shape, 0 outside the mask, and NaN where not fitted.

    Attributes:
        status: 0 outside the mask, 1 fitted, 2 not finite, 3 no signal, 4 SNR too low, 5 no σ, 6 too many outliers.
        posterior: the one that was used.
        warnings: reasons to doubt the maps. Read them.
        findings: those and the notes, each with a `code`, `severity`, `message` and `figures`.
        record: the settings and checks that go into run.json.
    """

    def __init__(
        self,
        measurements: Measurements,
        scan: Scan,
        shape: tuple[int, ...],
        maps: Maps,
        scores: np.ndarray,
        findings: Sequence[Finding],
        record: dict[str, Any],
    ) -> None:
        self._posterior, self._measurements = measurements.posterior, measurements
        self._statistics, self._extras, self._scores = maps.statistics, maps.extras, scores
        self._scan, self._placement = scan, Placement(scan, shape)
        self.posterior, self.status = TrainedPosterior(self._posterior), self._placement.status
        self.findings, self.record = list(findings), record | recorded(findings)
        self.warnings: list[str] = self.record.pop("warnings")
        self._regions: Regions | None = None

    def __repr__(self) -> str:
        return f"Result({self._posterior.model.name}, {len(self._measurements)} voxels, {len(self.warnings)} warnings)"

    def __getitem__(self, parameter: str) -> np.ndarray:
        """A parameter's posterior mean, or one of the `extras`."""
        if parameter == "tensor" and has_tensor(self._posterior.model):
            return self._placement.image(self._tensors)
        return self._placement.image(self._extras[parameter]) if parameter in self._extras else self.map(parameter)

    @property
    def extras(self) -> list[str]:
        """Maps of no parameter: those of fascicles, or the `tensor` of dti. All are in the b-vectors' frame."""
        return [*self._extras, *["tensor"] * has_tensor(self._posterior.model)]

    @property
    def parameters(self) -> list[str]:
        return self._posterior.parameters

    @property
    def units(self) -> dict[str, str]:
        return {p.name: p.unit for p in self._posterior.model.reported}

    @cached_property
    def sigma(self) -> np.ndarray:
        """The noise used, in the signal's units; NaN if it is unknown."""
        return self._sigma_image()

    def _sigma_image(self) -> np.ndarray:
        return self._placement.masked_image(np.nan if self._scan.sigma is None else self._scan.sigma.values)

    @property
    def misfit_score(self) -> np.ndarray:
        """Above 1 where no tissue that the prior allows explains the signal; about 1% of sound voxels reach that."""
        return self._placement.image(self._scores)

    @property
    def misfit(self) -> np.ndarray:
        return self._placement.image(self._scores > 1)

    @property
    def outliers(self) -> np.ndarray:
        """How many volumes were set aside in each voxel."""
        outliers = self._scan.outliers if self._scan.outliers_set_aside else None
        return self._placement.masked_image(0 if outliers is None else outliers.counts, np.int16)

    def map(self, parameter: str, statistic: str = "mean") -> np.ndarray:
        """`statistic` is mean, map, median, std, q05, q25, q75, q95, uncertainty, ambiguity, information,
        degenerate or stable."""
        _require([parameter], self.parameters, "parameter")
        _require([statistic], STATISTICS, "statistic")
        return self._placement.image(self._statistics[parameter][statistic])

    def summaries(self) -> dict[str, np.ndarray]:
        """A map of each summary statistic of the signal."""
        features, voxels = self._posterior.features, self._measurements
        parts = in_chunks(
            lambda part: features.invariants(voxels.inputs(part)[0]), len(voxels), CHUNK, self._posterior.device
        )
        return dict(
            zip(features.summary.names, map(self._placement.image, torch.cat(parts).T.cpu().numpy()), strict=True)
        )

    def samples(self, n: int, voxel: Voxel | None = None, *, seed: int = 0) -> dict[str, np.ndarray]:
        """`n` joint draws of every parameter: [n] for one voxel, or [..., n] for all."""
        if n < 1 or seed < 0:
            raise InputError(f"{n} samples with seed {seed} cannot be drawn. Give n ≥ 1 and seed ≥ 0.")
        rows = np.arange(len(self._measurements)) if voxel is None else self._placement.row(voxel)
        joint = joint_draws(self._measurements, rows, n, seed)
        return {name: self._placement.image(draws) if voxel is None else draws[0] for name, draws in joint.items()}

    def log_prob(self, values: Mapping[str, ArrayLike], voxel: Voxel) -> np.ndarray:
        """The log of one voxel's joint density at `values`, which broadcast together; −∞ outside the prior.

        It is a density over the independent parameters, in their own units. Derived ones, and the last of
        fractions that sum to 1, are ignored.
        """
        if not self._posterior.has_joint_density:
            raise InputError(f"{self._posterior.model.name} {NO_JOINT_DENSITY}")
        names = [p.name for p in self._posterior.model.coordinates]
        if missing := [name for name in names if name not in values]:
            raise InputError(f"The density needs {', '.join(missing)} too. Give all of {', '.join(names)}.")
        columns = np.broadcast_arrays(*(np.asarray(values[name], np.float32) for name in names))
        device = self._posterior.device
        tissue = {name: torch.tensor(x.ravel(), device=device) for name, x in zip(names, columns, strict=True)}
        density = partial(self._measurements.log_density, self._placement.row(voxel))
        return self._posterior.in_own_units(density, tissue).cpu().numpy().reshape(columns[0].shape)

    def corner(
        self,
        voxel: Voxel,
        parameters: Sequence[str] | None = None,
        *,
        truth: Mapping[str, float] | None = None,
        n: int = 20_000,
        seed: int = 0,
    ) -> "Figure":
        """A corner plot of one voxel's joint posterior, with `truth` marked if it is given."""
        from sbi_dmri.plots.voxel import corner

        _require(parameters or (), self.parameters, "parameter")
        known = {p.name: p for p in self._posterior.model.reported}
        draws = self.samples(n, voxel, seed=seed)
        # Those of an absent fascicle have no spread to show.
        shown = [known[name] for name in parameters or known if np.ptp(draws[name]) > 0]
        if not shown:
            raise InputError(f"None of those parameters varies in voxel {voxel}. Choose others.")
        return corner(draws, shown, truth)

    def solutions(self, where: Voxel | np.ndarray, *, seed: int = 0) -> list[Solution]:
        """The separate solutions of one voxel's joint posterior, with the ridges of each; print them.

        For a boolean mask, it is those of the average posterior of its voxels, or of 32 of them.
        """
        if isinstance(where, np.ndarray) and where.ndim:
            rows = self._placement.rows(as_mask(where, self.status.shape, "mask"))
            if not len(rows):
                raise InputError("No voxel in that mask was fitted. Choose another.")
            rows = np.random.default_rng(seed).permutation(rows)[:_POOLED_VOXELS]
        else:
            rows = self._placement.row(where)  # type: ignore[arg-type]
        if not self._posterior.has_joint_density:
            raise InputError("The solutions of a model with fascicles are its counts: see n_fascicles_probability.")
        posterior, n = self._posterior, _SOLUTION_DRAWS // len(rows)
        draws = {name: x.ravel() for name, x in joint_draws(self._measurements, rows, n, seed).items()}
        with torch.no_grad():
            tissue = {name: torch.tensor(x, device=posterior.device) for name, x in draws.items()}
            unit = posterior.model.to_unit(tissue)[0].nan_to_num().clamp(0, 1)
            density = torch.stack([self._measurements.log_density(row, unit) for row in rows[:, None]])
        return solutions(draws, posterior.model.coordinates, unit.cpu().numpy(), density.logsumexp(0).cpu().numpy())

    def regions(
        self, labels: ArrayLike | None = None, names: Mapping[int, str] | None = None, *, seed: int = 0
    ) -> Regions:
        """For each region, the posterior of its true mean, from all its voxels together.

        Args:
            labels: whole numbers in the maps' shape, 0 for no region; or a boolean mask, which is region 1. By
                default, those that `fit` was given.
            names: under each label.
        """
        if labels is None:
            if self._regions is None:
                raise InputError("There are no labels. Give them here, or to `fit`.")
            return self._regions
        if seed < 0:
            raise InputError(f"The seed is {seed}. Give 0 or more.")
        atlas = as_labels(labels, self.status.shape)
        return self._tabulated(atlas, names or {}, self._region_posteriors(atlas, seed))

    def predict(self, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
        """One voxel's measured S/S₀ in each volume, and that which its posterior expects, noise floor included."""
        voxels, predictor = self._measurements, Predictor(self._posterior, np.ones(len(self._scan.protocol), bool))
        row = voxels.rows[self._placement.row(voxel)]
        sigma = None if voxels.sigma is None else voxels.sigma[row]
        predicted, measured = predictions(predictor, 0, voxels.signal[row], sigma, seed=0)
        return measured[0], predicted[0]

    @cached_property
    def _tensors(self) -> np.ndarray:
        """Made on first use, when a learned prior has already changed the maps."""
        return mean_tensors(self._measurements, self._statistics)

    @cached_property
    def _observer(self) -> Observer:
        return observer_of(self._posterior, self._scan)

    def _members(self, atlas: np.ndarray) -> dict[int, np.ndarray]:
        """The places among the fitted voxels of each region that can have a posterior."""
        members = grouped(atlas.ravel()[self._placement.fitted]) if self._posterior.has_joint_density else {}
        return {label: rows for label, rows in members.items() if len(rows) >= FEWEST_VOXELS}

    def _region_posteriors(self, atlas: np.ndarray, seed: int) -> dict[int, Region]:
        if not (members := self._members(atlas)):
            return {}
        posteriors = region_posteriors(self._observer, list(members.values()), self._scores, seed)
        return dict(zip(members, posteriors, strict=True))

    def _tabulated(self, atlas: np.ndarray, names: Mapping[int, str], posteriors: Mapping[int, Region]) -> Regions:
        checked = shared_check(self._observer) if posteriors else None
        return Regions(region_table(self, atlas, names), self._posterior.model, posteriors, checked)

    def _add(self, finding: Finding) -> None:
        """One that arose after the maps were made."""
        self.findings += announce([finding])
        self.warnings += sentences([finding])
        self.record["findings"].append(finding.record())


def _require(names: Sequence[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. Choose from {', '.join(known)}.")
