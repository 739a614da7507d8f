"""Every scan of a cohort as a dot, measure by measure."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from sbi_dmri.plots.maps import FLAG_COLOURS

_COLUMNS = 5
_MOST_NAMED = 4  # scans in a panel


def strips(
    measures: Mapping[str, np.ndarray], scores: Mapping[str, np.ndarray], names: Sequence[str], limit: float
) -> Figure:
    """Scans whose score is beyond `limit` are coloured, and the furthest of them named."""
    rows = math.ceil(len(measures) / _COLUMNS)
    figure = Figure(figsize=(12, 2.6 * rows), layout="constrained")
    x = np.linspace(0, 1, len(names) + 2)[1:-1]
    for index, (key, values) in enumerate(measures.items(), 1):
        panel = figure.add_subplot(rows, _COLUMNS, index)
        distance = np.abs(scores[key])
        panel.scatter(x, values, 14, np.where(distance > limit, FLAG_COLOURS["misfit"], "0.45"))
        furthest = np.argsort(-distance)[:_MOST_NAMED]
        for scan in furthest[distance[furthest] > limit]:
            side = "left" if x[scan] < 0.5 else "right"
            panel.annotate(f" {names[scan][:24]} ", (x[scan], values[scan]), ha=side, fontsize=7, parse_math=False)
        panel.set(xticks=[], xlim=(0, 1))
        panel.margins(y=0.12)
        panel.set_title(key, parse_math=False)
    return figure
