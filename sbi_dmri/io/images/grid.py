"""The grid that maps inherit from their scan."""

from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce, note

# How far any voxel of one image may lie from the same voxel of another.
_GRID_TOLERANCE = 0.02  # voxels; judgement
_MAP_TOLERANCE = 0.1  # voxels; judgement, for masks and maps, whose headers other tools have rounded
_HEADER_ROUNDING = 1e-4  # voxels; judgement, since headers are in single precision

_SHORTEST_EDGE = 0.0099  # mm; judgement: no diffusion scan has finer voxels than 10 µm
_LONGEST_EDGE = 100.0  # mm; judgement
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and microns
_TEMPLATE_CODES = (3, 4, 5)  # NIfTI's for Talairach, MNI 152, and any other
_NIFTI_1_LONGEST = 2**15 - 1  # voxels along an axis; its header holds them as int16


class OtherGridError(InputError):
    """An image does not lie on the scan's grid."""


@dataclass(frozen=True)
class Grid:
    """An image's three spatial axes, and where they lie in the scanner."""

    shape: tuple[int, ...]
    header: nib.Nifti1Header

    @classmethod
    def plain(cls, shape: tuple[int, ...], affine: np.ndarray | None = None, is_oriented: bool = True) -> "Grid":
        """For data that came from no NIfTI file; 2 mm voxels unless there is an `affine`."""
        shape = (*shape, 1, 1, 1)[:3]
        header = header_for(shape)
        header.set_data_shape(shape)
        affine = np.diag([2.0, 2, 2, 1]) if affine is None else affine
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("mm")
        if not is_oriented:
            header["qform_code"] = header["sform_code"] = 0
        return cls(shape, header)

    @property
    def unit_code(self) -> int:
        """NIfTI's for the unit of length. The higher bits of its field are for time."""
        return int(self.header["xyzt_units"]) % 8

    @property
    def stated_mm_per_unit(self) -> float:
        return _MM_PER_UNIT.get(self.unit_code, 1.0)

    @property
    def mm_per_unit(self) -> float:
        """As the header states, unless no scan has such voxels: then they are in mm, and the unit is a slip."""
        edge = self.stated_mm_per_unit * nib.affines.voxel_sizes(self.header.get_best_affine()).min()
        return self.stated_mm_per_unit if _SHORTEST_EDGE <= edge <= _LONGEST_EDGE else 1.0

    @property
    def affine(self) -> np.ndarray:
        """From voxels to the scanner's mm, whatever the header's unit."""
        return _scaled(self.header.get_best_affine(), self.mm_per_unit)

    def affine_of(self, other: "Grid") -> np.ndarray:
        """`other.affine`, or its numbers in this grid's unit if that makes their voxels more alike.

        Many tools keep the numbers of the scan that they make a mask from, and drop its unit. The two readings
        differ a thousandfold or not at all.
        """

        def log_volume_ratio(affine: np.ndarray) -> float:
            return abs(np.linalg.slogdet(np.linalg.solve(self.affine, affine))[1])

        in_our_unit = _scaled(other.header.get_best_affine(), self.mm_per_unit)
        return min(other.affine, in_our_unit, key=log_volume_ratio)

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
        affine = self.affine_of(other)
        to_our_voxels = np.eye(4) if self.known_affine is None else np.linalg.solve(self.affine, affine)
        turn = nib.orientations.io_orientation(to_our_voxels)
        turned_shape = tuple(other.shape[axis] for axis in np.argsort(turn[:, 0]))
        turned = Grid.plain(turned_shape, affine @ nib.orientations.inv_ornt_aff(turn, other.shape))
        self.require(turned, path, _MAP_TOLERANCE)
        mm, voxels = self._largest_offset(turned)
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

    def coincides(self, other: "Grid", tolerance: float = _GRID_TOLERANCE) -> bool:
        return other.shape == self.shape and self._largest_offset(other)[1] <= tolerance + _HEADER_ROUNDING

    def require(self, other: "Grid", path: Path, tolerance: float = _GRID_TOLERANCE) -> None:
        """Refuse the image at `path` unless it lies on this grid."""
        if self.coincides(other, tolerance):
            return
        if other.shape != self.shape:
            theirs, ours = ("×".join(map(str, grid.shape)) for grid in (other, self))
            difference = f"it has {theirs} voxels and the scan {ours}"
        else:
            difference = f"its affine puts voxels up to {self._largest_offset(other)[0]:.3g} mm from the scan's"
        raise OtherGridError(f"{path} is on another grid: {difference}. Resample it to the scan's grid.")

    def _largest_offset(self, other: "Grid") -> tuple[float, float]:
        """Between a voxel of this grid and the same of `other`, in mm and in voxels. It is largest at a corner."""
        last_voxel = np.maximum(np.array(self.shape) - 1, 1)  # so that the thickness of a single slice counts too
        corners = np.array([(*(last_voxel * ends), 1) for ends in np.ndindex(2, 2, 2)])
        in_mm = (self.affine_of(other) - self.affine)[:3] @ corners.T  # [3, corners]
        in_voxels = np.linalg.solve(self.affine[:3, :3], in_mm)
        return float(np.linalg.norm(in_mm, axis=0).max()), float(np.linalg.norm(in_voxels, axis=0).max())


def _scaled(affine: np.ndarray, factor: float) -> np.ndarray:
    return np.diag([factor, factor, factor, 1]) @ affine


def checked_affine(path: Path, affine: np.ndarray) -> np.ndarray:
    if np.abs(affine).max() < 1e12:  # which NaN is not
        largest, _, smallest = np.linalg.svd(affine[:3, :3], compute_uv=False)
        if smallest > max(1e-6 * largest, 1e-12):
            return affine
    raise InputError(f"{path}: its affine is singular or not finite. Mend its header, or convert it again.")


def header_for(shape: tuple[int, ...]) -> nib.Nifti1Header:
    return nib.Nifti1Header() if max(shape) <= _NIFTI_1_LONGEST else nib.Nifti2Header()
