"""The grid that maps inherit from their scan."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, note

_GRID_TOLERANCE = 0.02  # of a voxel, anywhere in the image
_MAP_TOLERANCE = 0.1  # for masks and maps, whose headers other tools have rounded
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
_VOXEL_RANGE = (0.0099, 100.0)  # mm; no diffusion scan's shortest edge is outside it
_TEMPLATE_CODES = (3, 4, 5)  # Talairach, MNI 152, and any other


class OtherGridError(InputError):
    """An image does not lie on the scan's grid."""


@dataclass(frozen=True)
class Grid:
    """An image's three spatial axes, and where they lie in the scanner."""

    shape: tuple[int, ...]
    header: nib.Nifti1Header

    @classmethod
    def plain(cls, shape: tuple[int, ...], affine: np.ndarray | None = None) -> "Grid":
        """For data that came from no NIfTI file; 2 mm voxels unless there is an `affine`."""
        shape = (*shape, 1, 1, 1)[:3]
        header = header_for(shape)
        header.set_data_shape(shape)
        affine = np.diag([2.0, 2, 2, 1]) if affine is None else affine
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("mm")
        return cls(shape, header)

    @property
    def stated_mm_per_unit(self) -> float:
        return _MM_PER_UNIT.get(int(self.header["xyzt_units"]) % 8, 1.0)

    @property
    def mm_per_unit(self) -> float:
        """As the header states, unless no scan has such voxels: then they are in mm, and the unit is a slip."""
        edge = self.stated_mm_per_unit * nib.affines.voxel_sizes(self.header.get_best_affine()).min()
        return self.stated_mm_per_unit if _VOXEL_RANGE[0] <= edge <= _VOXEL_RANGE[1] else 1.0

    @property
    def affine(self) -> np.ndarray:
        """From voxels to the scanner's mm, whatever the header's unit."""
        return _scaled(self.header.get_best_affine(), self.mm_per_unit)

    def affine_of(self, other: "Grid") -> np.ndarray:
        """`other.affine`, or its numbers in this grid's unit if that makes their voxels more alike.

        Many tools keep the numbers of the scan that they make a mask from, and drop its unit. The two readings
        differ a thousandfold or not at all.
        """
        readings = other.affine, _scaled(other.header.get_best_affine(), self.mm_per_unit)
        return min(readings, key=lambda affine: abs(np.linalg.slogdet(np.linalg.solve(self.affine, affine))[1]))

    @property
    def is_template(self) -> bool:
        """Whether the header says that its space is a template's."""
        return int(self.header["sform_code"] or self.header["qform_code"]) in _TEMPLATE_CODES

    @property
    def known_affine(self) -> np.ndarray | None:
        """None if the header says that the orientation is unknown."""
        return self.affine if self.header["qform_code"] or self.header["sform_code"] else None

    def reorientation(self, other: "Grid", path: Path, findings: list[Finding] | None = None) -> np.ndarray:
        """The swaps and flips of axes, as nibabel writes them, that put the map at `path` on this grid.

        That it lies slightly off the grid is added to `findings`, or else logged.
        """
        steps = np.linalg.solve(self.affine, self.affine_of(other))
        turn = nib.orientations.io_orientation(steps if self.known_affine is not None else np.eye(4))
        affine = self.affine_of(other) @ nib.orientations.inv_ornt_aff(turn, other.shape)
        turned = Grid.plain(tuple(other.shape[axis] for axis in np.argsort(turn[:, 0])), affine)
        mm, voxels = self.require(turned, path, _MAP_TOLERANCE)
        if voxels <= _GRID_TOLERANCE:
            return turn
        message = (
            f"{path} lies up to {mm:.2g} mm ({voxels:.2g} of a voxel) off the scan's grid. It is taken to lie on "
            "it, without resampling."
        )
        finding = note("off_grid", message, {"file": str(path), "mm": mm, "voxels": voxels})
        if findings is None:
            announce([finding])
        else:
            findings.append(finding)
        return turn

    def require(self, other: "Grid", path: Path, tolerance: float = _GRID_TOLERANCE) -> tuple[float, float]:
        """Refuse the image at `path` unless it lies on this grid. Returns its largest offset, in mm and in voxels."""
        remedy = "Resample it to the scan's grid."
        if other.shape != self.shape:
            theirs, ours = ("×".join(map(str, grid.shape)) for grid in (other, self))
            raise OtherGridError(f"{path} is on another grid: it has {theirs} voxels and the scan {ours}. {remedy}")
        corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (
            *np.maximum(np.array(self.shape) - 1, 1),
            1,
        )
        offsets = (self.affine_of(other) - self.affine)[:3] @ corners.T  # [3, corners]
        mm, voxels = (
            float(np.linalg.norm(x, axis=0).max()) for x in (offsets, np.linalg.solve(self.affine[:3, :3], offsets))
        )
        if not voxels <= tolerance + 1e-4:  # headers are in single precision
            raise OtherGridError(
                f"{path} is on another grid: its affine puts voxels up to {mm:.3g} mm from the scan's. {remedy}"
            )
        return mm, voxels


def _scaled(affine: np.ndarray, factor: float) -> np.ndarray:
    return np.diag([factor, factor, factor, 1]) @ affine


def checked_affine(path: Path, affine: np.ndarray) -> np.ndarray:
    sizes = np.linalg.svd(affine[:3, :3], compute_uv=False) if np.abs(affine).max() < 1e12 else np.zeros(3)
    if not sizes[2] > max(1e-6 * sizes[0], 1e-12):
        raise InputError(f"{path}: its affine is singular or not finite. Mend its header, or convert it again.")
    return affine


def header_for(shape: tuple[int, ...]) -> nib.Nifti1Header:
    return nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
