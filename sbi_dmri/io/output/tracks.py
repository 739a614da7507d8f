"""Streamlines in .tck and .trk files, in the scanner's mm."""

from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, LazyTractogram

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid


def write_tracks(path: Path, lines: Iterable[np.ndarray], grid: Grid) -> None:
    """One at a time, as they come."""
    header = {
        Field.VOXEL_TO_RASMM: grid.affine,
        Field.VOXEL_SIZES: nib.affines.voxel_sizes(grid.affine),
        Field.DIMENSIONS: grid.shape,
        Field.VOXEL_ORDER: "".join(nib.aff2axcodes(grid.affine)),
    }
    remaining = iter(lines)
    tractogram = LazyTractogram(lambda: remaining, affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, str(path), header=header if path.suffix == ".trk" else None)


def read_tracks(path: Path) -> list[np.ndarray]:
    try:
        stored = nib.streamlines.load(str(path)).streamlines
        lines = [line for line in stored if len(line) > 1 and np.ptp(line, axis=0).any()]  # those of some length
    except Exception as error:  # nibabel raises all kinds on damaged files
        raise InputError(f"{path}: it is not a whole .tck or .trk file ({str(error)[:80]}). Check the path.") from error
    if not lines or not all(np.isfinite(line).all() for line in lines):
        raise InputError(f"{path} holds no streamlines, or points that are not finite. Give a bundle.")
    return lines
