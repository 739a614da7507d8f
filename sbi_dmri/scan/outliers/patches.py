"""Square patches of slices, and the mean signal of such sets of voxels."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import blocks

PATCH_WIDTH = 4  # voxels; judgement
_SAMPLE_RANGE = (-0.3, 1.7)  # of S₀; samples are clipped to it, so that a wild one does not sway a mean; judgement
_SUMMED_AT_ONCE = 16  # blocks; their sums wait to be added in order, so that threads change no rounding


@dataclass(frozen=True, eq=False)
class Means:
    """`signal` is [sets of voxels, volumes], and `counts` their sizes."""

    signal: np.ndarray
    counts: np.ndarray

    def merged(self, labels: np.ndarray) -> "Means":
        """Over the sets that share a label."""
        counts = np.bincount(labels, self.counts)
        shares = self.counts / np.maximum(counts[labels], 1)
        weights = sparse.csr_array((shares, (labels, np.arange(len(labels)))))
        return Means(weights @ self.signal, counts)


def grid_positions(mask: np.ndarray) -> np.ndarray:
    """[3, voxels]. A table of voxels is one slice, a patch wide."""
    if is_table(mask.shape):
        rows, columns = np.divmod(np.flatnonzero(mask), PATCH_WIDTH)
        return np.array([rows, columns, np.zeros_like(rows)], np.int32)
    return np.array(np.nonzero(mask.reshape(*mask.shape[:2], -1)), np.int32)


def label_patches(positions: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's patch, and each patch's slice, for slices across `axis`."""
    widths = np.full((3, 1), PATCH_WIDTH, np.int32)
    widths[axis] = 1
    cells = positions // widths
    shape = tuple(cells.max(1) + 1)
    cell_of_voxel = np.ravel_multi_index(tuple(cells), shape)
    occupied = np.bincount(cell_of_voxel) > 0
    patch_of_cell = np.cumsum(occupied, dtype=np.int32) - 1
    return patch_of_cell[cell_of_voxel], np.unravel_index(np.flatnonzero(occupied), shape)[axis]


def means_by_label(scan: Scan, labellings: list[np.ndarray]) -> list[Means]:
    """Over the usable voxels of each label, for several labellings [voxels] in one pass through the signal."""
    # The labels of all labellings are numbered consecutively.
    *offsets, n_labels = np.cumsum([0, *(labels.max() + 1 for labels in labellings)])
    lowest, highest = _SAMPLE_RANGE

    def sum_block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The labels that occur, with their sums and counts."""
        labels = np.column_stack([labels[rows] + offset for labels, offset in zip(labellings, offsets, strict=True)])
        present, index = np.unique(labels.ravel(), return_inverse=True)
        column_starts = np.arange(0, len(index) + 1, len(labellings))
        members = sparse.csc_array((np.ones(len(index), np.float32), index, column_starts), (len(present), len(rows)))
        block, s0 = scan.signal[rows], scan.s0[rows, None]
        np.minimum(block, highest * s0, out=block)
        np.maximum(block, lowest * s0, out=block)
        return present, members @ block, np.bincount(index)

    totals = np.zeros((n_labels, len(scan.protocol)), np.float32)
    counts = np.zeros(n_labels)
    parts = blocks(np.flatnonzero(scan.usable), 4096)
    for first in range(0, len(parts), _SUMMED_AT_ONCE):
        for present, sums, sizes in side_by_side(sum_block, parts[first : first + _SUMMED_AT_ONCE]):
            totals[present] += sums
            counts[present] += sizes
    totals /= np.maximum(counts, 1)[:, None]
    return list(map(Means, np.split(totals, offsets[1:]), np.split(counts, offsets[1:])))
