"""Reading gradient tables as they are written: FSL's, MRtrix's, DSI Studio's, Camino's, b-matrices and md-dmri's."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from sbi_dmri.acquisition.protocol import GAMMA, axial_form, imaging_b
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.frames import is_unit, lengths_of, tensor_matrices
from sbi_dmri.io.gradients.sources import Tables
from sbi_dmri.io.tables.numeric import read_headed_table, read_vector
from sbi_dmri.io.tables.text import MOST_BYTES, normalised_text

# All are judgement.
SI_ABOVE = 1e6  # a table whose highest b is above this is in s/m²
_LEAST_LENGTH_AS_B = 300.0  # s/mm²; vectors of length 1, or √b, are all shorter
_LONGEST_CAMINO_TIME = 5.0  # s; longer ones are in ms
_STRONGEST_CAMINO_GRADIENT = 20.0  # T/m; stronger ones are in mT/m
_SAME_TENSORS = 0.01  # of the largest element; readings of b-matrices that differ by less are one
_LEAST_WEIGHTED = 0.03  # of the highest b; weaker b-matrices may have any shape
_IMAGING_MARGIN = 1.5  # and so may those within this factor of what the imaging gradients give
_MOST_ASYMMETRY = 0.03  # of b, between the two eigenvalues that should be equal
_SHAPE_TOLERANCE = 0.04  # beyond planar (-0.5) and linear (1)

_WIDTHS = (3, 4, 6, 7, 9)  # of the one-file tables
_CAMINO_BVECTOR = re.compile(r"\W*VERSION\W+BVECTOR", re.IGNORECASE)
_BY_ROW = [0, 1, 2, 1, 3, 4, 2, 4, 5]
_DIAGONAL_FIRST = [0, 3, 4, 3, 1, 5, 4, 5, 2]
_SIX_ELEMENTS = {  # the column of each of the nine elements, and the factor on those off the diagonal
    "xx xy xz yy yz zz": (_BY_ROW, 1),
    "xx 2xy 2xz yy 2yz zz": (_BY_ROW, 2),
    "xx yy zz xy xz yz": (_DIAGONAL_FIRST, 1),
    "xx yy zz 2xy 2xz 2yz": (_DIAGONAL_FIRST, 2),
    "xx yy zz √2xy √2xz √2yz": (_DIAGONAL_FIRST, np.sqrt(2)),
}
_NINE_ELEMENTS = {"the full 3×3": (list(range(9)), 1)}


@dataclass
class Scheme:
    """A run's table. It starts as it was written, in any units, and later steps change it in place.

    Attributes:
        per_volume: the shapes and timings that it holds.
        frame: that of the b-vectors; None if the format does not say.
        notes: what had to be inferred.
    """

    source: str
    bvals: np.ndarray
    bvecs: np.ndarray | None
    frame: Literal["fsl", "scanner"] | None = None
    per_volume: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}.")

    def part(self, source: str, volumes: slice) -> "Scheme":
        bvecs = None if self.bvecs is None else self.bvecs[volumes]
        per_volume = {name: values[volumes] for name, values in self.per_volume.items()}
        return Scheme(source, self.bvals[volumes], bvecs, self.frame, per_volume, list(self.notes))


def read_scheme(tables: Tables, n_volumes: int | None = None) -> Scheme:
    """Of `located` tables. `n_volumes` settles whether a small table is transposed."""
    if tables.grad is not None:
        return read_one_file(Path(tables.grad), n_volumes)
    bval = Path(str(tables.bval))
    bvals = read_vector(bval)
    if not tables.bvec or tables.is_averaged:
        return Scheme(str(bval), bvals, None, "fsl")
    return Scheme(f"{bval}, {tables.bvec}", bvals, read_bvecs(Path(tables.bvec), bval, len(bvals)), "fsl")


def read_bvecs(path: Path, bval: Path, n_volumes: int) -> np.ndarray:
    """[volumes, 3], from three rows or three columns."""
    table = _read_with_axes_in_order(path)
    if table.shape not in ((3, n_volumes), (n_volumes, 3)):
        raise InputError(
            f"{path} is a table of {table.shape[0]}×{table.shape[1]}, but {bval} has {n_volumes} b-values. "
            f"Give 3 rows of {n_volumes} numbers."
        )
    if n_volumes == 3:  # FSL's layout, unless only the other has unit vectors
        return table if _are_directions(table) and not _are_directions(table.T) else table.T
    return table.T if len(table) == 3 else table


def _read_with_axes_in_order(path: Path) -> np.ndarray:
    """Columns are told by their places, so a heading must not say otherwise."""
    heading, table = read_headed_table(path)
    axes = [word for word in heading if word in ("x", "y", "z")]
    if len(axes) == 3 and axes != ["x", "y", "z"]:
        raise InputError(f"{path}: its heading has the axes as {' '.join(axes)}. Put the columns in the order x y z.")
    return table


def _are_directions(vectors: np.ndarray) -> bool:
    lengths = lengths_of(vectors)
    return bool((is_unit(lengths) | (lengths == 0)).all())


def read_one_file(path: Path, n_volumes: int | None) -> Scheme:
    """The format is told by the number of columns."""
    if path.suffix.lower() == ".mat":
        return _md_dmri(path)
    table = _read_with_axes_in_order(path)
    n_rows, n_columns = table.shape
    if n_rows in _WIDTHS and (n_columns not in _WIDTHS or n_columns == n_volumes != n_rows):
        table = table.T
    match table.shape[1]:
        case 3:
            return _scaled_vectors(path, np.nan_to_num(table))
        case 4 if any(map(_CAMINO_BVECTOR.match, normalised_text(path).splitlines())):
            return Scheme(str(path), table[:, 3], table[:, :3], notes=[f"{path}: it is read as a Camino scheme."])
        case 4:
            return four_columns(path, table)
        case 7:
            return _camino(path, table)
        case 6 | 9:
            return _b_matrices(path, np.nan_to_num(table))
    raise InputError(
        f"{path} has {table.shape[1]} columns. Give 4 (x y z b), 7 (Camino's), 6 or 9 (b-matrices), or 3 "
        "(vectors of length b)."
    )


def four_columns(path: Path, table: np.ndarray) -> Scheme:
    """MRtrix's x y z b is in the scanner's frame. Camino's, in s/m², and those with b first are in another."""
    first_has_negatives = (table[:, 0] < 0).any()
    last_has_negatives = (table[:, 3] < 0).any()
    vectors_come_last = is_unit(lengths_of(table[:, 1:])).sum() > is_unit(lengths_of(table[:, :3])).sum()
    if not first_has_negatives and (vectors_come_last or last_has_negatives):
        return Scheme(str(path), table[:, 0], table[:, 1:], notes=[f"{path}: its columns are taken as b x y z."])
    return Scheme(str(path), table[:, 3], table[:, :3], None if table[:, 3].max() > SI_ABOVE else "scanner")


def _scaled_vectors(path: Path, table: np.ndarray) -> Scheme:
    b = np.linalg.norm(table, axis=1)
    if b.max() < _LEAST_LENGTH_AS_B:
        raise InputError(f"{path} holds directions, but no b-values. Give it as --bvec, with --bval.")
    scheme = Scheme(str(path), b, table / np.maximum(b, 1e-30)[:, None])
    scheme.note("each vector's length is taken as its b-value")
    return scheme


def _camino(path: Path, table: np.ndarray) -> Scheme:
    """STEJSKALTANNER: x y z |G| Δ δ TE, in T/m and s. Then b = (γ |G| δ)² (Δ − δ/3)."""
    strength, big_delta, small_delta, te = table[:, 3:].T
    is_in_si = table[:, 4:].max() < _LONGEST_CAMINO_TIME and strength.max() < _STRONGEST_CAMINO_GRADIENT
    if not (is_in_si and (table[:, 3:] >= 0).all() and (small_delta <= big_delta).all()):
        raise InputError(f"{path} has 7 columns, but they are not x y z |G| Δ δ TE in T/m and s. Convert them to that.")
    timings = {"small_delta": 1e3 * small_delta, "big_delta": 1e3 * big_delta}
    if te.any():
        timings["te"] = 1e3 * te
    b = (GAMMA * strength * small_delta) ** 2 * (big_delta - small_delta / 3) / 1e6
    scheme = Scheme(str(path), b, table[:, :3], None, timings)
    scheme.note("it is read as a Camino scheme, in T/m and s")
    return scheme


def _b_matrices(path: Path, table: np.ndarray) -> Scheme:
    """The order of the elements is the one in which all are axially symmetric."""
    layouts = _SIX_ELEMENTS if table.shape[1] == 6 else _NINE_ELEMENTS
    readings = {}
    for name, (columns, factor) in layouts.items():
        tensors = table[:, columns].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor)
        if scheme := _from_tensors(str(path), tensors):
            readings[name] = scheme, tensors
    if not readings:
        raise InputError(
            f"{path}: its rows are not axially symmetric b-matrices in any known order ({'; '.join(layouts)}). "
            "Give --bval and --bvec."
        )
    name, (scheme, tensors) = next(iter(readings.items()))
    if any(np.abs(other - tensors).max() > _SAME_TENSORS * np.abs(tensors).max() for _, other in readings.values()):
        raise InputError(f"{path}: its b-matrices could be {' or '.join(readings)}. Give all nine elements of each.")
    scheme.note(f"its rows are read as b-matrices, {name}")
    return scheme


def _from_tensors(source: str, tensors: np.ndarray) -> Scheme | None:
    """None unless the weighted ones among these [volumes, 3, 3] are axially symmetric b-tensors."""
    if not np.isfinite(tensors).all():
        return None
    b, axes, shape, asymmetry = axial_form(tensors)
    weighted = b > max(_LEAST_WEIGHTED * b.max(), _IMAGING_MARGIN * imaging_b(b))
    is_impossible = (shape < -0.5 - _SHAPE_TOLERANCE) | (shape > 1 + _SHAPE_TOLERANCE)
    if not weighted.any() or (is_impossible | (asymmetry > _MOST_ASYMMETRY))[weighted].any():
        return None
    return Scheme(source, b.clip(0), axes, None, {"bshape": shape.clip(-0.5, 1)})


def _md_dmri(path: Path) -> Scheme:
    """Only `bt` is trusted: `u` lies in the plane of a planar encoding, where the normal is needed."""
    from scipy.io import loadmat

    try:
        if path.stat().st_size > MOST_BYTES:
            raise ValueError("it is far too large")
        xps: dict[str, Any] = loadmat(path, variable_names=["xps"], simplify_cells=True)["xps"]
        tensors = tensor_matrices(np.asarray(xps["bt"], float).reshape(-1, 6))
        te = {"te": 1e3 * np.broadcast_to(np.asarray(xps["te"], float), len(tensors))} if "te" in xps else {}
    except Exception as error:  # SciPy's reader raises all kinds on damaged files
        raise InputError(
            f"{path}: it holds no md-dmri structure `xps` with the field `bt` ({str(error)[:80]}). Save one, in "
            "MATLAB's format -v7."
        ) from error
    scheme = _from_tensors(str(path), tensors / np.where(np.eye(3), 1e6, 1e6 * np.sqrt(2)))  # √2 off the diagonal
    if scheme is None:
        raise InputError(f"{path}: some b-tensors are not axially symmetric. Leave those volumes out.")
    scheme.per_volume |= te
    scheme.note("it is read as md-dmri's b-tensors, in s/m²")
    return scheme
