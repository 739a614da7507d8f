"""A region's outline over the tensors that it was found in."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from nibabel import affines, orientations

_SIDES = ("LR", "PA", "IS")


def segmentation_figure(tensors: np.ndarray, region: np.ndarray, seed: np.ndarray, affine: np.ndarray) -> Figure:
    """In each plane that the image has, the slice with most of the region. `tensors` are in the scanner's frame."""
    to_ras = orientations.io_orientation(affine)
    tensors, region, seed = (orientations.apply_orientation(x, to_ras) for x in (tensors, region, seed))
    sizes = affines.voxel_sizes(affine)[np.argsort(to_ras[:, 0])]
    planes = [axis for axis in (2, 1, 0) if np.delete(region.shape, axis).min() > 1]
    figure = Figure(figsize=(max(6, 4.5 * len(planes)), 6), layout="constrained")
    for panel, across in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        right, up = (axis for axis in range(3) if axis != across)
        index = int(region.sum((right, up)).argmax())
        in_slice = region.take(index, across)
        colours = _colours(np.moveaxis(tensors, across, 0)[index])
        panel.imshow(colours.swapaxes(0, 1), origin="lower", aspect=sizes[up] / sizes[right], interpolation="nearest")
        _outline(panel, in_slice, "white")
        _outline(panel, np.asarray(seed.any(across)), "yellow")
        x, y = np.nonzero(colours.any(2) | in_slice)
        panel.set(xlim=(x.min() - 1.5, x.max() + 1.5), ylim=(y.min() - 1.5, y.max() + 1.5), facecolor="black")
        panel.set(xticks=[], yticks=[], xlabel=" → ".join(_SIDES[right]), ylabel=" → ".join(_SIDES[up]))
    figure.suptitle("The region (white) and its seed, projected (yellow),\nover FA coloured by direction", fontsize=11)
    return figure


def _colours(tensors: np.ndarray) -> np.ndarray:
    """FA · |e₁| as red, green and blue."""
    values, vectors = np.linalg.eigh(np.nan_to_num(tensors, posinf=0, neginf=0).astype(float))
    fa = np.sqrt(1.5 * values.var(-1) / np.square(values).mean(-1).clip(1e-30))
    return (1.2 * fa[..., None] * np.abs(vectors[..., 2])).clip(0, 1)


def _outline(panel: Axes, mask: np.ndarray, colour: str) -> None:
    """Along the voxels' own edges."""
    padded = np.pad(mask, 1)
    lines = [[(x - 0.5, y - 1.5), (x - 0.5, y - 0.5)] for x, y in np.argwhere(np.diff(padded, axis=0))]
    lines += [[(x - 1.5, y - 0.5), (x - 0.5, y - 0.5)] for x, y in np.argwhere(np.diff(padded, axis=1))]
    panel.add_collection(LineCollection(lines, colors=colour, linewidths=1.2))
