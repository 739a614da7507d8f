"""Which voxels hold the object."""

from sbi_dmri.scan.mask.automatic import automatic_mask, find_object
from sbi_dmri.scan.mask.background import mark_background

__all__ = ["automatic_mask", "find_object", "mark_background"]
