"""A result, region by region: the plain averages of its maps, and the posterior of each region's true mean."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import torch

from sbi_dmri.diagnostics.degeneracy import Solution, solutions
from sbi_dmri.errors import InputError
from sbi_dmri.regions.posterior import FEWEST_VOXELS, Region
from sbi_dmri.simulators.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILES = {"region_q05": 0.05, "region_q25": 0.25, "region_q75": 0.75, "region_q95": 0.95}
COLUMNS = ("region_mean", "region_std", *_QUANTILES, "region_voxels", "region_misfit")
_BANDWIDTH = 0.8  # standard deviations; judgement: wide, since the draws of one chain lie close together


class Regions(list[dict[str, Any]]):
    """The rows of regions.tsv: one for each region and parameter. `pandas.DataFrame(regions)` makes a table of them.

    `mean` is the plain average of a region's voxels, and the columns `region_…` describe the posterior of its true
    mean. Those are NaN for a model with fascicles, and for a region of fewer than 10 fitted voxels.

    Attributes:
        check: how region posteriors did on simulations of this scan; None if there are none.
    """

    def __init__(
        self,
        averages: Iterable[dict[str, Any]],
        model: Model,
        posteriors: Mapping[int, Region],
        check: dict[str, Any] | None = None,
    ) -> None:
        self._model = model
        self._posteriors = dict(posteriors)
        self.check = check
        super().__init__(row | self._columns(row["label"], row["parameter"]) for row in averages)

    def samples(self, label: int) -> dict[str, np.ndarray]:
        """About a thousand joint draws of one region's true mean, under each parameter."""
        if label not in self._posteriors:
            raise InputError(
                f"The region {label!r} has no posterior. Give the number of one that has {FEWEST_VOXELS} fitted "
                "voxels or more, in a model without fascicles."
            )
        draws = zip(self._model.reported, self._posteriors[label].chains.means.numpy().T, strict=True)
        return {p.name: values.clip(p.low, p.high) for p, values in draws}

    def corner(
        self, label: int, parameters: Sequence[str] | None = None, *, truth: Mapping[str, float] | None = None
    ) -> "Figure":
        """A corner plot of one region's joint posterior, with `truth` marked if it is given."""
        from sbi_dmri.plots.voxel import corner

        known = {p.name: p for p in self._model.reported}
        if unknown := [name for name in parameters or () if name not in known]:
            raise InputError(f"There is no parameter {unknown[0]!r}. Choose from {', '.join(known)}.")
        return corner(self.samples(label), [known[name] for name in parameters or known], truth)

    def solutions(self, label: int) -> list[Solution]:
        """The separate solutions of one region's joint posterior, with the ridges of each; print them."""
        draws = self.samples(label)
        coordinates = self._model.coordinates
        unit = np.column_stack([p.to_unit(torch.from_numpy(draws[p.name])).numpy() for p in coordinates])
        log_density = scipy.stats.gaussian_kde(unit.T, _BANDWIDTH).logpdf(unit.T)
        return solutions(draws, coordinates, unit, log_density)

    def _columns(self, label: int, parameter: str) -> dict[str, Any]:
        if label not in self._posteriors:
            return dict.fromkeys(COLUMNS, np.nan)
        region = self._posteriors[label]
        draws = self.samples(label)[parameter].astype(float)
        figures = [draws.mean(), draws.std(), *np.quantile(draws, list(_QUANTILES.values()))]
        return dict(zip(COLUMNS, [*map(float, figures), region.observation.voxels, int(region.misfit)], strict=True))
