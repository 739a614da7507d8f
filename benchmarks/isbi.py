"""Durviaux 2017, ch. 4, on his subprotocols: generalization error on the ISBI 2015 challenge's voxels."""

from functools import partial

import numpy as np
from scipy.optimize import least_squares

import sbi_dmri
from benchmarks.common import run_parts
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.findings import sentences
from sbi_dmri.workflows.compare import compare
from support.data import DATA

MODELS = {"his": ("dti", "noddi"), "fascicles": ("multitensor", "diamond")}  # the same seed gives both one resampling
# By his numbers; from δ and Δ in ms, and the gradient's strength in mT/m.
SUBPROTOCOLS = {
    19: lambda small, big, strength: (small == 3) & (strength < 90),
    20: lambda small, big, strength: (small == 8) & (strength > 50) & (strength < 90),
    32: lambda small, big, strength: (small == 3) & (big == 60),
    39: lambda small, big, strength: (small == 8) & (big == 60),
}
REGIONS = {"genu": slice(0, 6), "fornix": slice(6, 12)}
FIBRES = spread_directions(400)
GAMMA = 2.675e8  # rad/s/T


def load(thinning=1):
    """The signal [12 voxels, volumes], its protocol, and each volume's gradient strength in mT/m."""
    folder = DATA / "isbi2015"
    scheme = np.loadtxt(folder / "isbi_schemefile.txt", comments="%")
    signal = np.concatenate([np.loadtxt(folder / f"{region}.txt", comments="%").T for region in REGIONS])
    group = np.unique(scheme[:, 3:], axis=0, return_inverse=True)[1].ravel()
    used = np.concatenate([np.flatnonzero(group == g)[::thinning] for g in range(group.max() + 1)])
    strength, big, small, te = scheme[used, 3:].T
    bvals = (GAMMA * strength * small) ** 2 * (big - small / 3) / 1e6
    protocol = sbi_dmri.Protocol(bvals, scheme[used, :3], small_delta=1e3 * small, big_delta=1e3 * big, te=1e3 * te)
    return signal[:, used], protocol, 1e3 * strength


def chosen(number):
    signal, protocol, strength = load()
    in_shells = SUBPROTOCOLS[number](protocol.small_delta.round(), protocol.big_delta.round(), strength)
    in_shells &= ~protocol.is_b0
    kept = in_shells | (protocol.is_b0 & np.isin(protocol.te, protocol.te[in_shells]))
    return signal[:, kept], protocol.take(kept)


def _tensor(x, b, bvecs):
    return np.exp(-b * np.square(bvecs @ np.array([[x[0], 0, 0], [x[1], x[2], 0], x[3:]])).sum(1))


def _noddi(x, b, bvecs):
    """x is ndi, odi, fwf and an axis. As in his §2.3, it is the extra-cellular tensor that is averaged."""
    aligned = np.square(FIBRES @ x[3:]) / (x[3:] @ x[3:])
    weights = np.exp((aligned - 1) / np.tan(np.pi / 2 * x[1]))
    along, weights = np.square(bvecs @ FIBRES.T), weights / weights.sum()
    inside = np.exp(-1.7 * b[:, None] * along) @ weights
    outside = np.exp(-1.7 * b * (1 - x[0] + x[0] * (along @ weights)))
    return x[2] * np.exp(-3 * b) + (1 - x[2]) * (x[0] * inside + (1 - x[0]) * outside)


def by_least_squares(number, folds=5):
    """The plain method, which is his: cross-validated errors of fits that are written apart from the package."""
    signal, protocol = chosen(number)
    for echo, reference in zip(protocol.echoes, protocol.references, strict=True):
        signal[:, echo] /= signal[:, reference].mean(1, keepdims=True)
    b, bvecs = protocol.b[~protocol.is_b0], protocol.bvecs[~protocol.is_b0]
    fold, errors = np.random.default_rng(0).permutation(len(b)) % folds, {"dti": [], "noddi": []}

    def fitted(model, y, start, bounds, used):
        return least_squares(lambda x: model(x, b[used], bvecs[used]) - y[used], start, bounds=bounds, ftol=1e-3).x

    for y in signal[:, ~protocol.is_b0]:
        tensor = fitted(_tensor, y, [0.5, 0, 0.5, 0, 0, 0.5], (-5, 5), fold >= 0)
        axis = np.linalg.svd([[tensor[0], 0, 0], [*tensor[1:3], 0], tensor[3:]])[0][:, 0]
        limits = [0, 0.02, 0, -2, -2, -2], [1, 0.99, 1, 2, 2, 2]
        noddi = fitted(_noddi, y, [0.6, 0.1, 0.1, *axis], limits, fold >= 0)
        for name, model, start, bounds in (("dti", _tensor, tensor, (-5, 5)), ("noddi", _noddi, noddi, limits)):
            held_out = [
                (model(fitted(model, y, start, bounds, fold != k), b, bvecs) - y)[fold == k] for k in range(folds)
            ]
            errors[name].append(1e3 * np.mean(np.concatenate(held_out) ** 2))
    return _by_region(np.array(list(errors.values())), errors)


def _by_region(errors, models):
    """Each model's mean error, and in how many of the six voxels it is the best."""
    return {
        region: {
            name: [errors[i, voxels].mean(), int((errors[:, voxels].argmin(0) == i).sum())]
            for i, name in enumerate(models)
        }
        for region, voxels in REGIONS.items()
    }


def subprotocol(number, models):
    """.632 errors of S/S₀, times 1000."""
    run = compare(*chosen(number), models, progress=False)
    return {"warnings": sentences(run.findings)} | _by_region(1e3 * run.errors[:, 0], models)


if __name__ == "__main__":
    parts = {f"{label}_{n}": partial(subprotocol, n, models) for label, models in MODELS.items() for n in SUBPROTOCOLS}
    run_parts(parts | {f"least_squares_{n}": partial(by_least_squares, n) for n in SUBPROTOCOLS})
