"""Still pictures that take in a whole image, for a reader without scripts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from sbi_dmri.plots.maps import FLAG_COLOURS, Slice, colour_limits

_COLUMNS = 8
_MOST_SLICES = 24
_CLASS_COLOURS = ("#fdf6d8", "#7a7a7a", "#b08968", "#56b4e9")


def mosaic(cut: Slice, rows: np.ndarray, values: np.ndarray, misfit: np.ndarray, title: str) -> Figure:
    """Slices parallel to `cut`, evenly spread. `rows` is an image of places in `values` and `misfit`, or −1."""
    stack = cut.stack(rows, _MOST_SLICES)
    columns = min(_COLUMNS, len(stack))
    stack = np.pad(stack, ((0, -len(stack) % columns), (1, 1), (1, 1)), constant_values=-1)
    lines = stack.reshape(-1, columns, *stack.shape[1:])[::-1]  # the picture's origin is at the bottom
    tiled = lines.transpose(1, 2, 0, 3).reshape(columns * stack.shape[1], -1)
    image = np.where(tiled >= 0, values[tiled], np.nan)
    figure = Figure(figsize=(12, min(8, 11 * cut.aspect * tiled.shape[1] / tiled.shape[0]) + 0.5))
    panel = figure.add_axes((0.01, 0.01, 0.9, 1 - 0.4 / figure.get_figheight()))
    cut.draw(panel, image, "viridis", colour_limits(image), bar=False)
    figure.colorbar(panel.images[0], cax=panel.inset_axes((1.01, 0, 0.015, 1)))
    flagged = np.where((tiled >= 0) & misfit[tiled], 1.0, np.nan)
    cut.draw(panel, flagged, ListedColormap([FLAG_COLOURS["misfit"]]), (0, 1), bar=False)
    panel.set_title(title, parse_math=False, fontsize=11)
    return figure


def flags_by_slice(inside: np.ndarray, flagged: np.ndarray, axis: int) -> Figure:
    """The number of `flagged` voxels in each slice across `axis`, beside the number `inside` the mask."""
    others = tuple({0, 1, 2} - {axis})
    figure = Figure(figsize=(12, 2))
    panel = figure.add_axes((0.065, 0.24, 0.92, 0.72))
    edges = np.arange(inside.shape[axis] + 1) - 0.5
    panel.stairs(inside.sum(others), edges, fill=True, color="0.85", label="in the mask")
    panel.stairs(flagged.sum(others), edges, fill=True, color=FLAG_COLOURS["misfit"], label="misfit or not fitted")
    panel.set(xlabel=f"slice ({'ijk'[axis]})", ylabel="voxels", xlim=edges[[0, -1]])
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.legend(frameon=False, loc="upper right")
    return figure


def class_picture(cut: Slice, classes: np.ndarray, names: Sequence[str]) -> Figure:
    """`classes` is a slice already, of places in `names` or NaN."""
    figure = Figure(figsize=(4.6, 2.6))
    panel = figure.add_axes((0.01, 0.01, 0.58, 0.98))
    cut.draw(panel, classes, ListedColormap(_CLASS_COLOURS), (-0.5, len(_CLASS_COLOURS) - 0.5), bar=False)
    keys = [Patch(fc=_CLASS_COLOURS[i], ec="0.4", label=name) for i, name in enumerate(names) if i in classes]
    figure.legend(handles=keys, loc="center right", frameon=False)
    return figure
