"""Reading a scan from Python."""

from collections.abc import Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from sbi_dmri.io.gradients import PathLike
from sbi_dmri.io.scan import read_scan, tables_per_image
from sbi_dmri.workflows.handles import LoadedScan


def load_scan(
    dwi: PathLike | Sequence[PathLike],
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    grad: PathLike | None = None,
    bshape: PathLike | ArrayLike | None = None,
    small_delta: PathLike | ArrayLike | None = None,
    big_delta: PathLike | ArrayLike | None = None,
    te: PathLike | ArrayLike | None = None,
    max_b: float | None = None,
) -> LoadedScan:
    """Read a NIfTI or MRtrix image or a table of voxels, or several as one acquisition.

    Tables that are not given are looked for beside each image. Shapes and timings (in ms) are a number,
    one number per volume, or a file of them. Shells above `max_b` (s/mm²) are left out.
    """
    paths = [Path(dwi)] if isinstance(dwi, str | Path) else [Path(path) for path in dwi]
    given = {"bval": bval, "bvec": bvec, "grad": grad, "bshape": bshape}
    given |= {"small_delta": small_delta, "big_delta": big_delta, "te": te}
    options = {name: [value] for name, value in given.items() if value is not None}
    return LoadedScan(read_scan(paths, tables_per_image(len(paths), **options), max_b))
