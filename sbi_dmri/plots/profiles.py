"""Parameters along a bundle."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from sbi_dmri.plots.labels import with_unit

_COLUMNS = 4


def profile_figure(rows: Sequence[Mapping[str, Any]], units: Mapping[str, str]) -> Figure:
    height = math.ceil(len(units) / _COLUMNS)
    figure = Figure(figsize=(13, 2.7 * height), layout="constrained")
    for index, (name, unit) in enumerate(units.items(), 1):
        nodes = [row for row in rows if row["parameter"] == name]
        x, mean, low, high = ([row[key] for row in nodes] for key in ("position_mm", "mean", "q05", "q95"))
        panel = figure.add_subplot(height, _COLUMNS, index)
        panel.fill_between(x, low, high, alpha=0.25, linewidth=0)
        panel.plot(x, mean)
        panel.set_title(with_unit(name, unit), parse_math=False)
    figure.supxlabel("mm along the bundle; the band is a typical voxel's 90% interval", fontsize=10)
    return figure
