"""What `fit` returns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.defaults import STATISTICS
from sbi_dmri.diagnostics.degeneracy import Solution
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.inference.maps import joint_draws
from sbi_dmri.inference.tensors import has_tensor
from sbi_dmri.posteriors.handle import TrainedPosterior
from sbi_dmri.regions.averages import as_labels
from sbi_dmri.results import voxels
from sbi_dmri.results.by_region import sample_regions, tabulate
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.results.regions import Regions
from sbi_dmri.scan.grids import as_mask
from sbi_dmri.scan.placement import Voxel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POOLED_VOXELS = 32  # of a mask, for its solutions; judgement, since the cost grows with their number


class Result:
    """Posterior maps. Each has the signal's spatial shape, 0 outside the mask, and NaN where not fitted.

    Attributes:
        status: 0 outside the mask, 1 fitted, 2 not finite, 3 no signal, 4 SNR too low, 5 no σ, 6 too many outliers.
        posterior: the one that was used.
        warnings: reasons to doubt the maps. Read them.
        findings: those and the notes, each with a `code`, `severity`, `message` and `figures`.
        record: the settings and checks that go into run.json.
    """

    def __init__(self, fitted: FittedScan) -> None:
        self._inner = fitted
        self.status = fitted.status
        self.posterior = TrainedPosterior(fitted.posterior)
        self.warnings: list[str] = fitted.warnings
        self.findings: list[Finding] = fitted.findings
        self.record: dict[str, Any] = fitted.record

    def __repr__(self) -> str:
        fitted = self._inner
        return f"Result({fitted.model.name}, {len(fitted.measurements)} voxels, {len(self.warnings)} warnings)"

    def __getitem__(self, parameter: str) -> np.ndarray:
        """A parameter's posterior mean, or one of the `extras`."""
        fitted = self._inner
        if parameter == "tensor" and has_tensor(fitted.model):
            return fitted.placement.image(fitted.tensors)
        if parameter in fitted.extras:
            return fitted.placement.image(fitted.extras[parameter])
        return self.map(parameter)

    @property
    def extras(self) -> list[str]:
        """Maps of no parameter: those of fascicles, or the `tensor` of dti. All are in the b-vectors' frame."""
        names = list(self._inner.extras)
        return [*names, "tensor"] if has_tensor(self._inner.model) else names

    @property
    def parameters(self) -> list[str]:
        return self._inner.parameters

    @property
    def units(self) -> dict[str, str]:
        return self._inner.units

    @cached_property
    def sigma(self) -> np.ndarray:
        """The noise used, in the signal's units; NaN if it is unknown."""
        return self._inner.sigma_image()

    @property
    def misfit_score(self) -> np.ndarray:
        """Above 1 where no tissue that the prior allows explains the signal; about 1% of sound voxels reach that."""
        return self._inner.placement.image(self._inner.misfit_scores)

    @property
    def misfit(self) -> np.ndarray:
        return self._inner.placement.image(self._inner.is_misfit)

    @property
    def outliers(self) -> np.ndarray:
        """How many volumes were set aside in each voxel."""
        return self._inner.outlier_image()

    def map(self, parameter: str, statistic: str = "mean") -> np.ndarray:
        """`statistic` is mean, map, median, std, q05, q25, q75, q95, uncertainty, ambiguity, information,
        degenerate or stable."""
        _require([parameter], self.parameters, "parameter")
        _require([statistic], STATISTICS, "statistic")
        return self._inner.image(parameter, statistic)

    def summaries(self) -> dict[str, np.ndarray]:
        """A map of each summary statistic of the signal."""
        return voxels.summary_images(self._inner)

    def samples(self, n: int, voxel: Voxel | None = None, *, seed: int = 0) -> dict[str, np.ndarray]:
        """`n` joint draws of every parameter: [n] for one voxel, or [..., n] for all."""
        _require_draws(n, seed)
        fitted = self._inner
        if voxel is not None:
            return voxels.draws_of(fitted, voxel, n, seed)
        joint = joint_draws(fitted.measurements, np.arange(len(fitted.measurements)), n, seed)
        return {name: fitted.placement.image(draws) for name, draws in joint.items()}

    def log_prob(self, values: Mapping[str, ArrayLike], voxel: Voxel) -> np.ndarray:
        """The log of one voxel's joint density at `values`, which broadcast together; −∞ outside the prior.

        It is a density over the independent parameters, in their own units. Derived ones, and the last of
        fractions that sum to 1, are ignored.
        """
        return voxels.log_density(self._inner, values, voxel)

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
        _require(parameters or (), self.parameters, "parameter")
        _require_draws(n, seed)
        return voxels.corner_plot(self._inner, voxel, parameters or self.parameters, n, seed, truth)

    def solutions(self, where: Voxel | np.ndarray, *, seed: int = 0) -> list[Solution]:
        """The separate solutions of one voxel's joint posterior, with the ridges of each; print them.

        For a boolean mask, it is those of the average posterior of its voxels, or of 32 of them.
        """
        placement = self._inner.placement
        if isinstance(where, np.ndarray) and where.ndim:
            rows = placement.rows(as_mask(where, self.status.shape, "mask"))
            if not len(rows):
                raise InputError("No voxel in that mask was fitted. Choose another.")
            rows = np.random.default_rng(seed).permutation(rows)[:_POOLED_VOXELS]
        else:
            rows = placement.row(where)  # type: ignore[arg-type]
        return voxels.solutions_of(self._inner, rows, seed)

    def regions(
        self, labels: ArrayLike | None = None, names: Mapping[int, str] | None = None, *, seed: int = 0
    ) -> Regions:
        """For each region, the posterior of its true mean, from all its voxels together.

        Args:
            labels: whole numbers in the maps' shape, 0 for no region; or a boolean mask, which is region 1. By
                default, those that `fit` was given.
            names: under each label.
        """
        fitted = self._inner
        if labels is None:
            if fitted.regions is None:
                raise InputError("There are no labels. Give them here, or to `fit`.")
            return fitted.regions
        if seed < 0:
            raise InputError(f"The seed is {seed}. Give 0 or more.")
        atlas = as_labels(labels, self.status.shape)
        return tabulate(fitted, atlas, names or {}, sample_regions(fitted, atlas, seed))

    def predict(self, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
        """One voxel's measured S/S₀ in each volume, and that which its posterior expects, noise floor included."""
        return voxels.measured_and_predicted(self._inner, voxel)


def _require(names: Sequence[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise InputError(f"There is no {kind} {name!r}. Choose from {', '.join(known)}.")


def _require_draws(n: int, seed: int) -> None:
    if n < 1 or seed < 0:
        raise InputError(f"{n} samples with seed {seed} cannot be drawn. Give n ≥ 1 and seed ≥ 0.")
