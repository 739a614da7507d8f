"""Jallais 2022, figs. 5.2, 5.3, 5.4 and 5.6, with the thesis's own recipe."""

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.optimize import least_squares

import sbi_dmri
from benchmarks.common import WORK, save_figure
from sbi_dmri.cli.main import main
from sbi_dmri.summaries.rtop_lemonade import RtopLemonade
from sbi_dmri.training.published import thesis
from sbi_dmri.training.published.thesis import AXES, tissue_at
from support.fitting import ideal_fit, scores

# The soma is given by its radius, since C_s (617 µm² on HCP MGH) depends on the timing.
THETA0 = {"f_n": 0.45, "f_s": 0.15, "D_n": 2.5, "r_s": 12.0, "p2": 0.5}
SHOWN = ("f_n", "f_s", "f_e", "D_n", "C_s", "p2")
THETA0_TISSUE = {"f_n": 0.45, "f_s": 0.15, "D_n": 2.5, "C_s": 617.0, "p2": 0.5}
TIME = 17.5  # ms, on `ideal` and `hcp_mgh`
RANGES = dict.fromkeys(SHOWN, (0.0, 1.0)) | {p.name: (p.low, p.high) for p in AXES}  # of the thesis's prior
PROTOCOLS = ("ideal", "hcp_mgh", "hcp_1200")
SNR = 50
DRAWS = 10_000


def trained(recipe="thesis"):
    """One posterior serves every protocol, as in the thesis: the unitless equations know no b-values."""
    out = WORK / f"{recipe}_hcp_mgh"
    if not (out / "posterior.safetensors").exists():
        main(["train", f"recipe={recipe}", "protocol=hcp_mgh", f"out='{out}'"])
    return sbi_dmri.load_posterior(out)._inner


def as_tissue(values):
    return {name: torch.tensor(value, dtype=torch.float32).reshape(-1) for name, value in values.items()}


@torch.no_grad()
def thesis_draws(maf, features, draws=DRAWS):
    """Each parameter as [rows, draws], over the thesis's whole prior. Draws outside it are rejected, as NaN."""
    noise = torch.randn(len(features) * draws, 5, generator=torch.Generator().manual_seed(0))
    box = maf.box_draws(features.float().repeat_interleave(draws, 0), noise)
    box[((box < 0) | (box > 1)).any(1)] = torch.nan
    return {name: values.view(-1, draws).numpy() for name, values in tissue_at(box).items()}


def interval(draws):
    return np.nanpercentile(draws, [50, 5, 95])


def _solved(features, time):
    """The tissue whose eq. 5.1 is nearest to `features`, with no network at all."""

    def residual(box):
        return (thesis.statistics(tissue_at(torch.tensor(box)[None]), time) / features - 1)[0].numpy()

    starts = np.random.default_rng(0).uniform(0.1, 0.9, (10, 5))
    best = min((least_squares(residual, u, bounds=(0, 1), gtol=1e-14) for u in starts), key=lambda run: run.cost)
    tissue = tissue_at(torch.tensor(best.x)[None])
    return {key: float(tissue[key]) for key in SHOWN}


def theta0():
    """Figs. 5.2 and 5.4: medians and 90% intervals, from the closed forms and from noise-free signals."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    figures, maf = {}, trained().network.joint
    for panels, name in zip(figure.subplots(3, len(SHOWN)), PROTOCOLS, strict=True):
        protocol = sbi_dmri.Protocol.named(name)
        clean = sbi_dmri.simulate(protocol, "sandi", 1, prior=THETA0)
        # Our usual extractor accepts some bias to resist noise, of which there is none here.
        summary = RtopLemonade(protocol, design_snr=1e5)
        time = summary.pulses[0].time
        cases = {
            "closed form": thesis.statistics({key: torch.tensor(v).double() for key, v in clean.truth.items()}, time),
            "extracted": summary(torch.tensor(clean.signal).double()),
        }
        figures[name] = {"truth": {key: clean.truth[key][0] for key in SHOWN}}
        for label, features in cases.items():
            draws = thesis_draws(maf, features)
            draws["C_s"] *= time / TIME  # the statistics hold only C_s/t
            for panel, key in zip(panels, SHOWN, strict=True):
                heights, edges = np.histogram(draws[key], 80, RANGES[key])
                panel.stairs(heights / max(heights.max(), 1), edges, label=label, fill=True, alpha=0.6)
                panel.plot(clean.truth[key][0], 1.06, "kv")
                panel.set(xlabel=key, yticks=[])
            figures[name][label] = {key: interval(draws[key]) for key in SHOWN} | {
                "inside_prior": np.isfinite(draws["f_n"]).mean(),
                "statistics": features[0].numpy(),
            }
            figures[name][f"solved, {label}"] = _solved(features, time)
        panels[0].set_ylabel(name)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    save_figure(figure, "jallais_theta0")
    return figures


def noisy():
    """Both recipes' maps of the signals that `jallais.features` gives to our own training."""
    return {recipe: _noisy_scores(trained(recipe)) for recipe in ("thesis", "published")}


def _noisy_scores(posterior):
    protocol = sbi_dmri.Protocol.named("hcp_mgh")
    made = sbi_dmri.simulate(protocol, "sandi", 10_000, snr=SNR, seed=2)
    # The same straight from the MAF, in case the marginal flows imitate it badly.
    few = ideal_fit(made.signal[:1000], protocol, posterior=posterior).samples(200)
    ranks = {name: (draws < made.truth[name][:1000, None]).mean(1) for name, draws in few.items()}
    return {
        "maps": scores(ideal_fit(made.signal, protocol, posterior=posterior), made.truth),
        "joint_coverage_90": {name: 100 * np.mean(np.abs(rank - 0.5) < 0.45) for name, rank in ranks.items()},
    }


def recovery():
    """Fig. 5.3: the error of the posterior mean on closed forms from the thesis's prior, and where it is sharp."""
    maf = trained().network.joint
    truth = tissue_at(torch.rand(2000, 5, generator=torch.Generator().manual_seed(5)))
    draws = thesis_draws(maf, thesis.statistics(truth, TIME), 200)
    figure = Figure(figsize=(13, 2.8), layout="constrained")
    figures, sharp = {}, {}
    for panel, key in zip(figure.subplots(1, len(SHOWN)), SHOWN, strict=True):
        true, span = truth[key].numpy(), np.ptp(RANGES[key])
        error = 100 * (np.nanmean(draws[key], 1) - true) / span
        low, high = np.nanpercentile(draws[key], [5, 95], axis=1)
        sharp[key] = high - low < span / 5
        panel.scatter(true, error, s=2, alpha=0.4)
        panel.set(xlabel=f"true {key}", ylim=(-30, 30))
        figures[key] = {
            "median_error": np.nanmedian(np.abs(error)),
            "median_width": 100 * np.nanmedian(high - low) / span,
            "sharp": 100 * sharp[key].mean(),
            "coverage_90": 100 * np.mean((low <= true) & (true <= high)),
        }
    figure.axes[0].set_ylabel("mean − truth (% of the range)")
    save_figure(figure, "jallais_recovery")
    figures["all_sharp"] = 100 * np.all(list(sharp.values()), 0).mean()
    for constant in (300.0, 617.0, 900.0, 1200.0):
        draws = thesis_draws(maf, thesis.statistics(as_tissue(THETA0_TISSUE | {"C_s": constant}), TIME))
        figures[f"θ₀ with C_s {constant:g}"] = {key: interval(draws[key]) for key in SHOWN}
    return figures


def spread():
    """Fig. 5.6: each posterior's standard deviation over the fractions, at θ₀'s C_s and at a larger one."""
    steps = np.linspace(0.02, 0.98, 25)
    f_n, f_s = np.meshgrid(steps, steps)
    valid = f_n + f_s < 0.99
    regions = {"f_s < 0.1": f_s < 0.1, "f_s > 0.5": f_s > 0.5, "f_n < 0.1": f_n < 0.1, "f_n > 0.5": f_n > 0.5}
    figure = Figure(figsize=(13, 4.6), layout="constrained")
    figures, maf = {}, trained().network.joint
    for row, constant in zip(figure.subplots(2, len(SHOWN), sharex=True, sharey=True), (617, 1200), strict=True):
        values = {key: np.full(valid.sum(), value) for key, value in (THETA0_TISSUE | {"C_s": constant}).items()}
        features = thesis.statistics(as_tissue(values | {"f_n": f_n[valid], "f_s": f_s[valid]}), TIME)
        draws = thesis_draws(maf, features, 300)
        for panel, key in zip(row, SHOWN, strict=True):
            share = np.full(valid.shape, np.nan)
            share[valid] = 100 * np.nanstd(draws[key], 1) / np.ptp(RANGES[key])
            image = panel.pcolormesh(steps, steps, share, norm="log", vmin=0.1, vmax=30)
            panel.set(title=key)
            figures[f"C_s {constant}: {key}"] = {label: np.nanmedian(share[part]) for label, part in regions.items()}
        row[0].set_ylabel(f"true f_s, at C_s = {constant}")
    figure.supxlabel("true f_n")
    figure.colorbar(image, ax=figure.axes, label="SD (% of the range)")
    save_figure(figure, "jallais_spread")
    return figures
