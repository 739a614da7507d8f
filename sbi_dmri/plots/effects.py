"""The effects in a study. Tables have the columns of effects.tsv, for one term."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from sbi_dmri.plots.labels import with_unit
from sbi_dmri.plots.maps import Slice

_MOST_REGIONS = 40  # in a forest plot
_COLOURS = ("0.55", "#d55e00")  # of an effect that is not significant, and of one that is


def forest(effects: pd.DataFrame) -> Figure:
    """Each effect with its interval, and the significant ones in colour. Of many regions, the clearest are shown.

    The thin line below an interval is the one if that parameter alone changed.
    """
    clearness = (effects["p_positive"] - 0.5).abs().groupby(effects["label"]).max()
    shown = effects[effects["label"].isin(clearness.nlargest(_MOST_REGIONS).index)]
    names = shown.groupby("label")["region"].first()
    columns = list(shown.groupby("parameter", sort=False))
    figure = Figure(figsize=(1.7 * len(columns) + 2, 0.24 * len(names) + 1.1), layout="constrained")
    panels = figure.subplots(1, max(len(columns), 1), sharey=True, squeeze=False)[0]
    for panel, (parameter, rows) in zip(panels, columns, strict=False):
        colours = [_COLOURS[x] for x in rows["significant"]]
        places = np.arange(len(rows))
        panel.axvline(0, color="k", linewidth=0.7)
        panel.hlines(places, rows["q05"], rows["q95"], colours)
        panel.hlines(places + 0.3, rows["q05_alone"], rows["q95_alone"], colours, linewidth=0.6)
        panel.scatter(rows["effect"], places, 14, colours, zorder=3)
        panel.set_title(with_unit(parameter, rows["unit"].iloc[0]), fontsize=10)
        panel.tick_params(labelsize=8)
        panel.locator_params("x", nbins=3)
    panels[0].set_yticks(range(len(names)), [name[:28] for name in names], parse_math=False)
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    return figure


def subjects(term: str, panels: Sequence[tuple[str, np.ndarray, np.ndarray]]) -> Figure:
    """Each panel has a title, the term's column, and each scan's value."""
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    figure = Figure(figsize=(2.9 * columns, 2.3 * rows), layout="constrained")
    for index, (title, x, y) in enumerate(panels, 1):
        panel = figure.add_subplot(rows, columns, index)
        levels = np.unique(x)
        if len(levels) == 2:
            panel.set_xticks(levels)
            if level := re.fullmatch(r"[^:]*\[T\.(.*)\]", term):  # a formula's name for a level: group[T.patient]
                panel.set_xticklabels(["others", level[1][:18]], parse_math=False)
            x = x + np.ptp(levels) * np.random.default_rng(0).uniform(-0.15, 0.15, len(x))
        panel.plot(x, y, ".", alpha=0.8 if len(x) < 200 else 0.3)
        panel.set_title(title, fontsize=9, parse_math=False)
        panel.set_xlabel(term[:36], fontsize=9, parse_math=False)
        panel.tick_params(labelsize=8)
    return figure


def painted(effects: pd.DataFrame, atlas: np.ndarray, affine: np.ndarray | None) -> Figure:
    """The significant effects on the slice that shows most of them; other regions are grey."""
    significant = effects[effects["significant"] == 1]
    cut = Slice(atlas > 0, affine, np.isin(atlas, significant["label"]))
    labels = cut(atlas)
    columns = list(significant.groupby("parameter", sort=False))
    figure = Figure(figsize=(3.2 * len(columns), 2.9), layout="constrained")
    for panel, (parameter, rows) in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True):
        sizes: Mapping[float, float] = dict(zip(rows["label"], rows["effect"], strict=True))
        image = np.array([sizes.get(label, np.nan) for label in labels.ravel()]).reshape(labels.shape)
        limit = float(rows["effect"].abs().max())
        cut.draw(panel, labels * 0, ListedColormap(["0.6"]), (0, 1), bar=False)
        cut.draw(panel, image, "RdBu_r", (-limit, limit))
        panel.set_title(with_unit(parameter, rows["unit"].iloc[0]), fontsize=10)
    return figure
