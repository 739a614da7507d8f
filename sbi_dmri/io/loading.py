"""Reading a scan from Python."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.findings import announce, sentences
from sbi_dmri.io.deviations import deviations_of
from sbi_dmri.io.gradients import tables_per_image
from sbi_dmri.io.gradients.sources import PathLike
from sbi_dmri.io.scan import StoredScan, read_scan
from sbi_dmri.scan.gains import run_gains


class LoadedScan:
    """A scan in memory.

    Attributes:
        signal: [x, y, z, volumes], float32.
        grad_dev: the gradient deviations that were given or lie in an HCP folder, to give to `fit`; or None.
        warnings: doubts about the files.
        inferred: the units, and whatever else, that had to be inferred from them.
    """

    def __init__(self, scan: StoredScan, grad_dev: np.ndarray | None = None) -> None:
        self.grad_dev = grad_dev
        gains, notes = run_gains(scan.series, scan.protocol)
        self.signal: np.ndarray = scan.series.whole()
        if (gains != 1).any():
            self.signal /= gains.astype(np.float32)
        self.protocol = scan.protocol
        self.affine = scan.grid.header.get_best_affine()
        self.warnings = sentences(scan.findings)
        self.inferred = scan.inferred + [finding.message for finding in announce(notes)]
        self._inner = scan

    def __repr__(self) -> str:
        return f"LoadedScan({self.signal.shape}, {self.protocol!r})"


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
    b0_threshold: float | None = None,
    grad_dev: PathLike | None = None,
) -> LoadedScan:
    """Read a NIfTI or MRtrix image or a table of voxels, or several as one acquisition.

    Tables that are not given are looked for beside each image. Shapes and timings (in ms) are a number,
    one number per volume, or a file of them. Shells above `max_b` (s/mm²) are left out. Volumes up to
    `b0_threshold` are the references, as in `Protocol`. `bvec="none"` states that the volumes are direction averages.
    """
    paths = [Path(dwi)] if isinstance(dwi, str | Path) else [Path(path) for path in dwi]
    given = {"bval": bval, "bvec": bvec, "grad": grad, "bshape": bshape}
    given |= {"small_delta": small_delta, "big_delta": big_delta, "te": te}
    options = {name: [value] for name, value in given.items() if value is not None}
    scan = read_scan(paths, tables_per_image(len(paths), **options), max_b, b0_threshold)
    _, field = deviations_of(paths, None if grad_dev is None else Path(grad_dev), scan, mask=None)
    return LoadedScan(scan, field)
