"""Priors that were learned from a scan, beside the default."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from sbi_dmri.plots.labels import with_unit
from sbi_dmri.plots.voxel import bin_edges
from sbi_dmri.simulators.prior import Parameter


def priors(parameters: Sequence[Parameter], default: np.ndarray, learned: Sequence[tuple[str, np.ndarray]]) -> Figure:
    """Each prior is given by draws [draws, parameters]; those `learned` have names."""
    columns = min(len(parameters), 4 if len(parameters) > 6 else 3)
    rows = math.ceil(len(parameters) / columns)
    figure = Figure(figsize=(3 * columns + 1.8, 2.1 * rows), layout="constrained")
    for index, p in enumerate(parameters):
        panel = figure.add_subplot(rows, columns, index + 1)
        edges = bin_edges(p, 40)
        lines = [panel.stairs(_shares(default[:, index], edges), edges, fill=True, color="0.85")]
        lines += [panel.stairs(_shares(draws[:, index], edges), edges) for _, draws in learned]
        panel.set(xlabel=with_unit(p.name, p.unit), yticks=[], xscale="log" if p.scale == "log" else "linear")
    legend = figure.legend(lines, ["default", *(name for name, _ in learned)], loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set(text=text.get_text()[:24], parse_math=False)
    return figure


def _shares(draws: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(draws, edges)[0] / len(draws)
