"""Coelho 2019, §3.3.3: the grid of Table 3.3, and the two tissues of Table 3.2."""

import itertools

import numpy as np
import torch
from matplotlib.figure import Figure

import sbi_dmri
from benchmarks.common import save_figure
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.models.noddida import Noddida
from support.fitting import ideal_fit, rician, scores

NAMES = ("f", "D_a", "D_e_par", "D_e_perp", "c2")
GRID = (
    (0.1, 0.3, 0.5, 0.7, 0.9),
    (0.3, 0.8, 1.3, 1.8, 2.3),
    (0.8, 1.3, 1.8),
    (0.5, 1.0, 1.5),
    (0.84, 2.58, 4.75, 9.27, 15.53, 33.70),  # κ
)
SETS = {"A": (0.38, 0.50, 2.10, 0.74, 64.0), "B": (0.77, 2.23, 0.16, 1.48, 4.0)}
PROTOCOLS = ("coelho_sde", "coelho_dde")
SNR = 50


def _fit(protocol_name, rows, repeats, summary="invariants"):
    """Each row of (f, D_a, D_e∥, D_e⊥, κ) about `repeats` random axes, each with its own noise."""
    protocol = sbi_dmri.Protocol.named(protocol_name)
    *kernel, kappa = torch.tensor(rows).repeat_interleave(repeats, 0).T
    tissue = dict(zip(NAMES, (*kernel, odf.mean_square_cosine(kappa)), strict=True))
    signal = Noddida(protocol).signal(tissue | odf.watson(kappa, torch.Generator().manual_seed(5))).numpy()
    result = ideal_fit(rician(signal, 1 / SNR, seed=6), protocol, "noddida", sigma=1 / SNR, summary=summary)
    return result, {name: value.numpy() for name, value in (tissue | {"odi": odf.odi_from_kappa(kappa)}).items()}


def grid():
    """The RMSE of each grid point over 50 noise draws, averaged over the grid."""
    figures = {}
    for protocol, summary in (*((name, "invariants") for name in PROTOCOLS), ("coelho_dde", "cumulants")):
        result, truth = _fit(protocol, list(itertools.product(*GRID)), 50, summary)
        found = scores(result, truth)
        figures[f"{protocol}, {summary}"] = {
            statistic: {
                name: np.sqrt(((result.map(name, statistic) - truth[name]) ** 2).reshape(-1, 50).mean(1)).mean()
                for name in NAMES
            }
            for statistic in ("mean", "median", "map")
        } | {"coverage_90": {name: found[name]["coverage_90"] for name in NAMES}}
    return figures


def branches():
    """Joint draws pooled over noise draws. The branches are told apart by the sign of D_a − D_e∥."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    figures = {}
    for panels, (label, row) in zip(figure.subplots(2, 4), SETS.items(), strict=True):
        for index, protocol in enumerate(PROTOCOLS):
            result, truth = _fit(protocol, [row], 500)
            draws = result.samples(400)
            right = (draws["D_a"] > draws["D_e_par"]) == (row[1] > row[2])
            figures[f"{label}, {protocol}"] = {
                "mass_on_the_true_branch": right.mean(),
                "degenerate_D_a": result.map("D_a", "degenerate").mean(),
            } | {f"rmse_{name}": found["rmse"] for name, found in scores(result, truth).items()}
            pairs = {("D_a", "D_e_par"): [(0.1, 3), (0.1, 3)], ("D_a", "f"): [(0.1, 3), (0, 1)]}
            for panel, ((x, y), limits) in zip(panels[2 * index :], pairs.items(), strict=False):
                counts, *edges = np.histogram2d(draws[x].ravel(), draws[y].ravel(), 60, limits)
                panel.pcolormesh(*edges, np.sqrt(counts.T), cmap="Blues")
                panel.plot(truth[x][0], truth[y][0], "r+", markersize=12)
                panel.set(
                    xlabel=x, ylabel=y, title=f"set {label}, {'single' if index == 0 else 'with planar'} encoding"
                )
    save_figure(figure, "coelho_branches")
    return figures
