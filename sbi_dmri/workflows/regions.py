"""What `fit` adds once all voxels are fitted: region posteriors, and maps under a learned prior."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, Severity, listed, note
from sbi_dmri.regions.check import shared_check
from sbi_dmri.regions.classes import SMALLEST_CLASS
from sbi_dmri.regions.learned_maps import LearnedMeasurements, Named
from sbi_dmri.regions.learned_prior import Population
from sbi_dmri.regions.posterior import FEWEST_VOXELS, Region
from sbi_dmri.results.by_region import region_members, sample_regions, tabulate
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.results.regions import Regions
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Parameter

log = logging.getLogger("sbi_dmri")

# When a finding is made, or says more. All are judgement.
_LEAST_KEPT = 0.95  # of a region's voxels, that go into its mean
_MOST_PASSED_OVER = 0.5  # of the voxels; if more keep the default prior, that is a warning and not a note
_WIDEST_LEARNED = 0.5  # of its prior's range; a wider 90% interval tells little


def check_learnable(kind: type[Model]) -> None:
    if kind.has_fascicles:
        raise InputError(f"A prior cannot be learned for {kind.name}, which has fascicles. Leave out --learn-prior.")


def pool_voxels(
    fitted: FittedScan, atlas: np.ndarray | None, names: Mapping[int, str], learn_prior: bool, seed: int
) -> None:
    """Give `fitted` the regions of the `atlas`, and replace its maps if a prior is to be learned."""
    posteriors = {} if atlas is None else _sample_or_warn(fitted, atlas, seed)
    # A built-in model is known to suit the method, and the check would take longer than learning a prior does.
    needs_check = bool(posteriors) or (learn_prior and not is_built_in(type(fitted.model)))
    is_sound = _passes_region_check(fitted, learn_prior) if needs_check else True
    if learn_prior and is_sound:
        members = {} if atlas is None else region_members(fitted, atlas)
        large = [
            Named(names.get(label, str(label)), rows, posteriors[label])
            for label, rows in members.items()
            if len(rows) >= SMALLEST_CLASS
        ]
        _learn_prior(fitted, large, seed)
    if atlas is not None:  # last, since the table also averages the maps
        fitted.region_posteriors = posteriors
        fitted.regions = tabulate(fitted, atlas, names, posteriors)
        for finding in _region_findings(fitted.regions, posteriors, fitted.model):
            fitted.add_finding(finding)


def _sample_or_warn(fitted: FittedScan, atlas: np.ndarray, seed: int) -> dict[int, Region]:
    try:
        return sample_regions(fitted, atlas, seed)
    except (RuntimeError, IndexError, KeyError) as error:  # as from a user's model; it must not cost the maps
        message = (
            f"The regions' posteriors could not be sampled ({error!r}). The maps and plain means are not affected."
        )
        fitted.add_finding(Finding("regions_failed", message))
        return {}


def _passes_region_check(fitted: FittedScan, learn_prior: bool) -> bool:
    check = shared_check(fitted.observer)
    fitted.record["region_check"] = check
    if not check["passed"]:
        also = ", and no prior is learned" if learn_prior else ""
        message = (
            f"In simulated regions of this scan, {check['failures'][0]}; region_check in run.json has more. The "
            f"intervals of regions may be too narrow{also}."
        )
        fitted.add_finding(Finding("region_check_failed", message, {"failures": check["failures"]}))
    return check["passed"]


def _region_findings(regions: Regions, posteriors: Mapping[int, Region], model: Model) -> list[Finding]:
    if model.has_fascicles:
        return [note("no_region_posteriors", "A model with fascicles has no region posteriors, only plain averages.")]
    names = {row["label"]: row["region"] for row in regions}
    findings = []
    thinned = _distinct(row["region"] for row in regions if row["region_voxels"] < _LEAST_KEPT * row["voxels_used"])
    if thinned:
        message = (
            f"In the region(s) {listed(thinned)}, over {1 - _LEAST_KEPT:.0%} of the voxels are gross misfits, and are "
            "left out of the region's mean."
        )
        findings.append(note("region_voxels_left_out", message, {"regions": thinned}))
    if bad := [label for label, region in posteriors.items() if region.misfit]:
        message = (
            f"The model cannot explain {len(bad)} of {len(posteriors)} regions: {listed([names[x] for x in bad])}. "
            "They are marked region_misfit in regions.tsv; do not trust their means."
        )
        findings.append(Finding("region_misfit", message, {"labels": bad}))
    if small := _distinct(row["label"] for row in regions if row["voxels_used"] < FEWEST_VOXELS):
        which = listed([names[label] for label in small])
        message = f"Regions with fewer than {FEWEST_VOXELS} fitted voxels have no posterior: {which}."
        findings.append(note("small_regions", message, {"labels": small}))
    return findings


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _learn_prior(fitted: FittedScan, regions: list[Named], seed: int) -> None:
    """From `regions`, and elsewhere from classes of tissue. The maps, draws and densities then follow it."""
    learned = LearnedMeasurements(fitted.measurements, fitted.observer, regions, fitted.misfit_scores, seed)
    if not (learned.populations or learned.passed_over):
        raise InputError(
            f"A prior cannot be learned from fewer than {SMALLEST_CLASS} voxels that the model explains. "
            "Leave out --learn-prior."
        )
    learned.update(fitted.statistics)
    fitted.measurements = learned

    model = fitted.model
    records = [_population_record(population, model) for population in learned.populations]
    fitted.record["learned_prior"] = records
    log.info("Learned a prior from %d regions or classes of tissue.", len(records))
    if learned.passed_over:
        fitted.add_finding(_passed_over_finding(learned))
    usual = type(model)(model.protocol, None, model.free_water, model.chosen).prior.parameters
    for parameter in model.prior.coordinates:
        if records and usual[parameter.name].is_fixed:
            fitted.add_finding(_freed_parameter_finding(parameter, records))


def _population_record(population: Population, model: Model) -> dict[str, Any]:
    """The posterior of its mean, and the spread of the prior that its voxels get; to five digits."""
    region = population.region
    parameters = {}
    for p, means, draws in zip(model.reported, region.chains.means.numpy().T, population.draws.T, strict=True):
        q05, q95 = np.quantile(means, [0.05, 0.95])
        figures = {"mean": means.mean(), "q05": q05, "q95": q95, "prior_std": draws.std()}
        parameters[p.name] = {key: float(f"{x:.5g}") for key, x in figures.items()}
    return {"name": population.name, "voxels": region.observation.voxels, "parameters": parameters}


def _passed_over_finding(learned: LearnedMeasurements) -> Finding:
    names = [named.name for named in learned.passed_over]
    without_prior = sum(named.region.observation.voxels for named in learned.passed_over)
    with_prior = sum(population.region.observation.voxels for population in learned.populations)
    share = without_prior / (without_prior + with_prior)
    message = (
        f"No prior was learned from {listed(names)}, which the model cannot explain or which are fluid. About "
        f"{share:.0%} of the voxels keep the default prior. A class is a group of voxels with similar signals."
    )
    severity: Severity = "warning" if share > _MOST_PASSED_OVER else "note"
    return Finding("prior_not_learned", message, {"from": names, "share": share}, severity)


def _freed_parameter_finding(parameter: Parameter, populations: list[dict[str, Any]]) -> Finding:
    """What the scan says of a parameter that is usually fixed, in the population where it says most."""
    name = parameter.name

    def width(population: dict[str, Any]) -> float:
        return population["parameters"][name]["q95"] - population["parameters"][name]["q05"]

    best = min(populations, key=width)
    figures = {key: best["parameters"][name][key] for key in ("mean", "q05", "q95")}
    value = f"{figures['mean']:.3g} {parameter.unit}".rstrip()
    message = (
        f"{name} is {value} (90% interval {figures['q05']:.3g} to {figures['q95']:.3g}) in {best['name']}, "
        "which tells it best."
    )
    if width(best) > _WIDEST_LEARNED * (parameter.high - parameter.low):
        message += " This protocol says little about it."
    return note("learned_parameter", message, {"parameter": name, "where": best["name"]} | figures)
