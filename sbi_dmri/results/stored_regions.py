"""regions.npz: what `study` needs of a scan's region posteriors."""

import numpy as np
import torch

from sbi_dmri.io.output.region_file import RegionFile
from sbi_dmri.results.result import Result

_DRAWS = 256


def region_file(result: Result) -> RegionFile | None:
    """None if it has no region posteriors."""
    if not (regions := result._regions) or not regions._posteriors:
        return None
    amplitudes = result._observer.amplitudes
    posteriors, names = regions._posteriors, {row["label"]: row["region"] for row in regions}
    observed, chains = [x.observation for x in posteriors.values()], [x.chains for x in posteriors.values()]
    # Chains lie one after another, so even steps take from all of them.
    kept = np.linspace(0, len(chains[0].means) - 1, _DRAWS).astype(int)
    shells = [[s.bval, s.bshape, s.small_delta, s.big_delta, s.te, len(s)] for s in amplitudes.protocol.shells]
    return RegionFile(
        labels=np.array(list(posteriors)),
        names=np.array([names[label] for label in posteriors]),
        parameters=np.array([p.name for p in regions._model.reported]),
        voxels=np.array([x.voxels for x in observed]),
        misfit=np.array([x.misfit for x in posteriors.values()]),
        draws=np.array([np.column_stack(list(regions.samples(label).values()))[kept] for label in posteriors]),
        statistics=np.column_stack([amplitudes.degree, np.array(shells, float)[amplitudes.shell]]),
        amplitudes=torch.stack([x.mean for x in observed]).numpy(),
        noise=torch.stack([x.noise for x in observed]).float().numpy(),
        systematic=torch.stack([x.systematic for x in observed]).float().numpy(),
        slopes=torch.stack([x.slopes for x in chains]).numpy(),
        gradients=torch.stack([x.gradients for x in chains]).numpy(),
    )
