"""Everything that a fit has found. The writers and the report read this, and `Result` shows it to users."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sbi_dmri.findings import Finding, announce, sentences
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.inference.tensors import mean_tensors
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.posterior import Region, observer_of
from sbi_dmri.results.regions import Regions
from sbi_dmri.scan.placement import Placement
from sbi_dmri.scan.scan import Scan
from sbi_dmri.simulators.model import Model

MISFIT_LIMIT = 1  # misfit scores are scaled so that about 1% of sound voxels exceed it


@dataclass(eq=False, repr=False)
class FittedScan:
    """A scan and its posteriors. Arrays are [fitted voxels, ...], and a "row" is an index into them.

    Attributes:
        measurements: what the posterior is given of each row. Their draws and densities follow any learned prior.
        scan: as it was fitted, after all repairs.
        placement: between the rows and the image's grid.
        statistics: under each parameter, and then under each of `defaults.STATISTICS`.
        extras: the maps of no parameter, such as the directions of fascicles.
        misfit_scores: above `MISFIT_LIMIT` where the model cannot explain the signal.
        findings: the warnings and notes, in the order in which they arose.
        warnings: the messages of the findings that are warnings.
        record: the settings and checks that go into run.json.
        regions: the table of the atlas that `fit` was given; None without one.
        region_posteriors: under the label of each region of that atlas that has one.
    """

    measurements: Measurements
    scan: Scan
    placement: Placement
    statistics: dict[str, dict[str, np.ndarray]]
    extras: dict[str, np.ndarray]
    misfit_scores: np.ndarray
    findings: list[Finding]
    warnings: list[str]
    record: dict[str, Any]
    regions: Regions | None = None
    region_posteriors: dict[int, Region] = field(default_factory=dict)

    @property
    def posterior(self) -> Posterior:
        return self.measurements.posterior

    @property
    def model(self) -> Model:
        return self.posterior.model

    @property
    def parameters(self) -> list[str]:
        return self.posterior.parameters

    @property
    def units(self) -> dict[str, str]:
        return {p.name: p.unit for p in self.model.reported}

    @property
    def status(self) -> np.ndarray:
        """An image of `Status`."""
        return self.placement.status

    @property
    def is_misfit(self) -> np.ndarray:
        return self.misfit_scores > MISFIT_LIMIT

    @cached_property
    def tensors(self) -> np.ndarray:
        """Those of `dti`, [fitted voxels, 3, 3]. Made on first use, so that they follow any learned prior."""
        return mean_tensors(self.measurements, self.statistics)

    @cached_property
    def observer(self) -> Observer:
        """What reduces a region's voxels to the data of its posterior."""
        return observer_of(self.posterior, self.scan)

    def image(self, parameter: str, statistic: str = "mean") -> np.ndarray:
        return self.placement.image(self.statistics[parameter][statistic])

    def sigma_image(self) -> np.ndarray:
        """NaN in the mask if σ is unknown."""
        return self.placement.masked_image(np.nan if self.scan.sigma is None else self.scan.sigma.values)

    def outlier_image(self) -> np.ndarray:
        """How many volumes were set aside in each voxel."""
        outliers = self.scan.outliers if self.scan.outliers_set_aside else None
        return self.placement.masked_image(0 if outliers is None else outliers.counts, np.int16)

    def add_finding(self, finding: Finding) -> None:
        """Log and keep one that arose after the maps were made.

        The lists grow in place, so that it also reaches a `Result` or a `run_record` that was made before.
        """
        self.findings.extend(announce([finding]))
        self.warnings.extend(sentences([finding]))
        self.record["findings"].append(finding.record())
