"""Between the list of fitted voxels and the image's grid."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.status import REASONS, Status

Voxel = int | tuple[int, ...]
_SLAB = 2**18  # voxels that are written at a time


class Placement:
    """`status` is the scan's on a grid of `shape`, and `fitted` the flat places of the usable voxels."""

    def __init__(self, scan: Scan, shape: tuple[int, ...]) -> None:
        self.status = np.zeros(shape, np.uint8)
        self.status[scan.mask.reshape(shape)] = scan.status
        self.fitted = np.flatnonzero(self.status == Status.FITTED)

    def image(self, values: np.ndarray) -> np.ndarray:
        """From [fitted voxels, ...]: 0 outside the mask, and NaN where not fitted."""
        flat = np.zeros((self.status.size, *values.shape[1:]), np.float32)
        flat[self._lost] = np.nan
        flat[self.fitted] = values
        return flat.reshape(self.status.shape + values.shape[1:])

    def slabs(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The `image` of `values` [fitted voxels] in flat parts, in a NIfTI file's order. None of it is held whole."""
        table = np.append(values, np.float32(0)).astype(np.float32, copy=False)  # row −1 reads that 0
        rows = self.row_image.ravel("F")
        lost = self._lost_in_file_order
        for start in range(0, len(rows), _SLAB):
            slab = table.take(rows[start : start + _SLAB])
            first, end = np.searchsorted(lost, [start, start + _SLAB])
            slab[lost[first:end] - start] = np.nan
            yield slab

    def masked_image(self, values: np.ndarray | float, dtype: type = np.float32) -> np.ndarray:
        """From [voxels of the mask], fitted or not."""
        image: np.ndarray = np.zeros(self.status.shape, dtype)
        image[self.status > 0] = values
        return image

    @cached_property
    def row_image(self) -> np.ndarray:
        """Each voxel's place among the fitted ones, or −1."""
        rows = np.full(self.status.shape, -1, np.int32, order="F")
        rows[self.status == Status.FITTED] = np.arange(len(self.fitted), dtype=np.int32)
        return rows

    def rows(self, mask: np.ndarray) -> np.ndarray:
        """The places among the fitted voxels of those in `mask`."""
        return np.flatnonzero(mask.ravel()[self.fitted])

    def row(self, voxel: Voxel) -> np.ndarray:
        """The place of one, as [1]."""
        mask = np.zeros(self.status.shape, bool)
        try:
            mask[voxel] = True
            status = Status(self.status[mask].item())
        except (IndexError, ValueError) as error:
            raise InputError(f"{voxel} is not one voxel of an image of shape {self.status.shape}.") from error
        if status != Status.FITTED:
            why = f"it has {REASONS[status]}" if status in REASONS else "it is outside the mask"
            raise InputError(f"Voxel {voxel} was not fitted: {why}. Choose one whose status is 1.")
        return self.rows(mask)

    @cached_property
    def _lost(self) -> np.ndarray:
        return np.flatnonzero(self.status > Status.FITTED)

    @cached_property
    def _lost_in_file_order(self) -> np.ndarray:
        shape = self.status.shape
        return np.sort(np.ravel_multi_index(np.unravel_index(self._lost, shape), shape, order="F"))
