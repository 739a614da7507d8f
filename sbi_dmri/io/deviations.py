"""grad_dev.nii.gz, the field of gradient deviations that the HCP ships.

Its nine volumes are the matrix L, column by column, without the identity. The gradient that a voxel gets is (I + L) g,
for g as in the image's FSL b-vectors. That is how FSL's dtifit and bedpostx read it, and the HCP's own script.
"""

from pathlib import Path

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.companions import gradient_deviations
from sbi_dmri.io.gradients.frames import fsl_to_scanner
from sbi_dmri.io.images.opening import open_image
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.scan.directions import check_field

NO_FIELD = "none"  # as the file, it states that the one in an HCP folder is not wanted


def deviations_of(
    images: list[Path], given: Path | None, scan: StoredScan, mask: np.ndarray | None
) -> tuple[Path | None, np.ndarray | None]:
    """The file that is `given`, or else the one in an HCP folder; and its field."""
    if given is not None:
        return (None, None) if str(given) == NO_FIELD else (given, _read_field(given, scan, mask))
    if (path := gradient_deviations(images)) is None:
        return None, None
    try:
        field = _read_field(path, scan, mask)
    except InputError as error:  # nobody asked for it, so it must not stop the fit
        scan.findings.append(Finding("grad_dev_passed_over", f"Gradient non-linearity is not allowed for. {error}"))
        return None, None
    scan.infer(f"{path}: it is taken as the scan's gradient deviations; --grad-dev {NO_FIELD} leaves it out.")
    return path, field


def _read_field(path: Path, scan: StoredScan, mask: np.ndarray | None) -> np.ndarray:
    """[x, y, z, 9] on the scan's grid, and in the frame of its b-vectors."""
    image = open_image(path)
    if image.n_volumes != 9:
        raise InputError(f"{path} has {image.n_volumes} volume(s), but gradient deviations have nine. Check the file.")
    if scan.to_scanner is None and scan.protocol.bvecs is not None:
        raise InputError(
            f"{path} is in the frame of FSL's b-vectors, but the scan's table does not say which frame it is in. "
            "Give --bval and --bvec, or MRtrix's x y z b."
        )
    turn = scan.grid.reorientation(image.grid, path, scan.findings)
    field = nib.orientations.apply_orientation(image.whole(), turn)
    # Without a mask only the middle third of each axis is checked, since the corners may lie where the gradients fail.
    middle = tuple(slice(size // 3, size - size // 3) for size in scan.grid.shape)
    try:
        check_field(field[middle].reshape(-1, 9) if mask is None else field[mask])
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    rotation = np.eye(3) if scan.to_scanner is None else scan.to_scanner.T @ fsl_to_scanner(image.grid.affine)
    if np.allclose(rotation, np.eye(3), atol=1e-4):
        return field
    return field @ np.kron(rotation, rotation).T.astype(np.float32)  # vec(R L Rᵀ) = kron(R, R) vec(L)
