"""Many simulated studies of 20 + 20 subjects, beside t-tests on the plain means of their maps.

Fitting thousands of subjects would take hours, so each condition has a pool of subjects, and a study draws its
groups from pools. The studies are thus not independent: the pools hold six that share no subject.
"""

import json
import pickle
import resource
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

from benchmarks.common import WORK, run_parts, timed
from benchmarks.regions import shells_of, two_shells, white_matter
from sbi_dmri import Protocol
from sbi_dmri.io.output.folder import write_json
from sbi_dmri.simulators.lookup import model_type
from sbi_dmri.studies.effects import estimate
from sbi_dmri.studies.scans import protocol_of
from sbi_dmri.studies.sources import reduced
from support.fitting import fit, rician
from support.populations import CENTRES, TISSUE, separated, shared_departures, voxels

SEED, GROUP, POOL, VOXELS, STUDIES = 8000, 20, 120, 200, 150
PROTOCOLS = {"hcp": lambda: Protocol.named("hcp_1200"), "two": two_shells}
BETWEEN = 0.4  # each parameter's deviation between subjects, over that between voxels: 0.024 for f
CHANGES = {"f": -0.04, "ndi": -0.04, "D_a": -0.3, "D_e_perp": 0.1}


@cache
def pool(name, protocol_name, snr, changed=None):
    """Subjects' region files of one region each, and their plain means. All have the same departures."""
    path = WORK / f"study_{SEED}_{name}_{protocol_name}_{snr}_{changed}.pickle"
    if path.exists():
        return pickle.loads(path.read_bytes())
    protocol, rng = PROTOCOLS[protocol_name](), np.random.default_rng([SEED, *path.name.encode()])
    model, clean = model_type(name)(protocol), []
    for _ in range(POOL):
        spreads = {key: row[2] for key, row in TISSUE[name].items()} | {"sharpness": 0.06, "crossing": 0.06}
        centre = {key: x + BETWEEN * spreads[key] * rng.normal() for key, x in CENTRES[name].items()}
        centre |= {changed: centre[changed] + CHANGES[changed]} if changed else {}
        tissue = voxels(model, centre, VOXELS, rng, varied=False)
        clean.append(model.real_signal(tissue | departures_of(model)).numpy())
    signal, labels = rician(np.concatenate(clean), 1 / snr, rng), np.repeat(np.arange(POOL) + 1, VOXELS)
    result = fit(signal, protocol, name, sigma=1 / snr, labels=labels, repair=False)
    path.write_bytes(pickle.dumps(subjects := separated(result)))
    return subjects


def departures_of(model):
    rng = np.random.default_rng(SEED)
    return next(x for x in iter(lambda: shared_departures(model, VOXELS, rng), None) if x["departure.any"].all())


def compared(first, second):
    """The effect of the group, whether it is significant, and the t-test's p values and differences."""
    files, plain = zip(*first, *second, strict=True)
    known, group = [], np.repeat([0.0, 1], [len(first), len(second)])
    protocols = np.array([protocol_of(file.statistics, known) for file in files])
    design = pd.DataFrame({"Intercept": 1.0, "group": group})
    outcome = estimate([reduced(file, True, 4) for file in files], protocols, np.arange(len(files)), design, 0.05)
    test = stats.ttest_ind(plain[len(first) :], plain[: len(first)], equal_var=False)
    return outcome.effects[1]["group"], outcome.significant[1, "group"], test


def studies(first, second):
    rng = np.random.default_rng(SEED)
    for _ in range(STUDIES):
        order = rng.permutation(min(len(first), len(second)))
        yield compared([first[i] for i in order[:GROUP]], [second[i] for i in order[GROUP : 2 * GROUP]])


def excluding(outcomes):
    """By parameter, the percentage of 90% intervals that exclude zero: ours, and the t-test's."""
    ours, plain = zip(*(((e.q05 > 0) | (e.q95 < 0), test.pvalue < 0.1) for e, _, test in outcomes), strict=True)
    return {"ours": 100 * np.mean(ours, 0), "t-test": 100 * np.mean(plain, 0)}


def null(name):
    pairs = {f"SNR 15 and 35, {x}": (pool(name, x, 15), pool(name, x, 35)) for x in PROTOCOLS}
    pairs["two protocols"] = pool(name, "hcp", 35), pool(name, "two", 35)
    pairs["alike"] = (pool(name, "hcp", 35),) * 2
    outcomes = {condition: list(studies(*pair)) for condition, pair in pairs.items()}
    alarms = {name: 100 * np.mean([effect.p_value < 0.05 for effect, _, _ in x]) for name, x in outcomes.items()}
    return {name: excluding(x) | {"region changed": alarms[name]} for name, x in outcomes.items()}


def changes(name):
    """For each true change: how often it is found, its estimate, and how it is explained."""
    figures, sure = {}, {protocol: [] for protocol in PROTOCOLS}
    for protocol in PROTOCOLS:
        controls = pool(name, protocol, 35)
        parameters = list(controls[0][0].parameters)
        for changed in (None, *(x for x in CHANGES if x in parameters)):
            outcomes = list(studies(controls, pool(name, protocol, 35, changed) if changed else controls))
            index = parameters.index(changed) if changed else "none"
            best = [max(effect.explanations.items(), key=lambda x: x[1]) for effect, _, _ in outcomes]
            sure[protocol] += [key == index for key, probability in best if probability >= 0.9]
            if changed:
                adjusted = [stats.false_discovery_control(test.pvalue) < 0.05 for _, _, test in outcomes]
                figures[f"{protocol}, {changed}"] = excluding(outcomes) | {
                    "significant": 100 * np.mean([significant for _, significant, _ in outcomes], 0),
                    "significant by the t-test": 100 * np.mean(adjusted, 0),
                    "region changed": 100 * np.mean([effect.p_value < 0.05 for effect, _, _ in outcomes]),
                    "explanations": 100 * np.mean([list(effect.explanations.values()) for effect, _, _ in outcomes], 0),
                    "effect": np.mean([effect.mean[index] for effect, _, _ in outcomes]),
                    "covered": 100
                    * np.mean([e.q05[index] <= CHANGES[changed] <= e.q95[index] for e, _, _ in outcomes]),
                    "likeliest": 100 * np.mean([key == index for key, _ in best]),
                }
    return figures | {"given 90%": {protocol: [100 * np.mean(x), len(x)] for protocol, x in sure.items()}}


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
        outcomes = [compared(*([scan[region] for scan in group] for group in groups)) for region in range(10)]
        plain = np.mean([[scan[region][1] for scan in group] for region in range(10) for group in groups], 1)
        figures[model] = excluding(outcomes) | {
            "effect": np.mean([effect.mean for effect, _, _ in outcomes], 0),
            "significant": int(np.sum([significant for _, significant, _ in outcomes])),
            "plain difference": plain[1::2].mean(0) - plain[::2].mean(0),
        }
    return figures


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
            arrays = {k: x[chosen] for k, x in joined.items() if k not in ("parameters", "statistics")}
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
    parts = {f"{part.__name__}_{name}": partial(part, name) for part in (null, changes) for name in CENTRES}
    run_parts(parts | {"pseudo_subjects": pseudo_subjects, "scale": scale})
