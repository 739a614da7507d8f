"""Protocols side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_MARKERS = {1.0: "o", -0.5: "s", 0.0: "D"}  # by the shape of the b-tensor
_GROUP_WIDTH = 0.8  # of one parameter's bars together


def design_figure(scores: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Each protocol's shells, then its errors and degenerate shares, or without a posterior its bounds."""
    names = list(next(iter(scores.values()))["parameters"])
    with_errors = any(score["posterior_source"] for score in scores.values())
    figure = Figure(figsize=(14, 4), layout="constrained")
    shells, bounds, *others = figure.subplots(1, 4 if with_errors else 2)
    width = _GROUP_WIDTH / len(scores)
    labels = [label[-28:].replace("$", r"\$") for label in scores]
    for index, score in enumerate(scores.values()):
        colour = f"C{index}"
        for shell in score["protocol"]["shells"]:
            beside = index + 0.3 * (1 - shell["bshape"]) / 1.5  # shapes at one b must not hide one another
            marker = _MARKERS.get(shell["bshape"], "^")
            shells.scatter(beside, shell["b"], 3 * shell["n"], colour, marker=marker, alpha=0.7)
        rows = [score["parameters"][name] for name in names]
        x = np.arange(len(names)) + (index + 0.5) * width - _GROUP_WIDTH / 2
        bound = _column(rows, "cramer_rao")
        bounds.bar(x, np.where(np.isfinite(bound), bound, np.nan), width, color=colour, label=labels[index])
        for place in x[np.isinf(bound)]:
            bounds.text(place, 0.95, "∞", color=colour, ha="center", transform=bounds.get_xaxis_transform())
        if with_errors:
            errors, degenerate = others
            errors.bar(x, 100 * (_column(rows, "rmse") / _column(rows, "prior_rmse")), width, color=colour)
            degenerate.bar(x, 100 * _column(rows, "degenerate"), width, color=colour)
    shells.set(title="shells: ● linear  ■ planar  ◆ spherical", ylabel="b (s/mm²)", xticks=[], ylim=(0, None))
    shells.set_xlim(-0.5, len(scores) - 0.2)
    titles = ("median Cramér–Rao bound", "posterior error, % of the prior's", "degenerate voxels, %")
    for panel, title in zip((bounds, *others), titles, strict=False):
        panel.set_xticks(range(len(names)), names, rotation=45, ha="right")
        panel.set(title=title, xlim=(-0.5, len(names) - 0.5))
    if any(np.isfinite(row["cramer_rao"]) for score in scores.values() for row in score["parameters"].values()):
        bounds.set_yscale("log")
    figure.legend(bounds.containers, labels, loc="outside lower center", ncols=min(len(scores), 5), frameon=False)
    return figure


def _column(rows: list[Mapping[str, float]], key: str) -> np.ndarray:
    return np.array([row.get(key, np.nan) for row in rows])
