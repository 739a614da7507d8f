"""NIfTI images, and the grid that maps inherit from them."""

import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from sbi_dmri.errors import InputError

_UNREADABLE = (
    OSError,
    EOFError,
    zlib.error,
    ImageFileError,
    HeaderDataError,
    ValueError,
    OverflowError,
    MemoryError,
)
_GRID_TOLERANCE = 0.02  # of a voxel, anywhere in the image


@dataclass(frozen=True)
class Grid:
    """An image's three spatial axes, and where they lie in the scanner."""

    shape: tuple[int, ...]
    header: nib.Nifti1Header

    @classmethod
    def plain(cls, shape: tuple[int, ...]) -> "Grid":
        """2 mm voxels, for arrays that came from no file."""
        shape = (*shape, 1, 1, 1)[:3]
        header = _image_type(shape).header_class()
        header.set_data_shape(shape)
        affine = np.diag([2.0, 2, 2, 1])
        header.set_qform(affine, "scanner")
        header.set_sform(affine, "scanner")
        header.set_xyzt_units("mm")
        return cls(shape, header)

    @property
    def affine(self) -> np.ndarray:
        return self.header.get_best_affine()

    @property
    def known_affine(self) -> np.ndarray | None:
        """None if the header says that the orientation is unknown."""
        return self.affine if self.header["qform_code"] or self.header["sform_code"] else None

    def require(self, other: "Grid", path: Path) -> None:
        """Refuse the image at `path` unless it lies on this grid."""
        remedy = "Resample it to the scan's grid."
        if other.shape != self.shape:
            theirs, ours = ("×".join(map(str, grid.shape)) for grid in (other, self))
            raise InputError(f"{path} is on another grid: it has {theirs} voxels and the scan {ours}. {remedy}")
        corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * (
            *np.maximum(np.array(self.shape) - 1, 1),
            1,
        )
        offset = np.linalg.norm(corners @ (other.affine - self.affine).T, axis=1).max()
        if not offset <= _GRID_TOLERANCE * np.linalg.norm(self.affine[:3, :3], axis=0).min():
            raise InputError(
                f"{path} is on another grid: its affine puts voxels up to {offset:.3g} mm from the scan's. {remedy}"
            )


def open_image(path: Path) -> tuple[nib.Nifti1Pair, Grid, int]:
    """The image with its data still unread, its grid, and its number of volumes."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file. Check the path.")
    try:
        image = nib.load(path)
    except _UNREADABLE as error:
        raise _unreadable(path, error) from error
    if not isinstance(image, nib.Nifti1Pair):
        raise InputError(f"{path}: it is not a NIfTI image. Convert it to .nii or .nii.gz.")
    if image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: its values are {image.get_data_dtype()}. Give the magnitude or the real part.")
    shape = (*image.shape, 1, 1, 1)
    if sum(size > 1 for size in shape[3:]) > 1 or min(shape) < 1:
        raise InputError(f"{path}: its shape is {image.shape}. Give three spatial axes and one of volumes.")
    return image, Grid(shape[:3], image.header), int(np.prod(shape[3:]))


def read_volumes(path: Path, dtype: type[np.floating] = np.float32) -> tuple[np.ndarray, Grid]:
    """[x, y, z, volumes]."""
    image, grid, volumes = open_image(path)
    try:
        data = image.get_fdata(dtype=dtype, caching="unchanged")
    except _UNREADABLE as error:
        raise _unreadable(path, error) from error
    return data.reshape(*grid.shape, volumes), grid


def read_map(path: Path, grid: Grid, dtype: type[np.floating] = np.float32) -> np.ndarray:
    """One volume on `grid`."""
    data, own = read_volumes(path, dtype)
    grid.require(own, path)
    if data.shape[3] != 1:
        raise InputError(f"{path} has {data.shape[3]} volumes. Give an image of one.")
    return data[..., 0]


def read_mask(path: Path, grid: Grid) -> np.ndarray:
    values = read_map(path, grid)
    if not (mask := values > 0).any():
        raise InputError(f"{path}: the mask is empty. Give one that is above zero in the voxels wanted.")
    return mask


def write_image(path: Path, data: np.ndarray, grid: Grid) -> None:
    """As .nii.gz, with the grid's affines and form codes, and nothing else of its header."""
    image = _image_type(data.shape)(data, None)
    header = image.header
    for name in ("qform_code", "sform_code", "srow_x", "srow_y", "srow_z"):
        header[name] = grid.header[name]
    for name in ("quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"):
        header[name] = grid.header[name]
    header["pixdim"][:4] = grid.header["pixdim"][:4]
    header["xyzt_units"] = grid.header["xyzt_units"] % 8  # the spatial unit alone
    path.parent.mkdir(parents=True, exist_ok=True)
    # No time stamp, so that equal maps are equal files.
    with gzip.GzipFile(path, "wb", compresslevel=1, mtime=0) as file:
        image.to_stream(file)


def _image_type(shape: tuple[int, ...]) -> type[nib.Nifti1Image]:
    return nib.Nifti1Image if max(shape) < 2**15 else nib.Nifti2Image


def _unreadable(path: Path, error: BaseException) -> InputError:
    cause = " ".join(str(error).split())[:120] or type(error).__name__
    return InputError(f"{path}: it is not a whole NIfTI image ({cause}). Copy or convert it again.")
