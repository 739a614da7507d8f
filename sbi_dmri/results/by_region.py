"""From a fitted scan and an atlas to each region's voxels, posterior and rows of the table."""

from collections.abc import Mapping

import numpy as np

from sbi_dmri.regions.averages import grouped, region_table
from sbi_dmri.regions.check import shared_check
from sbi_dmri.regions.posterior import FEWEST_VOXELS, Region, region_posteriors
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.results.regions import Regions


def region_members(fitted: FittedScan, atlas: np.ndarray) -> dict[int, np.ndarray]:
    """The rows of each region that can have a posterior."""
    if not fitted.posterior.has_joint_density:
        return {}
    members = grouped(atlas.ravel()[fitted.placement.fitted])
    return {label: rows for label, rows in members.items() if len(rows) >= FEWEST_VOXELS}


def sample_regions(fitted: FittedScan, atlas: np.ndarray, seed: int) -> dict[int, Region]:
    members = region_members(fitted, atlas)
    if not members:
        return {}
    posteriors = region_posteriors(fitted.observer, list(members.values()), fitted.misfit_scores, seed)
    return dict(zip(members, posteriors, strict=True))


def tabulate(
    fitted: FittedScan, atlas: np.ndarray, names: Mapping[int, str], posteriors: Mapping[int, Region]
) -> Regions:
    check = shared_check(fitted.observer) if posteriors else None
    return Regions(region_table(_Images(fitted), atlas, names), fitted.model, posteriors, check)


class _Images:
    """The `VoxelMaps` that `region_table` averages."""

    def __init__(self, fitted: FittedScan) -> None:
        self.status = fitted.status
        self.units = fitted.units
        self.misfit = fitted.placement.image(fitted.is_misfit)
        self.map = fitted.image
