"""One-file gradient tables: MRtrix's, DSI Studio's, Camino's, b-matrices and md-dmri's."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import GAMMA, axial_form, imaging_b
from sbi_dmri.errors import InputError
from sbi_dmri.io.tables.text import LARGEST, decoded, read_table

_BVECTOR = re.compile(r"\W*VERSION\W+BVECTOR", re.IGNORECASE)
_BY_ROW, _DIAGONAL_FIRST = [0, 1, 2, 1, 3, 4, 2, 4, 5], [0, 3, 4, 3, 1, 5, 4, 5, 2]
_B_MATRICES = {  # where each of the nine elements is, and the factor on those off the diagonal
    "xx xy xz yy yz zz": (_BY_ROW, 1),
    "xx 2xy 2xz yy 2yz zz": (_BY_ROW, 2),
    "xx yy zz xy xz yz": (_DIAGONAL_FIRST, 1),
    "xx yy zz 2xy 2xz 2yz": (_DIAGONAL_FIRST, 2),
    "xx yy zz √2xy √2xz √2yz": (_DIAGONAL_FIRST, np.sqrt(2)),
}


@dataclass
class Scheme:
    """A table as it was written, in any units.

    Attributes:
        per_volume: the shapes and timings that it holds.
        frame: that of the b-vectors: "fsl", "scanner", or None if the format does not say.
        notes: what had to be inferred.
    """

    source: str
    bvals: np.ndarray
    bvecs: np.ndarray | None
    frame: str | None = None
    per_volume: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.source}: {text}.")


def read_scheme(path: Path, n_volumes: int | None = None) -> Scheme:
    if path.suffix.lower() == ".mat":
        return _md_dmri(path)
    table, widths = read_table(path), (3, 4, 6, 7, 9)
    if table.shape[0] in widths and (table.shape[1] not in widths or table.shape[1] == n_volumes != table.shape[0]):
        table = table.T
    if table.shape[1] not in widths:
        raise InputError(
            f"{path} has {table.shape[1]} columns. Give 4 (x y z b), 7 (Camino's), 6 or 9 (b-matrices), or 3 "
            "(vectors of length b)."
        )
    if table.shape[1] == 3:
        return _scaled_vectors(path, np.nan_to_num(table))
    if table.shape[1] == 4 and any(map(_BVECTOR.match, decoded(path).splitlines())):
        return Scheme(str(path), table[:, 3], table[:, :3], notes=[f"{path}: it is read as a Camino scheme."])
    if table.shape[1] == 4:
        return four_columns(path, table)
    return _camino(path, table) if table.shape[1] == 7 else _b_matrices(path, np.nan_to_num(table))


def four_columns(path: Path, table: np.ndarray) -> Scheme:
    """MRtrix's x y z b is in the scanner's frame. Camino's, in s/m², and those with b first are in another."""
    b_last = not (table[:, 3] < 0).any()
    lengths = [np.linalg.norm(np.nan_to_num(part), axis=1) for part in (table[:, :3], table[:, 1:])]
    as_last, as_first = (np.mean(np.abs(length - 1) < 0.02) for length in lengths)
    if not (table[:, 0] < 0).any() and (as_first > as_last or not b_last):
        return Scheme(str(path), table[:, 0], table[:, 1:], notes=[f"{path}: its columns are taken as b x y z."])
    return Scheme(str(path), table[:, 3], table[:, :3], None if table[:, 3].max() > 1e6 else "scanner")


def _scaled_vectors(path: Path, table: np.ndarray) -> Scheme:
    b = np.linalg.norm(table, axis=1)
    if b.max() < 300:  # lengths of √b would be below this
        raise InputError(f"{path} holds directions, but no b-values. Give it as --bvec, with --bval.")
    scheme = Scheme(str(path), b, table / np.maximum(b, 1e-30)[:, None])
    scheme.note("each vector's length is taken as its b-value")
    return scheme


def _camino(path: Path, table: np.ndarray) -> Scheme:
    """STEJSKALTANNER: x y z |G| Δ δ TE, in T/m and s."""
    strength, big, small, te = table[:, 3:].T
    if not ((table[:, 3:] >= 0).all() and table[:, 4:].max() < 5 and strength.max() < 20 and (small <= big).all()):
        raise InputError(f"{path} has 7 columns, but they are not x y z |G| Δ δ TE in T/m and s. Convert them to that.")
    timings = {"small_delta": 1e3 * small, "big_delta": 1e3 * big} | ({"te": 1e3 * te} if te.any() else {})
    b = (GAMMA * strength * small) ** 2 * (big - small / 3) / 1e6
    scheme = Scheme(str(path), b, table[:, :3], None, timings)
    scheme.note("it is read as a Camino scheme, in T/m and s")
    return scheme


def _b_matrices(path: Path, table: np.ndarray) -> Scheme:
    layouts = _B_MATRICES if table.shape[1] == 6 else {"the full 3×3": (list(range(9)), 1)}
    readings = {}
    for name, (places, factor) in layouts.items():
        tensors = table[:, places].reshape(-1, 3, 3) / np.where(np.eye(3), 1, factor)
        if (read := _from_tensors(str(path), tensors)) is not None:
            readings[name] = read, tensors
    if not readings:
        raise InputError(
            f"{path}: its rows are not axially symmetric b-matrices in any known order ({'; '.join(layouts)}). "
            "Give --bval and --bvec."
        )
    name, (scheme, tensors) = next(iter(readings.items()))
    if any(np.abs(other - tensors).max() > 0.01 * np.abs(tensors).max() for _, other in readings.values()):
        raise InputError(f"{path}: its b-matrices could be {' or '.join(readings)}. Give all nine elements of each.")
    scheme.note(f"its rows are read as b-matrices, {name}")
    return scheme


def _from_tensors(source: str, tensors: np.ndarray) -> Scheme | None:
    if not np.isfinite(tensors).all():
        return None
    b, axes, shape, asymmetry = axial_form(tensors)
    weighted = b > max(0.03 * b.max(), 1.5 * imaging_b(b))  # imaging gradients give "b = 0" any shape
    if not weighted.any() or (asymmetry[weighted] > 0.03).any() or (np.abs(shape[weighted] - 0.25) > 0.79).any():
        return None
    return Scheme(source, b.clip(0), axes, None, {"bshape": shape.clip(-0.5, 1)})


def _md_dmri(path: Path) -> Scheme:
    """Only `bt` is trusted: `u` lies in the plane of a planar encoding, where the normal is needed."""
    from scipy.io import loadmat

    try:
        if path.stat().st_size > LARGEST:
            raise ValueError("it is far too large")
        xps: dict[str, Any] = loadmat(path, variable_names=["xps"], simplify_cells=True)["xps"]
        tensors = np.asarray(xps["bt"], float).reshape(-1, 6)[:, _DIAGONAL_FIRST].reshape(-1, 3, 3)
        te = {"te": 1e3 * np.broadcast_to(np.asarray(xps["te"], float), len(tensors))} if "te" in xps else {}
    except Exception as error:  # SciPy's reader raises all kinds on damaged files
        raise InputError(
            f"{path}: it holds no md-dmri structure `xps` with the field `bt` ({str(error)[:80]}). Save one, in "
            "MATLAB's format -v7."
        ) from error
    if (scheme := _from_tensors(str(path), tensors / np.where(np.eye(3), 1e6, 1e6 * np.sqrt(2)))) is None:
        raise InputError(f"{path}: some b-tensors are not axially symmetric. Leave those volumes out.")
    scheme.per_volume |= te
    scheme.note("it is read as md-dmri's b-tensors, in s/m²")
    return scheme
