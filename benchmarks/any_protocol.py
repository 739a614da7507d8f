"""The shipped posteriors against ones trained for a single real protocol, on the same fresh simulations."""

from functools import partial

import numpy as np

import sbi_dmri
from benchmarks.common import OWN_STEPS, run_parts
from sbi_dmri import Protocol
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.io.gradients import Tables, read_protocol
from support.data import DATA, scan
from support.fitting import fit, scores

VOXELS = 10_000


def _table(name):
    return read_protocol(Tables(bval=DATA / "gradient_tables" / f"{name}.bval"))


def _uk_biobank():
    axes = spread_directions(100)
    order = np.random.default_rng(0).permutation(100)
    return Protocol(np.repeat([0, 1000, 2000], [5, 50, 50]), np.concatenate([np.zeros((5, 3)), axes[order]]))


def _exchange_slice():
    timings = {name: DATA / "exchange_slice" / f"{name}.txt" for name in ("small_delta", "big_delta")}
    return scan("exchange_slice", **timings)[0].protocol


PROTOCOLS = {
    "hcp": (lambda: Protocol.named("hcp_1200"), ("standard", "noddi", "sandi")),
    "hcp_mgh": (lambda: Protocol.named("hcp_mgh"), ("standard", "sandi")),
    "abcd": (lambda: _table("qsiprep/ABCD"), ("standard", "noddi")),
    "uk_biobank": (_uk_biobank, ("standard", "noddi")),
    "hcph": (lambda: _table("nifreeze/hcph_multishell"), ("standard",)),
    "mrtrix_crop": (lambda: sbi_dmri.load_scan(DATA / "mrtrix_crop" / "dwi.mif").protocol, ("standard",)),
    "brain_slice": (lambda: scan("brain_slice_15_shells")[0].protocol, ("standard", "noddi")),
    "liquid_crystal": (
        lambda: scan("liquid_crystal_btensor", bshape=DATA / "liquid_crystal_btensor" / "bshape.txt")[0].protocol,
        ("standard",),
    ),
    "exchange_slice": (_exchange_slice, ("nexi", "sandix")),
    "multi_delta": (lambda: Protocol.named("multi_delta"), ("nexi", "sandix")),
}


def _simulated(protocol, model, snr):
    """Signals, their truth and σ. With no `snr`, they span that of a posterior that is not told σ."""
    if snr is not None:
        made = sbi_dmri.simulate(protocol.rounded(), model, VOXELS, snr=snr, departures=True, seed=7000 + snr)
        return made.signal, made.truth, made.sigma
    made, rng = sbi_dmri.simulate(protocol, model, VOXELS, departures=True, seed=7000), np.random.default_rng(7000)
    sigma = 10 ** -rng.uniform(1, 3, (VOXELS, 1))
    return made.signal + sigma * rng.normal(size=made.signal.shape), made.truth, None


def _beside(result, truth, own):
    ours = scores(result, truth)
    ratios = {key: ours[key]["rmse"] / own[key]["rmse"] for key in ours}
    covered = [row["coverage_90"] for row in ours.values()]
    return {
        "coverage_90": [min(covered), max(covered)],
        "rmse_ratio": [min(ratios.values()), max(ratios.values()), max(ratios, key=ratios.get)],
        "check": result.record["posterior_check"]["failures"],
    }


def _snrs(protocol):
    return (None,) if protocol.bvecs is None else (20, 50, 100)


def coverage():
    """Of the shipped posteriors on every protocol, with what their check says. Nothing is trained."""
    figures = {}
    for name, (make, models) in PROTOCOLS.items():
        protocol = make()
        for model in models:
            covered, failed = [], []
            for snr in _snrs(protocol):
                signal, truth, sigma = _simulated(protocol, model, snr)
                result = fit(signal, protocol, posterior=model, sigma=sigma, repair=False)
                covered += [row["coverage_90"] for row in scores(result, truth).values()]
                failed += [[snr, failure] for failure in result.record["posterior_check"]["failures"]]
            figures[f"{name}, {model}"] = {"coverage_90": [min(covered), max(covered)], "check": failed}
    return figures


def against_own(name, model):
    """Where a shipped posterior fails its check, the one that `fit` then uses is scored too."""
    protocol, figures = PROTOCOLS[name][0](), {}
    for snr in _snrs(protocol):
        signal, truth, sigma = _simulated(protocol, model, snr)
        fitted = partial(fit, signal, protocol, sigma=sigma, repair=False)
        dedicated = scores(fitted(model, steps=OWN_STEPS), truth)
        figures[snr] = _beside(fitted(posterior=model), truth, dedicated)
        if figures[snr]["check"]:
            used = fitted(model)
            figures[f"{snr}, {used.record['posterior_source']}"] = _beside(used, truth, dedicated)
    return figures


if __name__ == "__main__":
    pairs = [(name, model) for name, (_, models) in PROTOCOLS.items() for model in models]
    run_parts({"coverage": coverage} | {"_".join(pair): partial(against_own, *pair) for pair in pairs})
