"""Posteriors that allow for departures from the model, beside those of the ideal model.

The other people's simulations here had no part in training.
"""

from functools import partial

import numpy as np
from scipy.special import eval_legendre

import sbi_dmri
from benchmarks.common import run_parts
from sbi_dmri import Protocol
from support.data import DATA
from support.fitting import fit
from support.monte_carlo import KINDS, against, both, camino, spheres, spindle, text_data

PRICED = {
    "standard": "hcp_1200",
    "noddi": "hcp_1200",
    "sandi": "hcp_mgh",
    "nexi": "multi_delta",
    "sandix": "multi_delta",
}


def dispersed(signal, protocol, kappa):
    """Cylinders along z under a Watson lobe, and its p₂: each shell's Legendre series is scaled by the lobe's."""
    xi, degrees = (np.arange(2000) + 0.5) / 2000, np.arange(0, 16, 2)
    density = np.exp(kappa * (xi**2 - 1))
    moments, signal = eval_legendre(degrees, xi[:, None]).T @ density / density.sum(), signal.copy()
    for shell in protocol.shells:
        design = eval_legendre(degrees, protocol.bvecs[shell.volumes, 2:])
        signal[:, shell.volumes] = signal[:, shell.volumes] @ np.linalg.pinv(design).T * moments @ design.T
    return signal, moments[1]


def hexagonal(kappa):
    signal, protocol = text_data("hexagonal_cylinders")
    signal, p2 = (signal, 1) if kappa is None else dispersed(signal, protocol, kappa)
    fraction = np.loadtxt(DATA / "hexagonal_cylinders" / "truth.tsv", skiprows=1)[:, 0]
    truth = {"axons": fraction, "f": fraction, "D_a": 2, "D_e_par": 2, "p2": p2}
    return both(signal, protocol, "standard", truth, 30, 4)


def price(model, voxels=4000, seed=3000):
    """Over the parameters: coverage, and the default's RMSE and interval score over those of the ideal posterior."""
    protocol, figures = Protocol.named(PRICED[model]), {}
    for snr in (20, 50, 100):
        for tissue, departures in (("ideal tissue", False), ("with departures", True)):
            made = sbi_dmri.simulate(protocol, model, voxels, snr=snr, departures=departures, seed=seed + snr)
            results = [
                fit(made.signal, protocol, model, sigma=made.sigma, ideal_tissue=x, repair=False)
                for x in KINDS.values()
            ]
            ours, ideal = (
                against(result, {name: made.truth[name] for name in result.parameters}) for result in results
            )
            ratios = {key: [ours[name][key] / ideal[name][key] for name in ours] for key in ("rmse", "interval_score")}
            covered = {"covered": ours, "covered by the ideal": ideal}
            ranges = ratios | {key: [row["covered"] for row in rows.values()] for key, rows in covered.items()}
            figures[f"SNR {snr}, {tissue}"] = {key: [min(x), max(x)] for key, x in ranges.items()} | {
                "worst": list(ours)[np.argmax(ratios["rmse"])],
                "flagged": [100 * result.record["misfit"]["share"] for result in results],
                "source": results[0].record["posterior_source"],
            }
    return figures


if __name__ == "__main__":
    parts = {part.__name__: part for part in (camino, spindle, spheres)}
    parts |= {"parallel": partial(hexagonal, None), "dispersed": partial(hexagonal, 8)}
    run_parts(parts | {model: partial(price, model) for model in PRICED})
