"""Slices of parameter maps, as seen from above: the subject's left is on the left."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from nibabel import affines, orientations

from sbi_dmri.plots.labels import with_unit

FLAG_COLOURS = {"degenerate": "#0072b2", "misfit": "#d55e00"}
_THIN = 0.25  # of the longest axis; with fewer axial slices, an image is a slab. Judgement


class Slice:
    """The slice with the most voxels in `mask`: axial, unless the image is a thin slab in another plane.

    With `focus`, it is the slice with the most of that.
    """

    def __init__(self, mask: np.ndarray, affine: np.ndarray | None, focus: np.ndarray | None = None) -> None:
        self._oriented = affine is not None and not np.isnan(orientations.io_orientation(affine)).any()
        affine = np.asarray(affine if self._oriented else np.eye(4))
        self._to_ras = orientations.io_orientation(affine)
        mask = orientations.apply_orientation(mask, self._to_ras)
        thinnest = min((2, 1, 0), key=lambda axis: mask.shape[axis])
        self._across = 2 if mask.shape[2] >= _THIN * max(mask.shape) else thinnest
        focus = mask if focus is None else orientations.apply_orientation(focus, self._to_ras)
        self._index = int(np.argmax(focus.sum(tuple(axis for axis in range(3) if axis != self._across))))
        self._inside = mask.take(self._index, self._across)
        self._box = tuple(slice(indices.min(), indices.max() + 1) for indices in np.nonzero(self._inside))
        sizes = affines.voxel_sizes(affine)[np.argsort(self._to_ras[:, 0])]
        width, height = np.delete(sizes, self._across)
        self.aspect = float(height / width)

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        """This slice of `volume`, cropped to the mask, and NaN outside it."""
        plane = np.moveaxis(orientations.apply_orientation(volume, self._to_ras), self._across, 0)[self._index]
        return np.where(self._inside, plane, np.nan)[self._box]

    def stack(self, rows: np.ndarray, most: int) -> np.ndarray:
        """Up to `most` parallel slices of `rows`, spread evenly over the box in which it is not negative."""
        rows = np.moveaxis(orientations.apply_orientation(rows, self._to_ras), self._across, 0)
        filled = [np.flatnonzero((rows >= 0).any(others)) for others in ((1, 2), (0, 2), (0, 1))]
        count = min(most, len(filled[0]))
        chosen = filled[0][((np.arange(count) + 0.5) * len(filled[0]) / count).astype(int)]
        return rows[chosen, filled[1][0] : filled[1][-1] + 1, filled[2][0] : filled[2][-1] + 1]

    def draw(
        self,
        panel: Axes,
        image: np.ndarray,
        colours: str | ListedColormap,
        limits: tuple[float, float],
        bar: bool = True,
    ) -> None:
        is_list = min(image.shape) == 1
        shown = panel.imshow(
            image.T, colours, origin="lower", aspect="auto" if is_list else self.aspect, interpolation="nearest"
        )
        shown.set_clim(*limits)
        panel.set(xticks=[], yticks=[], facecolor="0.85")
        if bar:
            panel.figure.colorbar(shown, cax=panel.inset_axes((1.03, 0, 0.05, 1)))
        if self._oriented and not is_list and not panel.texts:
            box = {"color": "w", "pad": 1}
            for x, side in zip((0.04, 0.96), "PA" if self._across == 0 else "LR", strict=True):
                panel.text(x, 0.02, side, transform=panel.transAxes, ha="center", fontsize=9, bbox=box)


def overview(rows: Mapping[str, Mapping[str, np.ndarray]], units: Mapping[str, str], cut: Slice) -> Figure:
    """A column per parameter and a row per entry of `rows`. All rows but the last share their colours."""
    figure = Figure(figsize=(2.5 * len(units) + 0.4, 2.3 * len(rows) + 0.3), layout="constrained")
    panels = figure.subplots(len(rows), len(units), squeeze=False)
    for column, (name, unit) in zip(panels.T, units.items(), strict=True):
        *values, widths = (cut(maps[name]) for maps in rows.values())
        for panel, image in zip(column, values, strict=False):
            cut.draw(panel, image, "viridis", colour_limits(np.stack(values)))
        cut.draw(column[-1], widths, "magma", (0, colour_limits(widths)[1]))
        column[0].set_title(with_unit(name, unit), parse_math=False)
    for panel, label in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(label)
    return figure


def parameter_row(cut: Slice, unit: str, maps: Mapping[str, np.ndarray]) -> Figure:
    """`maps` are slices already: mean, width, information, degenerate and misfit."""
    figure = Figure(figsize=(12, 2.9))
    figure.subplots_adjust(0.01, 0.03, 0.99, 0.9, wspace=0.35)
    mean, width, information, flags = figure.subplots(1, 4)
    cut.draw(mean, maps["mean"], "viridis", colour_limits(maps["mean"]))
    cut.draw(width, maps["width"], "magma", (0, colour_limits(maps["width"])[1]))
    cut.draw(information, maps["information"], "cividis", (0, max(1, colour_limits(maps["information"])[1])))
    cut.draw(flags, maps["mean"], "gray", colour_limits(maps["mean"]), bar=False)
    for name, colour in FLAG_COLOURS.items():
        cut.draw(flags, np.where(maps[name] == 1, 1.0, np.nan), ListedColormap([colour]), (0, 1), bar=False)
    titles = (with_unit("mean", unit), with_unit("width of the 90% interval", unit), "information (bits)", "flags")
    for panel, title in zip((mean, width, information, flags), titles, strict=True):
        panel.set_title(title, parse_math=False, fontsize=11, y=1)  # finding a free height is slow
    return figure


def colour_limits(values: np.ndarray) -> tuple[float, float]:
    """Those that hold 99% of the finite values."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
    return float(low), float(high)
