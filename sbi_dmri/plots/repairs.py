"""What was wrong with a scan, before and after it was mended."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sbi_dmri.plots.maps import FLAG_COLOURS, Slice

_BEFORE = FLAG_COLOURS["misfit"]
_AFTER = FLAG_COLOURS["degenerate"]


def volume_levels(before: np.ndarray, after: np.ndarray, gains: np.ndarray) -> Figure:
    """Each volume's mean signal, [volumes]; and below it the gain that it was divided by."""
    volumes = np.arange(len(gains))
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    signal, gain = figure.subplots(2, 1, sharex=True, height_ratios=(2.4, 1))
    signal.plot(volumes, before, "o", color=_BEFORE, markerfacecolor="none", markersize=4, label="as read")
    signal.plot(volumes, after, ".", color=_AFTER, markersize=4, label="as fitted")
    # A volume that a spike has raised must not set the scale.
    beyond = np.abs(before) > 1.05 * np.maximum(after * gains, after).max()
    top = 1.15 * max(before[~beyond].max(initial=0), after.max()) or 1
    if (above := before > top).any():
        signal.plot(volumes[above], np.full(above.sum(), 0.97 * top), "^", color=_BEFORE, label="off the scale")
    signal.set(ylabel="mean signal", ylim=(0, top))
    signal.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    gain.step(volumes, gains, color="0.2", where="mid")
    gain.set(xlabel="volume, counted from 0", ylabel="gain removed")
    return figure


def outlier_table(shares: np.ndarray) -> Figure:
    """`shares` is [slices, volumes]: of each slice's voxels."""
    figure = Figure(figsize=(11, min(1.6 + 0.06 * len(shares), 5)), layout="constrained")
    panel = figure.subplots()
    slices, volumes = np.nonzero(shares)
    # Marks rather than an image, in which one volume among hundreds could fall between the pixels.
    marks = panel.scatter(
        volumes, slices, 28, 100 * shares[slices, volumes], marker="s", cmap="copper_r", vmin=0, vmax=100
    )
    figure.colorbar(marks, label="% of the slice", aspect=12)
    panel.set(
        xlabel="volume, counted from 0", ylabel="slice", xlim=(-1, shares.shape[1]), ylim=(-0.7, len(shares) - 0.3)
    )
    panel.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def agreement(before: Sequence[float | None], after: Sequence[float | None]) -> Figure:
    """How well each volume's anisotropy matches that of the other series."""
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    panel = figure.subplots()
    panel.plot(np.array(before, float), "o", color=_BEFORE, markerfacecolor="none", markersize=4, label="as read")
    panel.plot(np.array(after, float), ".", color=_AFTER, markersize=4, label="with the axes mended")
    panel.set(xlabel="volume, counted from 0", ylabel="agreement with the rest")
    panel.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def fields(cut: Slice, maps: dict[str, np.ndarray]) -> Figure:
    """Slices side by side, on one scale."""
    figure = Figure(figsize=(3.6 * len(maps), 3.2), layout="constrained")
    images = [cut(values) for values in maps.values()]
    low, high = np.nanpercentile(images, [0.5, 99.5])
    for panel, title, image in zip(figure.subplots(1, len(maps), squeeze=False)[0], maps, images, strict=True):
        cut.draw(panel, image, "viridis", (low, high))
        panel.set_title(title, fontsize=11)
    return figure
