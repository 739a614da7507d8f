"""One voxel: its joint posterior, and its signal beside the prediction."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.plots.labels import with_unit
from sbi_dmri.simulators.prior import Parameter


def corner(
    samples: Mapping[str, np.ndarray], parameters: Sequence[Parameter], truth: Mapping[str, float] | None = None
) -> Figure:
    """Every marginal and pair of `parameters`, each over its whole prior range."""
    size = len(parameters)
    truth = truth or {}
    figure = Figure(figsize=(1.3 * size + 1,) * 2)
    margin = 0.75 / figure.get_figwidth()
    grid = figure.add_gridspec(size, size, left=margin, bottom=margin, right=0.98, top=0.98, wspace=0.15, hspace=0.15)
    edges = {p.name: bin_edges(p, 50) for p in parameters}
    for row, y in enumerate(parameters):
        for column, x in enumerate(parameters[: row + 1]):
            panel = figure.add_subplot(grid[row, column], xscale="log" if x.scale == "log" else "linear")
            if x is y:
                panel.stairs(np.histogram(samples[x.name], edges[x.name])[0], edges[x.name], fill=True)
                panel.axvline(truth.get(x.name, np.nan), color="r", linewidth=1)
            else:
                counts = np.histogram2d(samples[x.name], samples[y.name], (edges[x.name], edges[y.name]))[0]
                panel.pcolormesh(edges[x.name], edges[y.name], counts.T**0.6, cmap="Blues")
                panel.plot(truth.get(x.name, np.nan), truth.get(y.name, np.nan), "r+")
                panel.set(yscale="log" if y.scale == "log" else "linear", ylim=(y.low, y.high))
            panel.set_xlim(x.low, x.high)
            _label_or_hide(panel.xaxis, x, is_outer=row == size - 1)
            _label_or_hide(panel.yaxis, y, is_outer=column == 0 and row > 0)
    return figure


def _label_or_hide(axis: Axis, parameter: Parameter, is_outer: bool) -> None:
    if not is_outer:
        axis.set_visible(False)
        return
    axis.set_label_text(with_unit(parameter.name, parameter.unit), fontsize=8)
    axis.set_minor_locator(NullLocator())
    axis.set_tick_params(labelsize=8)


def signal_fit(protocol: Protocol, measured: np.ndarray, predicted: np.ndarray) -> Figure:
    """One voxel's S/S₀: against b, and against the prediction."""
    figure = Figure(figsize=(8, 3))
    figure.subplots_adjust(0.085, 0.16, 0.985, 0.9, wspace=0.24)
    decay, scatter = figure.subplots(1, 2)
    decay.plot(protocol.bvals, measured, ".", color="0.6", markersize=3, label="measured")
    beside = protocol.bvals + 0.012 * protocol.bvals.max()
    decay.plot(beside, predicted, ".", markersize=3, label="predicted")
    decay.set(xlabel="b (s/mm²)", ylabel="S/S₀")
    decay.legend(frameon=False, markerscale=3)
    scatter.axline((0, 0), slope=1, color="k", linewidth=0.8)
    scatter.scatter(predicted, measured, 6, protocol.bvals, cmap="viridis")
    scatter.set(xlabel="predicted", ylabel="measured", title="coloured by b")
    return figure


def bin_edges(parameter: Parameter, bins: int) -> np.ndarray:
    return (np.geomspace if parameter.scale == "log" else np.linspace)(parameter.low, parameter.high, bins + 1)
