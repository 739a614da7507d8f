"""Voxels as a table of text or a NumPy file, with no place in a scanner."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.volumes import Image, held
from sbi_dmri.io.tables.numeric import read_table


def is_table(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".txt", ".csv", ".tsv", ".dat")


def open_table(path: Path) -> Image:
    """The volumes are along its last axis, until `with_volumes` finds otherwise."""
    is_array = path.suffix.lower() == ".npy"
    values = np.lib.format.open_memmap(path, "r") if is_array else read_table(path)
    if values.dtype.kind not in "biuf" or not 1 <= values.ndim <= 4 or not values.size:
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}. Give real numbers, [voxels, volumes].")
    return _image(path, np.atleast_2d(values))


def with_volumes(image: Image, bvals: np.ndarray) -> Image:
    """A table that has a row for each of `bvals`, and not a column, is transposed."""
    rows = image.rows
    n = len(bvals)
    if rows is None or n not in rows.shape:
        return image
    if rows.shape == (n, n):
        raise InputError(
            f"{image.path} has {n} rows and {n} columns, so either could be the volumes. Add or remove a voxel."
        )
    rows = rows if rows.shape[1] == n else rows.T
    if any(np.array_equal(rows[0], labels) for labels in (bvals, np.arange(n), np.arange(n) + 1)):
        raise InputError(f"{image.path}: its first voxel holds the volumes' numbers or b-values. Remove that heading.")
    return _image(image.path, rows)


def _image(path: Path, values: np.ndarray) -> Image:
    grid = Grid.plain(values.shape[:-1], is_oriented=False)
    image = Image(path, grid, values.shape[-1], held(lambda: values.reshape(*grid.shape, -1)))
    return replace(image, rows=values) if values.ndim == 2 else image
