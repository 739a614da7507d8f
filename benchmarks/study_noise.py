"""Studies whose groups differ only in noise or protocol; studies of real scans; and how large a study can be.

Fitting thousands of subjects would take hours, so each condition has a pool of subjects of one region each, and a study
draws its groups from pools. The studies are thus not independent: the pools hold six that share no subject.
"""

import json
import pickle
import resource
import subprocess
import sys
import tempfile
from collections import namedtuple
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

from benchmarks.common import WORK, run_parts, timed
from benchmarks.regions import shells_of, two_shells, white_matter
from sbi_dmri import Protocol, study
from sbi_dmri.io.output.folder import write_json
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.studies.effects import estimate
from sbi_dmri.studies.protocols import group_protocols
from sbi_dmri.studies.sources import reduced
from support.data import DATA
from support.fitting import fit, rician
from support.populations import CENTRES, TISSUE, separated, shared_departures, voxels
from support.study_pools import SLOPES, prior_deviations

SEED, GROUP, POOL, VOXELS, STUDIES = 8000, 20, 120, 200, 150
PROTOCOLS = {"hcp": lambda: Protocol.named("hcp_1200"), "two": two_shells}
BETWEEN = 0.4  # each parameter's deviation between subjects, over that between voxels: 0.024 for f
Outcome = namedtuple("Outcome", "intervals p_value significant t_test")


@cache
def pool(name, protocol_name, snr):
    """Subjects' region files of one region each, and their plain means. All have the same departures."""
    path = WORK / f"study_noise_{SEED}_{name}_{protocol_name}_{snr}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    protocol, rng = PROTOCOLS[protocol_name](), np.random.default_rng([SEED, *path.name.encode()])
    model, clean = model_type(name)(protocol), []
    for _ in range(POOL):
        spreads = {key: row[2] for key, row in TISSUE[name].items()} | {"sharpness": 0.06, "crossing": 0.06}
        centre = {key: x + BETWEEN * spreads[key] * rng.normal() for key, x in CENTRES[name].items()}
        tissue = voxels(model, centre, VOXELS, rng, varied=False)
        clean.append(model.real_signal(tissue | departures_of(model)).numpy())
    signal, labels = rician(np.concatenate(clean), 1 / snr, rng), np.repeat(np.arange(POOL) + 1, VOXELS)
    result = fit(signal, protocol, name, sigma=1 / snr, labels=labels, repair=False)
    path.write_bytes(pickle.dumps(subjects := separated(result)))
    return subjects


def departures_of(model):
    rng = np.random.default_rng(SEED)
    return next(x for x in iter(lambda: shared_departures(model, VOXELS, rng), None) if x["departure.any"].all())


def compared(model, first, second):
    """The group's intervals, the region's p value, which parameters are significant, and the t-test."""
    files, plain = zip(*first, *second, strict=True)
    protocols = group_protocols([file.statistics for file in files]).indices
    design = pd.DataFrame({"Intercept": 1.0, "group": np.repeat([0.0, 1], [len(first), len(second)])})
    scans = [reduced(file, True, SLOPES) for file in files]
    outcome = estimate(scans, protocols, np.arange(len(files)), design, prior_deviations(model), 0.05)
    test = stats.ttest_ind(plain[len(first) :], plain[: len(first)], equal_var=False)
    effect = outcome.effects[1]["group"]
    return Outcome(effect.intervals, effect.p_value, outcome.significant[1, "group"], test.pvalue)


def studies(model, first, second):
    rng = np.random.default_rng(SEED)
    for _ in range(STUDIES):
        order = rng.permutation(min(len(first), len(second)))
        yield compared(model, [first[i] for i in order[:GROUP]], [second[i] for i in order[GROUP : 2 * GROUP]])


def excluding(outcomes):
    """By parameter, the percentage of 90% intervals that exclude zero: ours, and the t-test's."""
    ours = [(each.intervals.q05 > 0) | (each.intervals.q95 < 0) for each in outcomes]
    plain = [each.t_test < 0.1 for each in outcomes]
    return {"ours": 100 * np.mean(ours, 0), "t-test": 100 * np.mean(plain, 0)}


def null(name):
    pairs = {f"SNR 15 and 35, {x}": (pool(name, x, 15), pool(name, x, 35)) for x in PROTOCOLS}
    pairs["two protocols"] = pool(name, "hcp", 35), pool(name, "two", 35)
    pairs["alike"] = (pool(name, "hcp", 35),) * 2
    outcomes = {condition: list(studies(name, *pair)) for condition, pair in pairs.items()}
    alarms = {name: 100 * np.mean([each.p_value < 0.05 for each in x]) for name, x in outcomes.items()}
    return {name: excluding(x) | {"region changed": alarms[name]} for name, x in outcomes.items()}


def pseudo_subjects():
    """20 + 20 scans of the real slice's white matter, each with 24 random directions of 33 in two shells.

    The second group gets noise that doubles σ. Ten regions are tested, so a rate is of those, over the parameters.
    """
    brain, mask, white, sigma = white_matter()
    (signal, protocol), rng, figures = shells_of(brain, (1000, 2000)), np.random.default_rng(SEED), {}
    labels = np.zeros(white.shape, int)
    labels[white] = 1 + 10 * np.arange(white.sum()) // white.sum()
    for model in CENTRES:
        groups = [], []
        for index in range(2 * GROUP):
            kept = [np.flatnonzero(protocol.is_b0), *(rng.permutation(s.volumes)[:24] for s in protocol.shells)]
            kept = np.sort(np.concatenate(kept))
            image = rician(signal[..., kept], np.sqrt(3) * sigma, rng) if index % 2 else signal[..., kept]
            groups[index % 2].append(separated(fit(image, protocol.take(kept), model, mask=mask, labels=labels)))
        outcomes = [compared(model, *([scan[region] for scan in group] for group in groups)) for region in range(10)]
        plain = np.mean([[scan[region][1] for scan in group] for region in range(10) for group in groups], 1)
        figures[model] = excluding(outcomes) | {
            "effect": np.mean([each.intervals.mean for each in outcomes], 0),
            "significant": int(np.sum([each.significant for each in outcomes])),
            "plain difference": plain[1::2].mean(0) - plain[::2].mean(0),
        }
    return figures


def pig_cord(model):
    """Halves of eleven scans of one fixed cord, drawn by lot; and the first five against the last six.

    Δ grows by 45% from the first scan to the last, and is not given. Each scan needs a network of its own. Those are
    trained only briefly, since a study reads a region's amplitudes and not its maps.
    """
    folder, rng = DATA / "pig_cord_repeats", np.random.default_rng(SEED)
    fits = WORK / f"study_noise_pig_cord_{model}"
    images = sorted(folder.glob("delta*.nii.gz"))
    names = [f"sub-{image.name.split('.')[0]}" for image in images]
    for name, image in zip(names, images, strict=True):
        if not (fits / name).exists():
            options = "--mask", folder / "mask.nii.gz", "--labels", folder / "atlas.nii.gz", "--no-report"
            command = "fit", image, "--model", model, "--train-steps", "400", *options, "--out", fits / name
            subprocess.run([sys.executable, "-m", "sbi_dmri", *command], check=True, capture_output=True)

    def found(order):
        outcome = study(fits, {"participant_id": names, "half": np.where(order < 5, "a", "b")}, "half")
        return outcome.changes["changed"].any(), outcome.effects["significant"].any()

    changed, significant = 100 * np.mean([found(rng.permutation(len(names))) for _ in range(60)], 0)
    in_order = [bool(x) for x in found(np.arange(len(names)))]
    return {"changed": changed, "significant": significant, "changed and significant, in order": in_order}


def scale():
    """The command on 1,000 folders of 100 regions each, which are drawn from one pool."""
    files, rng = [file for file, _ in pool("standard", "hcp", 35)], np.random.default_rng(SEED)
    joined = {name: np.concatenate([getattr(x, name) for x in files]) for name in vars(files[0])}
    record = {"format_version": 1, "command": "fit", "model": "standard", "files": ["regions.npz"], "prior": {}}
    record |= {"units": dict.fromkeys(files[0].parameters, ""), "noise": {"median_snr": 35}}
    record |= {"free_water_diffusivity": 3, "model_options": {}}
    with tempfile.TemporaryDirectory() as name:
        root, names = Path(name), [f"sub-{index:04}" for index in range(1000)]
        for subject in names:
            chosen = rng.integers(len(files), size=100)
            arrays = {k: x[chosen] for k, x in joined.items() if k not in ("parameters", "statistics", "fluid")}
            (root / "fits" / subject).mkdir(parents=True)
            replace(files[0], **arrays | {"labels": np.arange(100) + 1, "names": np.arange(100).astype(str)}).write(
                root / "fits" / subject / "regions.npz"
            )
            write_json(root / "fits" / subject / "run.json", record)
        facts = {
            "group": rng.choice(["a", "b"], 1000),
            "age": rng.uniform(20, 80, 1000),
            "sex": rng.choice(["F", "M"], 1000),
        }
        pd.DataFrame({"participant_id": names} | facts).to_csv(root / "participants.tsv", sep="\t", index=False)
        command = [
            sys.executable,
            "-m",
            "sbi_dmri",
            "study",
            root / "fits",
            "--participants",
            root / "participants.tsv",
        ]
        command += ["--formula", "group + age + sex", "--out", root / "study"]
        seconds = timed(partial(subprocess.run, command, check=True, capture_output=True))[1]
        scans = len(json.loads((root / "study/run.json").read_text())["scans"])
    return {"seconds": seconds, "GB": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20, "scans": scans}


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {f"{part.__name__}_{name}": partial(part, name) for part in (null, pig_cord) for name in CENTRES}
    run_parts(parts | {"pseudo_subjects": pseudo_subjects, "scale": scale})
