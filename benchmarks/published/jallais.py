"""Jallais 2022, figs. 5.5, 5.14 and 5.15, and hand-derived against learned features."""

import numpy as np
import torch
from matplotlib.figure import Figure

import sbi_dmri
from benchmarks.common import OWN_STEPS, save_figure
from benchmarks.published.jallais_recipe import DRAWS, PROTOCOLS, SHOWN, SNR, THETA0, interval
from sbi_dmri.simulators.soma import soma_constant
from support.fitting import ideal_fit, scores

REPEATS = 200


def theta0_default():
    """Medians and 90% intervals of our own posteriors, whose draws are pooled over noise at SNR 50."""
    figures = {}
    for name in PROTOCOLS:
        protocol = sbi_dmri.Protocol.named(name)
        noisy = sbi_dmri.simulate(protocol, "sandi", REPEATS, prior=THETA0, snr=SNR, seed=1)
        learned = ideal_fit(noisy.signal, protocol, "sandi", sigma=noisy.sigma, steps=OWN_STEPS)
        draws = learned.samples(DRAWS // REPEATS)
        figures[name] = {key: interval(draws[key]) for key in SHOWN}
        figures[name]["coverage_90"] = {k: v["coverage_90"] for k, v in scores(learned, noisy.truth).items()}
    return figures


def features():
    """Hand-derived against learned features, on the same noisy signals."""
    protocol = sbi_dmri.Protocol.named("hcp_mgh")
    made = sbi_dmri.simulate(protocol, "sandi", 10_000, snr=SNR, seed=2)
    figures = {}
    for summary in ("rtop_lemonade", "invariants"):
        figures[summary] = scores(
            ideal_fit(made.signal, protocol, "sandi", sigma=made.sigma, summary=summary, steps=OWN_STEPS), made.truth
        )
    return figures


def ridge():
    protocol, truth = sbi_dmri.Protocol.named("ideal"), {"r_s": 17.5, "D_s": 2.3}
    made = sbi_dmri.simulate(protocol, "sandi_radius", 1, prior=THETA0 | truth, snr=200, seed=3)
    result = ideal_fit(made.signal, protocol, "sandi_radius", sigma=made.sigma)
    draws = result.samples(50_000, 0)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    joint, marginal = figure.subplots(1, 2)
    joint.hist2d(draws["r_s"], draws["D_s"], 80, [(2, 30), (1, 3)], cmap="Blues")
    radius, diffusivity = torch.meshgrid(torch.linspace(2, 30, 200), torch.linspace(1, 3, 200), indexing="ij")
    joint.contour(
        radius,
        diffusivity,
        soma_constant(radius, diffusivity, 12.9, 21.8),
        made.truth["C_s"],
        colors="r",
        linewidths=0.8,
    )
    joint.plot(*truth.values(), "r+", markersize=12)
    joint.set(xlabel="r_s (µm)", ylabel="D_s (µm²/ms)", title="posterior, and the line of the true C_s")
    marginal.hist(draws["C_s"], 120, (0, 1505))
    marginal.axvline(made.truth["C_s"][0], color="r")
    marginal.set(xlabel="C_s (µm²)", yticks=[], title="the same draws")
    save_figure(figure, "jallais_ridge")
    return {
        name: {
            "truth": made.truth[name][0],
            "interval": interval(draws[name]),
            "bits": result.map(name, "information")[0],
        }
        for name in ("r_s", "D_s", "C_s")
    }


def exchange():
    """The thesis's tissue at one diffusion time with both kinds of feature, and at three."""
    tissue = {"f_s": 0.33, "f_n": 0.335, "D_n": 2.0, "D_e": 1.0, "r_s": 16.7, "p2": 0.0}
    short = {"pulses": "short"}
    cases = {
        "one time, hand-derived": ("ideal", "rtop_exchange", short),
        "one time, learned": ("ideal", "invariants", short),
        "three times, learned": ("multi_delta", "invariants", None),
    }
    shown = ("f_n", "f_s", "D_n", "D_e", "r_s", "t_ex")
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    panels, figures = figure.subplots(2, len(shown)), {}
    for label, (name, summary, options) in cases.items():
        protocol = sbi_dmri.Protocol.named(name)

        def run(n, prior, protocol=protocol, summary=summary, options=options):
            made = sbi_dmri.simulate(protocol, "sandix", n, prior=prior, snr=100, model_options=options, seed=4)
            return made, ideal_fit(
                made.signal,
                protocol,
                "sandix",
                sigma=made.sigma,
                summary=summary,
                steps=OWN_STEPS,
                model_options=options,
            )

        made, result = run(10_000, None)
        figures[label] = {"prior": scores(result, made.truth)}
        for row, t_ex in zip(panels, (10, 60), strict=True):
            made, result = run(REPEATS, tissue | {"t_ex": t_ex})
            draws = result.samples(100)
            figures[label][t_ex] = {
                key: [np.median(result.map(key, s)) for s in ("median", "q05", "q95")] for key in shown
            }
            for panel, p in zip(
                row, (p for key in shown for p in result._inner.posterior.model.reported if p.name == key), strict=True
            ):
                edges = p.from_unit(torch.linspace(0, 1, 41)).numpy()
                panel.stairs(np.histogram(draws[p.name], edges)[0], edges, label=label)
                panel.axvline(made.truth[p.name][0], color="k", linestyle="--", linewidth=1)
                panel.set(xlabel=p.name, yticks=[], xscale=p.scale)
            row[0].set_ylabel(f"t_ex = {t_ex} ms")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save_figure(figure, "jallais_exchange")
    return figures
