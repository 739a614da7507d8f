"""Slices of parameter maps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from nibabel import orientations


def overview(
    path: Path,
    rows: Mapping[str, Mapping[str, np.ndarray]],
    units: Mapping[str, str],
    mask: np.ndarray,
    affine: np.ndarray,
    shared_rows: int = 1,
) -> None:
    """A column per parameter and a row per entry of `rows`; the first `shared_rows` share their colours."""
    to_ras = orientations.io_orientation(affine)
    if np.isnan(to_ras).any():
        to_ras = orientations.io_orientation(np.eye(4))
    mask = orientations.apply_orientation(mask, to_ras)
    across = 2 if mask.shape[2] >= max(mask.shape) / 4 else 2 - int(np.argmin(mask.shape[::-1]))
    index = int(np.argmax(mask.sum(tuple(axis for axis in range(3) if axis != across))))
    inside = mask.take(index, across)
    box = tuple(slice(found.min(), found.max() + 1) for found in np.nonzero(inside))
    sizes = np.delete(np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(to_ras[:, 0])], across)

    def cut(volume: np.ndarray) -> np.ndarray:
        return np.where(inside, orientations.apply_orientation(volume, to_ras).take(index, across), np.nan)[box]

    figure = Figure(figsize=(2.5 * len(units) + 0.4, 2.5 * len(rows) + 0.3), layout="constrained")
    panels = figure.subplots(len(rows), len(units), squeeze=False)
    for column, (name, unit) in zip(panels.T, units.items(), strict=True):
        images = [cut(maps[name]) for maps in rows.values()]
        common = _limits(np.stack(images[:shared_rows]))
        for row, (panel, image) in enumerate(zip(column, images, strict=True)):
            colours, limits = ("viridis", common) if row < shared_rows else ("magma", (0, _limits(image)[1]))
            _draw(figure, panel, image, colours, limits, sizes[1] / sizes[0], "PA" if across == 0 else "LR")
        column[0].set_title(f"{name} ({unit})" if unit else name, parse_math=False)
    for panel, label in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(label)
    figure.savefig(path, dpi=100)


def _limits(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
    return float(low), float(high)


def _draw(
    figure: Figure,
    panel: Axes,
    image: np.ndarray,
    colours: str,
    limits: tuple[float, float],
    aspect: float,
    sides: str,
) -> None:
    is_list = min(image.shape) == 1
    shown = panel.imshow(
        image.T, colours, origin="lower", aspect="auto" if is_list else aspect, interpolation="nearest"
    )
    shown.set_clim(*limits)
    panel.set(xticks=[], yticks=[], facecolor="0.85")
    for position, side in zip((0.04, 0.96), "" if is_list else sides, strict=False):
        panel.text(position, 0.02, side, transform=panel.transAxes, ha="center", fontsize=9)
    figure.colorbar(shown, ax=panel, shrink=0.75, pad=0.02)
