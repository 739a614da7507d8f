"""Pools of subjects from `study_cohort`, as the region files that a study reads.

A whole fit takes seconds, and thousands of scans are needed. So each scan's amplitudes are measured from its own noisy
image, while the rest of its file, such as the slopes, comes from a few whole fits of the same tissue.
"""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch

from sbi_dmri import Noise, Protocol, load_posterior
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.regions.observation import Observer
from sbi_dmri.regions.sensitivities import fluid, sensitivities
from sbi_dmri.results.stored_regions import region_file
from sbi_dmri.scan.placement import Placement
from sbi_dmri.scan.status import Status
from sbi_dmri.studies.sources import Loaded, Source, reduced
from support.fitting import fit

SLOPES = 4  # draws that each scan keeps
WITH_SENSITIVITIES = 16  # scans of a pool; the others borrow theirs


@cache
def prior_deviations(model):
    """As a study reads them from the record of a fit."""
    inner = load_posterior(model)._inner
    prior = {name: {"low": p.low, "high": p.high, "scale": p.scale} for name, p in inner.model.prior.parameters.items()}
    return Loaded([Source(("", ""), "", {"prior": prior})], [], np.zeros(0), {}, inner.parameters).prior_deviations


def whole_fit(cohort, scan, **options):
    """Its region file, and the plain means of its maps [regions, parameters]. The ventricle has no label."""
    atlas = np.where(cohort.atlas <= cohort.regions, cohort.atlas, 0)
    protocol = Protocol(cohort.bvals, cohort.bvecs)
    result = fit(scan.signal, protocol, cohort.model, mask=np.ones(atlas.shape), labels=atlas, **options)
    return region_file(result._inner), pd.DataFrame(result.regions())["mean"].to_numpy().reshape(cohort.regions, -1)


def pool(cohort, subjects, templates, change=None, sigma_factor=1, **artefacts):
    """Each subject's `ScanRegions`, and the true means [subjects, regions, parameters]."""
    shipped = load_posterior(cohort.model)._inner
    posterior = shipped.set_up(shipped.model.on(Protocol(cohort.bvals, cohort.bvecs)), Noise())
    everywhere = np.arange(cohort.atlas.size)
    placement = Placement(SimpleNamespace(mask=cohort.atlas >= 0, status=Status.FITTED), cohort.atlas.shape)
    members = [np.flatnonzero(cohort.atlas == label) for label in range(1, cohort.regions + 1)]
    scans, truths, answers = [], [], []
    for subject in range(subjects):
        scan = cohort.scan(subject, change, **artefacts)
        sigma = np.tile(np.float32([sigma_factor * scan.sigma, 0]), (len(everywhere), 1))
        voxels = Measurements(posterior, scan.signal.reshape(len(everywhere), -1), sigma, everywhere)
        observer = Observer(voxels, Noise())
        amplitudes = observer.statistics(everywhere).double().numpy()
        template = templates[subject % len(templates)]
        if subject < WITH_SENSITIVITIES:
            by_spread = torch.tensor(template.sensitivities[:, -1])
            answers.append([sensitivities(observer, placement, *each) for each in zip(members, by_spread, strict=True)])
        turn = SLOPES * (subject // len(templates))
        own = replace(
            template,
            amplitudes=np.array([amplitudes[rows].mean(0) for rows in members]),
            sensitivities=np.array(answers[subject % WITH_SENSITIVITIES]),
            fluid=fluid(observer, placement),
            slopes=np.roll(template.slopes, turn, 1),
            gradients=np.roll(template.gradients, turn, 1),
        )
        scans.append(reduced(own, True, SLOPES))
        truths.append(scan.truth)
    return scans, np.array(truths)


def spliced(scan, other, regions):
    """`scan`, with the `regions` (a mask over them) of the `other` one."""
    whole = ("places", "statistics", "fluid")
    parts = {name: x.copy() for name, x in vars(scan).items() if name not in whole}
    for name, x in parts.items():
        x[regions] = getattr(other, name)[regions]
    return replace(scan, **parts)
