"""Regions of a family that the region posteriors do not assume.

There, voxels differ on the probit of the prior's cube. Here they differ in the parameters' own units, by skewed,
correlated, heavy-tailed amounts; a fifth of the regions hold a second tissue, and an edge mixes with fluid. Fibres
keep one axis and one kind of crossing through a region, and the SNR varies by a factor of 1.7 within it.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from sbi_dmri.results.stored_regions import region_file
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.lookup import model_type
from support.fitting import rician

CENTRES = {
    "standard": {
        "f": 0.55,
        "D_a": 2.3,
        "D_e_par": 1.7,
        "D_e_perp": 0.6,
        "f_w": 0.06,
        "sharpness": 0.75,
        "crossing": 0.2,
    },
    "noddi": {"ndi": 0.55, "odi": 0.22, "fwf": 0.08},
}

# The range of a region's centre, and the usual standard deviation between its voxels.
TISSUE = {
    "standard": {
        "f": (0.35, 0.7, 0.06),
        "D_a": (1.6, 2.6, 0.2),
        "D_e_par": (1.2, 2.3, 0.2),
        "D_e_perp": (0.35, 0.9, 0.1),
        "f_w": (0.02, 0.15, 0.03),
    },
    "noddi": {"ndi": (0.3, 0.75, 0.06), "odi": (0.1, 0.5, 0.06), "fwf": (0.03, 0.2, 0.03)},
    "sandi": {"f_n": (0.2, 0.5, 0.05), "f_s": (0.15, 0.4, 0.04), "D_n": (1.2, 2.6, 0.2), "C_s": (250, 800, 60)},
    "nexi": {"f_n": (0.25, 0.6, 0.05), "D_n": (1.5, 2.7, 0.2), "D_e": (0.6, 1.4, 0.12), "t_ex": (8, 60, 3)},
}
FLUID = {"standard": "f_w", "noddi": "fwf"}


@dataclass
class Population:
    """`truth` holds each parameter's mean, [regions]; `labels` count from 1."""

    signal: np.ndarray
    sigma: np.ndarray
    labels: np.ndarray
    truth: dict


def voxels(model, centre, n, rng, varied=True):
    """The tissue of one region about `centre`, without departures. Unless `varied`, its shape is always the same."""
    shape = rng if varied else np.random.default_rng(0)
    ranges = TISSUE[model.name]
    size = len(ranges) + 1
    mixing = np.eye(size) + 0.4 * shape.normal(size=(size, size))
    skewed = (rng.gamma(4, size=(n, size)) - 4) / 2 * shape.choice([-1, 1], size) * rng.gamma(8, 1 / 8, (n, 1)) ** -0.5
    offsets = skewed @ (mixing / np.linalg.norm(mixing, axis=0)) * shape.uniform(0.5, 1.5, size)
    if varied and rng.random() < 0.2:
        offsets += (rng.random((n, 1)) < 0.3) * rng.normal(0, 1.5, size)
    values = {name: centre[name] + ranges[name][2] * x for name, x in zip(ranges, offsets.T, strict=False)}
    if model.name in FLUID:
        edge = rng.random(n) < shape.uniform(0, 0.2)
        values[FLUID[model.name]] = np.abs(values[FLUID[model.name]]) + edge * rng.uniform(0, 0.6, n)
    bounds = model.prior.parameters
    tissue = {name: np.full(n, p.low) for name, p in bounds.items() if p.is_fixed}
    tissue |= {name: x.clip(bounds[name].low + 1e-3, bounds[name].high - 1e-3) for name, x in values.items()}
    if "f_s" in tissue:
        tissue["f_s"] = np.minimum(tissue["f_s"], 0.99 - tissue["f_n"]).clip(0)
        tissue["f_e"] = 1 - tissue["f_n"] - tissue["f_s"]
    tissue = {name: torch.tensor(x, dtype=torch.float32) for name, x in tissue.items()}
    tissue |= model.derived(tissue)
    axes = shape.normal(size=(2, 3))
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True) + 0.25 * rng.normal(size=(n, 2, 3))
    axes = torch.nn.functional.normalize(torch.tensor(axes).float(), dim=-1)
    if not model.has_any_odf:
        return tissue | model.orientation(tissue, torch.Generator()) | {"odf_axis": axes[:, :1]}
    sharpness = (centre["sharpness"] + 0.08 * offsets[:, -1:] + 0.03 * rng.normal(size=(n, 2))).clip(0.02, 0.97)
    second = (centre["crossing"] + 0.1 * rng.normal(size=n)).clip(0.001, 0.5)
    weights = torch.tensor(np.column_stack([1 - second, second])).float()
    return tissue | odf.lobes(axes, torch.tensor(sharpness).float(), weights)


def random_centre(model, rng):
    sharpness = (0.5, 0.9) if model.name == "standard" else (0.15, 0.7)
    centre = {name: rng.uniform(low, high) for name, (low, high, _) in TISSUE[model.name].items()}
    return centre | {"sharpness": rng.uniform(*sharpness), "crossing": rng.uniform(0, 0.4)}


def shared_departures(model, n, rng):
    """One draw for a region, which each voxel has between a half and one and a half times."""
    sizes = model.draw_departures({"like": torch.zeros(1)}, torch.Generator().manual_seed(int(rng.integers(2**31))))
    return {
        name: x * torch.tensor(np.ones(n) if name.endswith("any") else rng.uniform(0.5, 1.5, n)).float()
        for name, x in sizes.items()
    }


def population(name, protocol, sizes, snr, seed, departures=True):
    model, rng = model_type(name)(protocol), np.random.default_rng(seed)
    signals, truth = [], []
    for n in sizes:
        tissue = voxels(model, random_centre(model, rng), n, rng)
        truth.append({p.name: float(tissue[p.name].mean()) for p in model.reported})
        tissue |= shared_departures(model, n, rng) if departures else {}
        signals.append(model.real_signal(tissue).numpy())
    sigma = np.exp(rng.uniform(-0.27, 0.27, sum(sizes))).astype(np.float32) / snr
    signal = rician(np.concatenate(signals) / sigma[:, None], 1, seed) * sigma[:, None]
    labels = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    return Population(signal, sigma, labels, {name: np.array([row[name] for row in truth]) for name in truth[0]})


def separated(result):
    """Each region of a result as a subject of its own: its file, and its plain means."""
    stored, plain = region_file(result._inner), pd.DataFrame(result.regions())
    arrays = {
        name: x for name, x in vars(stored).items() if name not in ("parameters", "statistics", "fluid", "labels")
    }
    return [
        (
            replace(stored, labels=np.ones(1, int), **{name: x[[index]] for name, x in arrays.items()}),
            plain[plain["label"] == label]["mean"].to_numpy(),
        )
        for index, label in enumerate(stored.labels)
    ]
