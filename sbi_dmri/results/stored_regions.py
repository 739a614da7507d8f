"""regions.npz: what `study` needs of a scan's region posteriors."""

import numpy as np
import torch

from sbi_dmri.io.output.region_file import RegionFile
from sbi_dmri.regions.sensitivities import fluid, sensitivities
from sbi_dmri.results.fitted import FittedScan

_DRAWS = 256  # that are stored of each region; judgement


def region_file(fitted: FittedScan) -> RegionFile | None:
    """None if it has no region posteriors."""
    regions, posteriors = fitted.regions, fitted.region_posteriors
    if not regions or not posteriors:
        return None
    names = {row["label"]: row["region"] for row in regions}
    sizes = {row["label"]: row["voxels"] for row in regions}
    observations = [region.observation for region in posteriors.values()]
    chains = [region.chains for region in posteriors.values()]
    # Chains lie one after another, so even steps take from all of them.
    kept = np.linspace(0, len(chains[0].means) - 1, _DRAWS).astype(int)
    amplitudes = fitted.observer.amplitudes
    shells = [[s.bval, s.bshape, s.small_delta, s.big_delta, s.te, len(s)] for s in amplitudes.protocol.shells]
    image = fitted.observer, fitted.placement
    return RegionFile(
        labels=np.array(list(posteriors)),
        names=np.array([names[label] for label in posteriors]),
        parameters=np.array([p.name for p in fitted.model.reported]),
        voxels=np.array([x.voxels for x in observations]),
        misfit=np.array([x.misfit for x in posteriors.values()]),
        draws=np.array([np.column_stack(list(regions.samples(label).values()))[kept] for label in posteriors]),
        statistics=np.column_stack([amplitudes.degree, np.array(shells, float)[amplitudes.shell]]),
        amplitudes=torch.stack([x.mean for x in observations]).numpy(),
        noise=torch.stack([x.noise for x in observations]).float().numpy(),
        systematic=torch.stack([x.systematic for x in observations]).float().numpy(),
        slopes=torch.stack([x.slopes for x in chains]).numpy(),
        gradients=torch.stack([x.gradients for x in chains]).numpy(),
        sizes=np.array([sizes[label] for label in posteriors]),
        unexplained=np.array([x.unexplained for x in posteriors.values()]),
        sensitivities=np.array([sensitivities(*image, x.rows, x.chains.by_spread) for x in posteriors.values()]),
        fluid=fluid(*image),
    )
