"""Finding the tables and sidecars of a run."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import TIMINGS
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients import eddy
from sbi_dmri.io.names import sibling, stem
from sbi_dmri.io.tables.text import read_table, read_vector

PER_VOLUME = ("bshape", *TIMINGS)
PathLike = str | Path
NO_BVECS = "none"  # as `bvec`, it states that the volumes are direction averages


@dataclass(frozen=True)
class Tables:
    """Where a protocol is written down. Shapes and timings are a file, a number, or one number per volume.

    `sidecars` are JSON files, of which later ones override earlier ones.
    """

    bval: PathLike | None = None
    bvec: PathLike | None = None
    grad: PathLike | None = None
    bshape: PathLike | ArrayLike | None = None
    small_delta: PathLike | ArrayLike | None = None
    big_delta: PathLike | ArrayLike | None = None
    te: PathLike | ArrayLike | None = None
    sidecars: tuple[Path, ...] = ()

    @property
    def is_averaged(self) -> bool:
        return self.bvec == NO_BVECS

    def given(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)[:-1]}
        sources: dict[str, Any] = {name: str(value) for name, value in values.items() if value is not None}
        return sources | ({"sidecars": list(map(str, self.sidecars))} if self.sidecars else {})


def located(tables: Tables, image: Path | None = None, in_header: bool = False) -> Tables:
    """With whatever was left open looked for beside `image`, or else beside the b-values.

    An image with a table `in_header` needs no other. The b-vectors of the image come before those beside the
    b-values, since preprocessing turns the vectors and leaves the b-values alone.
    """
    tables = beside_image(tables, image or Path(tables.grad or tables.bval or ""))
    if tables.grad is not None:
        if tables.bval is not None or tables.bvec is not None:
            raise InputError(f"{tables.grad}: --grad replaces --bval and --bvec. Give one or the other.")
        return tables
    if in_header and tables.bval is None and tables.bvec is None:
        return tables
    bval = tables.bval or (image and (sibling(image, "bval", "bvals") or eddy.input_bvals(image)))
    if not bval:
        if image and not tables.bvec and (rotated := eddy.rotated_bvecs(image)) and not sibling(image, "b"):
            raise InputError(f"{image}: eddy wrote {rotated.name}, but no b-values. Give those it had as --bval.")
        others = [sibling(image, "b"), image.with_name(f"{stem(image)}_xps.mat")] if image and not tables.bvec else []
        if grad := next((path for path in others if path and path.is_file()), None):
            return replace(tables, grad=grad)
        where = f"{image}: there is no {stem(image)}.bval beside it" if image else "There are no b-values"
        raise InputError(f"{where}. Give --bval and --bvec, or --grad.")
    bvec = tables.bvec or (image and _bvecs_of(image, bval, sibling(image, "bvec", "bvecs")))
    if not bvec and not in_header and not (image and sibling(image, "b")):
        bvec = sibling(Path(bval), "bvec", "bvecs")
    return replace(tables, bval=bval, bvec=bvec)


def preferring_rotated(inherited: Tables, image: Path) -> Tables:
    """With eddy's b-vectors, if the image has them, in place of those that it inherits in a BIDS dataset."""
    if not inherited.bval or not inherited.bvec:
        return inherited
    return replace(inherited, bvec=_bvecs_of(image, inherited.bval, inherited.bvec))


def _bvecs_of(image: Path, bval: PathLike, other: PathLike | None) -> PathLike | None:
    """eddy's, unless volumes were removed or added since, so that only the `other` ones fit the b-values."""
    if not (rotated := eddy.rotated_bvecs(image)) or not other:
        return rotated or other
    size = 3 * len(read_vector(Path(bval)))
    return other if read_table(rotated).size != size and read_table(Path(other)).size == size else rotated


def beside_image(tables: Tables, image: Path) -> Tables:
    """With the shapes, timings and sidecar that lie beside `image`, where none are given."""
    siblings: dict[str, Any] = {name: sibling(image, name) for name in PER_VOLUME if getattr(tables, name) is None}
    if not tables.sidecars and (sidecar := sibling(image, "json")):
        siblings["sidecars"] = (sidecar,)
    return replace(tables, **siblings)


def overlooked(tables: Tables, image: Path) -> list[str]:
    """Warnings on files beside the image that look meant for it, but that are not read unasked."""
    warnings = []
    for name in PER_VOLUME:
        path = image.with_name(f"{name}.txt")
        if getattr(tables, name) is None and path.is_file():
            warnings.append(f"{path} was not used. If it describes this scan, give it as --{name.replace('_', '-')}.")
    return warnings
