"""What the patients of `benchmarks.study` may differ by, and a pool of subjects for each such condition.

Every pool of a setting holds the same subjects. A study takes some as controls and others as patients, so the true
effect is exactly what the condition does.
"""

import os
import pickle
from functools import cache

import numpy as np

from benchmarks.common import WORK
from support.study_cohort import Cohort
from support.study_pools import pool, whole_fit

SEED = int(os.environ.get("STUDY_SEED", 9000))  # of the anatomy and the subjects; the method was tuned on others
POOL = 80
WHOLE_FITS = 2  # of each tissue
LOSS = -0.04  # in f or ndi
LARGEST_CHANGE = 0.5  # in deviations of the prior
DISEASE = {
    "standard": {"f": -0.02, "D_a": -0.18, "D_e_par": 0.16, "D_e_perp": 0.06},
    "noddi": {"ndi": -0.04, "odi": 0.03, "fwf": 0.03},
}
CHANGES = ("loss", "one", "two", "all", "disease")


def artefacts(shells):
    def gain(shell, factor):
        return {"gains": np.where(np.arange(shells) == shell % shells, factor, 1)}

    return {
        "top shell −0.5%": gain(-1, 0.995),
        "top shell −1%": gain(-1, 0.99),
        "top shell −2%": gain(-1, 0.98),
        "lowest shell +1%": gain(0, 1.01),
        "σ +20%": {"sigma_factor": 1.2},
        "σ −20%": {"sigma_factor": 0.8},
        "smoothed": {"smoothing": 0.6},
        "immobile water": {"immobile": 0.03},
        "twice the spread": {"spread": 2},
    }


@cache
def cohort_of(model, shells):
    return Cohort(model, shells, SEED)


def change_of(cohort, name):
    """[regions, parameters]. For "one", "two" and "all", each region has a change of its own."""
    shape = cohort.regions, len(cohort.parameters)
    if name in ("loss", "disease"):
        sizes = DISEASE[cohort.model] if name == "disease" else {cohort.parameters[0]: LOSS}
        return np.broadcast_to([sizes.get(parameter, 0) for parameter in cohort.parameters], shape)
    count = {"one": 1, "two": 2, "all": shape[1]}[name]
    rng = np.random.default_rng([SEED, count, cohort.shells])
    is_changed = rng.random(shape).argsort(1) < count
    return is_changed * rng.uniform(-LARGEST_CHANGE, LARGEST_CHANGE, shape) * list(cohort.prior_deviations.values())


def kept(name, make):
    path = WORK / f"study_{SEED}_{name}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


@cache
def subjects(model, shells, condition=None, background=None):
    """The scans and their true means. Without a `condition`, they are the controls. A `background` is an artefact."""
    cohort = cohort_of(model, shells)
    tissue = condition if condition in CHANGES else None
    change = change_of(cohort, tissue) if tissue else None

    def templates():
        scans = [cohort.scan(POOL + subject, change) for subject in range(WHOLE_FITS)]
        return [whole_fit(cohort, scan, sigma=scan.sigma, repair=False)[0] for scan in scans]

    def make():
        fitted = kept(f"{model}_{shells}_{tissue}_fits", templates)
        return pool(cohort, POOL, fitted, change, **artefacts(shells).get(background or condition, {}))

    return kept(f"{model}_{shells}_{condition}{background or ''}", make)
