"""What `fit` adds to a result once all voxels are fitted: region posteriors, and maps under a learned prior."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, listed, note
from sbi_dmri.regions.check import shared_check
from sbi_dmri.regions.classes import SMALLEST_CLASS
from sbi_dmri.regions.learned_maps import LearnedMeasurements, Named
from sbi_dmri.regions.learned_prior import Population
from sbi_dmri.regions.posterior import FEWEST_VOXELS, Region
from sbi_dmri.results.regions import Regions
from sbi_dmri.results.result import Result
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model

log = logging.getLogger("sbi_dmri")
_MOST_KEPT = 0.95
_LEARNED_WIDTH = 0.5  # of its prior's range; a wider 90% interval tells little


def check_learnable(kind: type[Model]) -> None:
    if kind.has_fascicles:
        raise InputError(f"A prior cannot be learned for {kind.name}, which has fascicles. Leave out --learn-prior.")


def add_population(
    result: Result, atlas: np.ndarray | None, names: Mapping[int, str], learn_prior: bool, seed: int
) -> None:
    posteriors = {} if atlas is None else _posteriors(result, atlas, seed)
    # A built-in model is known to suit the method, and the check would take longer than learning a prior does.
    if posteriors or (learn_prior and not is_built_in(type(result._posterior.model))):
        check = result.record["region_check"] = shared_check(result._observer)
        if not check["passed"]:
            message = (
                f"In simulated regions of this scan, {check['failures'][0]}; region_check in run.json has more. The "
                f"intervals of regions may be too narrow{', and no prior is learned' * learn_prior}."
            )
            result._add(Finding("region_check_failed", message, {"failures": check["failures"]}))
            learn_prior = False
    if learn_prior:
        members = {} if atlas is None else result._members(atlas)
        large = {label: rows for label, rows in members.items() if len(rows) >= SMALLEST_CLASS}
        _learn(result, [Named(names.get(k, str(k)), rows, posteriors[k]) for k, rows in large.items()], seed)
    if atlas is not None:
        regions = result._regions = result._tabulated(atlas, names, posteriors)
        for finding in _region_findings(regions, posteriors, result._posterior.model):
            result._add(finding)


def _posteriors(result: Result, atlas: np.ndarray, seed: int) -> dict[int, Region]:
    try:
        return result._region_posteriors(atlas, seed)
    except (RuntimeError, IndexError, KeyError) as error:  # as from a user's model; it must not cost the maps
        message = (
            f"The regions' posteriors could not be sampled ({error!r}). The maps and plain means are not affected."
        )
        result._add(Finding("regions_failed", message))
        return {}


def _region_findings(regions: Regions, posteriors: Mapping[int, Region], model: Model) -> list[Finding]:
    if model.has_fascicles:
        return [note("no_region_posteriors", "A model with fascicles has no region posteriors, only plain averages.")]
    names, findings = {row["label"]: row["region"] for row in regions}, []

    if thinned := [row["region"] for row in regions if row["region_voxels"] < _MOST_KEPT * row["voxels_used"]]:
        thinned = list(dict.fromkeys(thinned))
        message = (
            f"In the region(s) {listed(thinned)}, over 5% of the voxels are gross misfits, and are left out of the "
            "region's mean."
        )
        findings.append(note("region_voxels_left_out", message, {"regions": thinned}))
    if bad := [label for label, region in posteriors.items() if region.misfit]:
        message = (
            f"The model cannot explain {len(bad)} of {len(posteriors)} regions: {listed([names[x] for x in bad])}. "
            "They are marked region_misfit in regions.tsv; do not trust their means."
        )
        findings.append(Finding("region_misfit", message, {"labels": bad}))
    if small := list(dict.fromkeys(row["label"] for row in regions if row["voxels_used"] < FEWEST_VOXELS)):
        which = listed([names[label] for label in small])
        message = f"Regions with fewer than {FEWEST_VOXELS} fitted voxels have no posterior: {which}."
        findings.append(note("small_regions", message, {"labels": small}))
    return findings


def _learn(result: Result, regions: list[Named], seed: int) -> None:
    voxels = LearnedMeasurements(result._measurements, result._observer, regions, result._scores, seed)
    if not (voxels.populations or voxels.passed_over):
        raise InputError(
            f"A prior cannot be learned from fewer than {SMALLEST_CLASS} voxels that the model explains. "
            "Leave out --learn-prior."
        )
    voxels.update(result._statistics)
    result._measurements, model = voxels, result._posterior.model
    described = result.record["learned_prior"] = [_described(each, model) for each in voxels.populations]
    log.info("Learned a prior from %d regions or classes of tissue.", len(described))
    if voxels.passed_over:
        sizes = [sum(x.region.observation.voxels for x in each) for each in (voxels.passed_over, voxels.populations)]
        names, share = [named.name for named in voxels.passed_over], sizes[0] / sum(sizes)
        message = (
            f"No prior was learned from {listed(names)}, which the model cannot explain or which are fluid. About "
            f"{share:.0%} of the voxels keep the default prior. A class is a group of voxels with similar signals."
        )
        result._add(
            Finding("prior_not_learned", message, {"from": names, "share": share}, "warning" if share > 0.5 else "note")
        )
    usual = type(model)(model.protocol, None, model.free_water, model.chosen).prior.parameters
    for p in model.prior.coordinates:
        if described and usual[p.name].is_fixed:
            result._add(_freed(p.name, p.unit, p.high - p.low, described))


def _described(population: Population, model: Model) -> dict[str, Any]:
    """The posterior of its mean, and the spread of the prior that its voxels get."""
    region = population.region
    parameters = {
        p.name: dict(
            zip(
                ("mean", "q05", "q95", "prior_std"),
                [means.mean(), *np.quantile(means, [0.05, 0.95]), draws.std()],
                strict=True,
            )
        )
        for p, means, draws in zip(model.reported, region.chains.means.numpy().T, population.draws.T, strict=True)
    }
    rounded = {name: {key: float(f"{x:.5g}") for key, x in figures.items()} for name, figures in parameters.items()}
    return {
        "name": population.name,
        "voxels": region.observation.voxels,
        "parameters": rounded,
    }


def _freed(name: str, unit: str, prior_range: float, described: list[dict[str, Any]]) -> Finding:
    """What the scan says of a parameter that is usually fixed, where it says most."""
    best = min(described, key=lambda x: x["parameters"][name]["q95"] - x["parameters"][name]["q05"])
    figures = {key: best["parameters"][name][key] for key in ("mean", "q05", "q95")}
    message = (
        f"{name} is {figures['mean']:.3g}{' ' * bool(unit)}{unit} (90% interval {figures['q05']:.3g} to "
        f"{figures['q95']:.3g}) in {best['name']}, which tells it best."
    )
    if figures["q95"] - figures["q05"] > _LEARNED_WIDTH * prior_range:
        message += " This protocol says little about it."
    return note("learned_parameter", message, {"parameter": name, "where": best["name"]} | figures)
