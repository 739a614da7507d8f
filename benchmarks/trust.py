"""The misfit flag, and the flows against exact posteriors."""

from functools import partial

import numpy as np
import torch

import sbi_dmri
from benchmarks.calibration import PROTOCOLS
from benchmarks.common import run_parts
from sbi_dmri.scan.mask.automatic import automatic_mask
from support.data import DATA, scan
from support.exact import CONVERGED, exact_posterior, is_degenerate
from support.fitting import fit, rician

SNR = 50


def false_alarms():
    """The percentage of sound voxels flagged, with σ estimated as it is for users."""
    figures = {}
    for model, name in (PROTOCOLS | {"diamond": "cusp65"}).items():
        protocol, figures[model] = sbi_dmri.Protocol.named(name), {}
        for snr in (10, 20, 50, 200):
            signal = sbi_dmri.simulate(protocol, model, 3600, snr=snr, seed=2000 + snr).signal.reshape(60, 60, -1)
            figures[model][snr] = 100 * fit(signal, protocol, model, mask=np.ones((60, 60))).record["misfit"]["share"]
    return figures


def spoiled(clean, protocol):
    """Noise-free signals with each of the faults."""
    first, second = (shell.volumes for shell in protocol.shells[:2])
    swapped, dropped = clean.copy(), clean.copy()
    swapped[:, first], swapped[:, second] = clean[:, second], clean[:, first]
    dropped[:, first[::5]] *= 0.7
    return {"two shells swapped": swapped, "20% immobile": 0.8 * clean + 0.2, "30% drop in a fifth": dropped}


def detection(model="standard"):
    """The percentage flagged of tissue voxels, which are the prior's with less than half free water."""
    protocol, prior = sbi_dmri.Protocol.named("hcp_mgh"), {"f_w": (0, 0.5)} if model == "standard" else None
    clean = sbi_dmri.simulate(protocol, model, 2500, prior=prior, seed=8).signal
    figures = {}
    for fault, signal in spoiled(clean, protocol).items():
        noisy = rician(signal, 1 / SNR, seed=9).reshape(50, 50, -1)
        fitted = partial(fit, noisy, protocol, model, mask=np.ones((50, 50)), repair=False)
        results = {
            "σ given": fitted(sigma=1 / SNR),
            "σ estimated": fitted(),
            "σ given, ideal tissue": fitted(sigma=1 / SNR, ideal_tissue=True),
        }
        figures[fault] = {label: 100 * result.record["misfit"]["share"] for label, result in results.items()}
    return figures


def real_rates():
    """The percentage flagged in each real scan."""
    image, mask = scan("brain_slice_15_shells")
    brain, figures = automatic_mask(image.signal, image.protocol)[0] & mask, {}
    for model in ("standard", "noddi", "diamond"):
        misfit = fit(image.signal, image.protocol, model, mask=mask).misfit
        figures[f"brain slice, {model}"] = {
            "brain": 100 * np.nanmean(misfit[brain]),
            "scalp": 100 * np.nanmean(misfit[mask & ~brain]),
        }
    timings = {name: DATA / "exchange_slice" / f"{name}.txt" for name in ("small_delta", "big_delta")}
    for name, model, tables in (
        ("liquid_crystal_btensor", "standard", {"bshape": DATA / "liquid_crystal_btensor" / "bshape.txt"}),
        ("hcp_mgh_voxel", "sandi", {"small_delta": 12.9, "big_delta": 21.8}),
        ("exchange_slice", "nexi", timings),
        ("exchange_slice", "sandix", timings),
    ):
        image, mask = scan(name, **tables)
        figures[f"{name}, {model}"] = (
            100 * fit(image.signal, image.protocol, model, mask=mask).record["misfit"]["share"]
        )
    return figures


def _averages(bvals, big_deltas, small_delta):
    b, big = (x.ravel() for x in np.meshgrid(bvals, big_deltas))
    return sbi_dmri.Protocol(np.append(0, b), small_delta=small_delta, big_delta=np.append(big[0], big))


# Direction averages leave no ODF to integrate out, so their likelihood is exact for any ODF.
CASES = {
    "nexi": (_averages([1000, 2500, 5000, 7500], [12, 20, 40], 4), "gaussian", 200, {"pulses": "short"}),
    "sandi": (_averages([500, 1000, 2000, 3000, 5000, 7500, 10000], [21.8], 12.9), "gaussian", 200, None),
    "noddida": (sbi_dmri.Protocol.named("coelho_sde"), "rician", 50, None),
}
RANDOM, FLAGGED, DRAWS = 35, 15, 1000


def against_exact(name):
    """On voxels from the prior, and on further ones that the flows call degenerate, so that there are enough."""
    from sbi.utils.metrics import c2st

    protocol, kind, snr, options = CASES[name]
    made = sbi_dmri.simulate(protocol, name, 20_000, snr=snr, noise=kind, model_options=options, seed=10)
    result = fit(made.signal, protocol, name, sigma=made.sigma, model_options=options, ideal_tissue=True)
    model = result._inner.posterior.model
    names = [p.name for p in model.prior.coordinates]
    flags = np.column_stack([result.map(key, "degenerate") for key in names]) == 1
    chosen = [*range(RANDOM), *(RANDOM + np.flatnonzero(flags[RANDOM:].any(1))[:FLAGGED])]
    chosen += list(range(1000, 1000 + RANDOM + FLAGGED - len(chosen)))
    scores, gaps, exact_flags = [], [], []
    for voxel in chosen:
        exact = exact_posterior(model, made.signal[voxel], made.sigma, kind, seed=int(voxel))
        tissue = model.prior.from_unit(torch.tensor(exact.u))
        draws = {key: torch.tensor(x) for key, x in result.samples(DRAWS, int(voxel)).items()}
        ours, theirs = model.prior.to_unit(draws)[0], torch.tensor(exact.u[:DRAWS])
        scores.append(float(c2st(theirs, ours, n_folds=3, classifier_kwargs={"n_estimators": 50})))
        gaps.append(exact.gap)
        exact_flags.append([is_degenerate(p.to_unit(tissue[p.name]).numpy()) for p in model.prior.coordinates])
    ours, theirs = flags[chosen], np.array(exact_flags)
    return {
        "c2st": {"median": np.median(scores), "median_of_random": np.median(scores[:RANDOM]), "worst": max(scores)},
        "gap_between_runs": {"median": np.median(gaps), "unconverged": int(np.sum(np.array(gaps) >= CONVERGED))},
        "flags": {
            "degenerate_in_the_prior": 100 * flags.any(1).mean(),
            "voxels_degenerate_by_flow": int(ours.any(1).sum()),
            "voxels_degenerate_exactly": int(theirs.any(1).sum()),
            "missed_among_the_random": int((theirs.any(1) & ~ours.any(1))[:RANDOM].sum()),
            "agreement_by_voxel": 100 * np.mean(ours.any(1) == theirs.any(1)),
            "agreement_by_parameter": 100 * np.mean(ours == theirs),
        },
    }


if __name__ == "__main__":
    parts = {part.__name__: part for part in (false_alarms, detection, real_rates)}
    parts["detection_sandi"] = partial(detection, "sandi")
    run_parts(parts | {f"exact_{name}": partial(against_exact, name) for name in CASES})
