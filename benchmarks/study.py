"""Studies of 20 + 20 subjects and 24 regions from an independent simulator, with artefacts and with real changes.

The studies of a condition are drawn from one pool of 80 subjects, so they overlap. Rates are in percent.
"""

import os
from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import stats

from benchmarks.common import run_parts
from benchmarks.study_conditions import POOL, SEED, artefacts, change_of, cohort_of, kept, subjects
from sbi_dmri.studies.effects import estimate
from sbi_dmri.studies.sources import reduced
from support.study_pools import SLOPES, prior_deviations, spliced, whole_fit

GROUP = 20
STUDIES = int(os.environ.get("STUDIES", 50))
FDR = 0.05
FEW, FIFTH, EVERY = 3, 5, 24  # regions
TERM = "group"


class Trial:
    """One study. The patients have the `condition` in so many `regions`, and the `background` in all."""

    def __init__(self, setting, index, condition=None, regions=EVERY, background=None):
        rng = np.random.default_rng([SEED, index])
        controls, patients = rng.permutation(POOL)[: 2 * GROUP].reshape(2, -1)
        self.is_changed = rng.permutation(EVERY) < regions
        (sound, before), (altered, after) = subjects(*setting), subjects(*setting, condition, background)
        others = subjects(*setting, background)[0]
        scans = [sound[i] for i in controls] + [spliced(others[i], altered[i], self.is_changed) for i in patients]
        self.truth = (after - before)[patients].mean(0) * self.is_changed[:, None]
        true_means = before[patients] + (after - before)[patients] * self.is_changed[:, None]
        self.t_test = stats.ttest_ind(true_means, before[controls], equal_var=False).pvalue

        self.outcome = outcome = estimated(scans, setting[0])
        self.effects = [by_term[TERM] for by_term in outcome.effects.values()]
        self.changed = np.array(list(outcome.changed.values()))
        self.significant = np.array(list(outcome.significant.values()))

    def where_changed(self, most=FIFTH):
        return [(self.effects[region], self.truth[region]) for region in np.flatnonzero(self.is_changed)[:most]]


def estimated(scans, model):
    """The first half of the `scans` are the controls."""
    design = pd.DataFrame({"Intercept": 1.0, TERM: np.repeat([0.0, 1], GROUP)})
    return estimate(scans, np.zeros(len(scans), int), np.arange(len(scans)), design, prior_deviations(model), FDR)


def trials(setting, *arguments, **options):
    return [Trial(setting, index, *arguments, **options) for index in range(STUDIES)]


def percent(values):
    return 100 * np.mean(values, 0)


def artefacts_alone(setting):
    """Studies with any significant parameter, or any changed region; and the mean probability of `artefact`."""
    figures = {}
    for condition in (None, *artefacts(setting[1])):
        studies = trials(setting, condition)
        figures[condition or "nothing"] = {
            "significant": percent([each.significant.any() for each in studies]),
            "changed": percent([each.changed.any() for each in studies]),
            "artefact": percent([each.effects[i % EVERY].explanations["artefact"] for i, each in enumerate(studies)]),
        }
    return figures


def coverage(setting):
    """By parameter, of the changed regions' 90% intervals; and the intervals' median width."""
    figures = {}
    for condition in ("one", "two", "all", "disease"):
        for regions in (FIFTH, EVERY):
            pairs = [pair for index in range(STUDIES // 2) for pair in covered(setting, index, condition, regions)]
            held, widths = zip(*pairs, strict=True)
            figures[f"{condition}, in {regions}"] = {"covered": percent(held), "width": np.median(widths, 0)}
    return figures


def covered(setting, index, condition, regions):
    trial = Trial(setting, index, condition, regions)
    for region in np.random.default_rng(index).permutation(np.flatnonzero(trial.is_changed))[:FIFTH]:
        interval, truth = trial.effects[region].intervals, trial.truth[region]
        yield (interval.q05 <= truth) & (truth <= interval.q95), interval.q95 - interval.q05


def false_discoveries(setting):
    """The mean share of false ones among the changed regions, and among the significant parameters."""
    figures = {}
    for condition, background in (("loss", None), ("two", None), ("loss", "top shell −1%")):
        studies = trials(setting, condition, FIFTH, background)
        regions = [(each.changed & ~each.is_changed).sum() / max(each.changed.sum(), 1) for each in studies]
        parameters = [false_share(each) for each in studies]
        found = [each.changed[each.is_changed].mean() for each in studies]
        name = f"{condition}, beside {background}" if background else condition
        figures[name] = {"regions": percent(regions), "parameters": percent(parameters), "found": percent(found)}
    return figures


def false_share(trial):
    signs = np.zeros_like(trial.truth)
    for region in np.flatnonzero(trial.significant.any(1)):
        signs[region] = np.sign(trial.effects[region].intervals.mean)
    is_false = trial.significant & (signs * trial.truth < 1e-4)
    return is_false.sum() / max(trial.significant.sum(), 1)


def power(setting):
    """For a loss of 0.04 in f or ndi. The t-tests are on the true means, at the same rate over all parameters."""
    figures = {}
    for regions in (FEW, EVERY):
        studies = trials(setting, "loss", regions)
        pairs = [pair for each in studies for pair in each.where_changed(FEW)]
        by_t_test = [
            stats.false_discovery_control(each.t_test, axis=None).reshape(EVERY, -1) <= FDR for each in studies
        ]
        figures[f"in {regions}"] = {
            "changed": percent([each.changed[each.is_changed].mean() for each in studies]),
            "significant": percent([each.significant[each.is_changed, 0].mean() for each in studies]),
            "t-test": percent([x[each.is_changed, 0].mean() for x, each in zip(by_t_test, studies, strict=True)]),
            "likeliest": percent([max(e.explanations, key=e.explanations.get) == 0 for e, _ in pairs]),
            "covered if alone": percent([e.alone.q05[0] <= truth[0] <= e.alone.q95[0] for e, truth in pairs]),
        }
    return figures


def whole_fits(setting):
    """One study in which every scan is fitted as a user would, with σ estimated and repairs on.

    The patients have a darker top shell and are smoothed, and the first few of their regions have the loss.
    """
    cohort = cohort_of(*setting)
    loss = change_of(cohort, "loss") * (np.arange(EVERY) < FEW)[:, None]
    faults = artefacts(cohort.shells)["top shell −1%"] | artefacts(cohort.shells)["smoothed"]

    def fits():
        scans = (
            cohort.scan(POOL + i, loss, **faults) if i >= GROUP else cohort.scan(POOL + i) for i in range(2 * GROUP)
        )
        return [whole_fit(cohort, scan) for scan in scans]

    files, plain = zip(*kept(f"{cohort.model}_{cohort.shells}_whole", fits), strict=True)
    outcome = estimated([reduced(file, True, SLOPES) for file in files], cohort.model)
    t_tests = stats.ttest_ind(plain[GROUP:], plain[:GROUP], equal_var=False).pvalue
    significant = {
        "ours": np.array(list(outcome.significant.values())),
        "t-test": stats.false_discovery_control(t_tests, axis=None).reshape(EVERY, -1) <= FDR,
    }
    changed = np.array(list(outcome.changed.values()))
    figures = {name: {"true": x[loss != 0].sum(), "false": x[loss == 0].sum()} for name, x in significant.items()}
    figures["changed"] = {"true": changed[:FEW].sum(), "false": changed[FEW:].sum()}
    return figures | {"fault": outcome.scan_wide[TERM].likeliest}


if __name__ == "__main__":
    torch.set_num_threads(1)
    settings = [(model, shells) for model in ("standard", "noddi") for shells in (2, 3)]
    parts = (artefacts_alone, coverage, false_discoveries, power, whole_fits)
    run_parts({f"{part.__name__}_{x[0]}_{x[1]}": partial(part, x) for x in settings for part in parts})
