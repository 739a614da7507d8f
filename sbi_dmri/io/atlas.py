"""An atlas on the scan's grid, resampled to it if it lies on another."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.io.images.grid import Grid, OtherGridError
from sbi_dmri.io.images.opening import open_image, read_map
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.scan.mask import automatic_mask

# All are judgement. The overlap is the larger of the brain's share that is labelled, and the atlas's in the brain.
_LEAST_OVERLAP = 0.25  # below this an atlas is refused
_SOUND_OVERLAP = 0.5  # below this it is warned of
_SLAB_EXTENT = 1 / 3  # of the longest axis; a shorter one is taken to cut through the brain
_TIE_BREAK = 1e-4  # voxels; far above rounding errors
_MOST_NAMED = 8  # regions in one message


def read_atlas(path: Path, scan: StoredScan, mask: np.ndarray | None, names: Mapping[int, str]) -> np.ndarray:
    """Labels [x, y, z] on the scan's grid. What there is to say of them is added to the scan's findings."""
    try:
        return _whole_numbers(path, read_map(path, scan.grid, np.float64, scan.findings))
    except OtherGridError:
        source = open_image(path).grid
    return _resampled(path, source, scan, mask, names)


def _resampled(
    path: Path, source: Grid, scan: StoredScan, mask: np.ndarray | None, names: Mapping[int, str]
) -> np.ndarray:
    for whose, grid in (("its", source), ("the scan's", scan.grid)):
        if grid.known_affine is None:
            raise InputError(
                f"{path} is on another grid, and cannot be resampled, since {whose} orientation is unknown. "
                "Give an atlas on the scan's grid, or images whose headers state their orientation."
            )
    atlas = _whole_numbers(path, read_map(path, source, np.float64))
    affine = scan.grid.affine_of(source)
    to_atlas = np.linalg.solve(affine, scan.grid.affine)
    labels = _nearest_neighbour(atlas, to_atlas, scan.grid.shape)

    # [labelled voxels of the atlas, 3]: whether each lies between the scan's faces along each axis.
    places = apply_affine(np.linalg.inv(to_atlas), np.argwhere(atlas))
    in_view = (places >= -0.5) & (places < np.array(scan.grid.shape) - 0.5)
    brain = automatic_mask(scan.series, scan.protocol)[0] if mask is None else mask
    covered, inside = _overlap(labels > 0, brain, in_view, scan.grid)
    overlap = max(covered, inside)
    shares = (
        f"It labels {covered:.0%} of the {'brain' if mask is None else 'mask'}, in which {inside:.0%} of its own "
        "volume lies."
    )
    if overlap < _LEAST_OVERLAP:
        raise InputError(
            f"{path} is on another grid, and barely overlaps the brain. {shares} Register it to the scan, or if "
            "its regions are smaller than the scan's voxels, merge them."
        )
    sizes = voxel_sizes(affine).tolist()
    message = (
        f"{path} is on another grid, with voxels of {'×'.join(f'{size:.3g}' for size in sizes)} mm. It was resampled "
        f"to the nearest neighbour by the two headers, and not registered. {shares}"
    )
    figures = {"file": str(path), "voxel_mm": sizes, "brain_labelled": covered, "atlas_in_brain": inside}
    scan.findings.append(note("atlas_resampled", message, figures))
    scan.findings.extend(_doubts(path, overlap, source.is_template and not scan.grid.is_template))
    labels_in_view = atlas[atlas > 0][in_view.all(1)]
    scan.findings.extend(_vanished(path, np.setdiff1d(labels_in_view, labels).tolist(), names))
    return labels


def _nearest_neighbour(atlas: np.ndarray, to_atlas: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """labels[v] = atlas[round(`to_atlas` v)] for each voxel v of `shape`, and 0 beyond the atlas's outer faces."""
    # Where voxels are twice the atlas's, every centre is a tie, which rounding errors must not break at random.
    nudged = to_atlas[:3, 3] + _TIE_BREAK
    return ndimage.affine_transform(atlas, to_atlas[:3, :3], nudged, shape, order=0, mode="grid-constant")


def _whole_numbers(path: Path, values: np.ndarray) -> np.ndarray:
    labels = np.nan_to_num(values, copy=False)
    if (labels != labels.round()).any() or (labels < 0).any() or not labels.any():
        raise InputError(
            f"{path} is no atlas: its values must be whole numbers, above 0 in the regions. Resample it by "
            "nearest neighbours."
        )
    return labels.astype(np.int64)


def _overlap(labelled: np.ndarray, brain: np.ndarray, in_view: np.ndarray, grid: Grid) -> tuple[float, float]:
    """The share of the brain that is labelled, and that of the atlas that is in the brain.

    Either may be small in a sound pair: the first for one small region, the second for a small mask. What lies
    above or below a slab does not count against the atlas, since the brain goes on there.
    """
    extents = voxel_sizes(grid.affine) * grid.shape
    within_sides = in_view[:, extents >= _SLAB_EXTENT * extents.max()].all(1).mean()
    both = (labelled & brain).sum()
    return float(both / brain.sum()), float(within_sides * both / max(labelled.sum(), 1))


def _doubts(path: Path, overlap: float, is_template: bool) -> list[Finding]:
    reasons = []
    if overlap < _SOUND_OVERLAP:
        reasons.append("under half of either lies in the other")
    if is_template:
        reasons.append("its header names a template's space, and the scan's does not")
    message = f"{path} may not be aligned with the brain: {'; '.join(reasons)}. View it over the scan."
    return [Finding("atlas_alignment", message, {"overlap": overlap, "template": is_template})] if reasons else []


def _vanished(path: Path, lost: list[int], names: Mapping[int, str]) -> list[Finding]:
    listed = ", ".join(f"{label} ({names[label]})" if label in names else str(label) for label in lost[:_MOST_NAMED])
    if len(lost) > _MOST_NAMED:
        listed += " and more"
    message = (
        f"{len(lost)} region(s) of {path} vanish in resampling, since they hold the centre of none of the scan's "
        f"voxels, and have no rows in regions.tsv: {listed}."
    )
    return [note("atlas_regions_vanished", message, {"labels": lost})] if lost else []
