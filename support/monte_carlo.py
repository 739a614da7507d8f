"""Fits of signals from Monte Carlo and finite-element simulations."""

import numpy as np

from sbi_dmri import Protocol
from support.data import DATA, scan
from support.fitting import fit, rician

KINDS = {"default": False, "ideal": True}


def interval_score(low, high, truth):
    """Of 90% intervals: the width, and 20 times any distance by which they miss (Gneiting and Raftery 2007)."""
    return float(np.mean(high - low + 20 * np.maximum(low - truth, 0) + 20 * np.maximum(truth - high, 0)))


def judged(mean, low, high, truth, flagged):
    covered = (low <= truth) & (truth <= high)
    return {
        "covered": 100 * covered.mean(),
        "flagged": 100 * flagged.mean(),
        "either": 100 * (covered | flagged).mean(),
        "error": np.abs(mean - truth).mean(),
        "rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "mean": mean.mean(),
        "interval_score": interval_score(low, high, truth),
    }


def against(result, truth):
    """`truth` may hold "axons", the sticks' share of the whole voxel."""
    figures, flagged = {}, result.misfit == 1
    for name, values in truth.items():
        if name == "axons":
            draws = result.samples(400)
            share = draws["f"] * (1 - draws["f_w"])
            estimate = share.mean(1), *np.quantile(share, [0.05, 0.95], axis=1)
        else:
            estimate = (result.map(name, statistic) for statistic in ("mean", "q05", "q95"))
        figures[name] = judged(*estimate, values, flagged)
    return figures


def both(clean, protocol, model, truth, snr, repeats):
    signal = rician(np.tile(clean, (repeats, 1)), 1 / snr, seed=1)
    truth = {name: np.resize(values, len(signal)) for name, values in truth.items()}
    fits = {kind: fit(signal, protocol, model, sigma=1 / snr, ideal_tissue=ideal) for kind, ideal in KINDS.items()}
    return {kind: against(result, truth) for kind, result in fits.items()}


def text_data(name, **timings):
    folder = DATA / name
    protocol = Protocol(np.loadtxt(folder / "dwi.bval"), np.loadtxt(folder / "dwi.bvec"), **timings)
    signal = np.atleast_2d(np.loadtxt(folder / "signal.txt"))
    return signal / signal[:, protocol.is_b0].mean(1, keepdims=True), protocol


def camino():
    cylinders, fraction = scan("camino_cylinders")[0], np.loadtxt(DATA / "camino_cylinders" / "true_fraction.txt")
    truth = {"axons": fraction, "f": fraction, "D_a": 2, "D_e_par": 2, "p2": 1}
    return both(cylinders.signal[:, 0, 0], cylinders.protocol, "standard", truth, 30, 10)


def spindle():
    """With a quarter of ball, of the diffusivity that `sandi` fixes."""
    neuron, protocol = text_data("spindle_neuron", small_delta=10, big_delta=43)
    truth = {"f_n": 0.75 * 0.239, "f_s": 0.75 * 0.761, "f_e": 0.25, "D_n": 2, "r_s": 9}
    return both(0.75 * neuron + 0.25 * np.exp(-protocol.b), protocol, "sandi", truth, 50, 300)


def spheres():
    signal, protocol = text_data("packed_spheres", small_delta=12.9, big_delta=21.8)
    return both(signal, protocol, "sandi", {"f_n": 0, "f_s": 0.628, "f_e": 0.372}, 50, 300)
