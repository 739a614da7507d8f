"""Finding the tables and sidecars of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import TIMINGS
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients import eddy
from sbi_dmri.io.names import first_file, sibling, stem
from sbi_dmri.io.tables.numeric import read_table, read_vector

PER_VOLUME = ("bshape", *TIMINGS)
NO_BVECS = "none"  # as `bvec`, it states that the volumes are direction averages

PathLike = str | Path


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
        """Those that are not left open, as text for a record."""
        sources = {name: value for name, value in vars(self).items() if value is not None and name != "sidecars"}
        record: dict[str, Any] = {name: str(value) for name, value in sources.items()}
        if self.sidecars:
            record["sidecars"] = [str(path) for path in self.sidecars]
        return record


def option_of(name: str) -> str:
    """The command's option for a field of `Tables`."""
    return f"--{name.replace('_', '-')}"


def tables_per_image(n_images: int, **options: Sequence[Any] | None) -> list[Tables]:
    """From options that are each given once, or once per image.

    A gradient table given once describes the images joined; anything else given once holds for each.
    """
    given = {field.name: values for field in fields(Tables) if (values := options.get(field.name))}
    is_joined = any(len(given.get(name, ())) == 1 for name in ("bval", "grad"))
    n_tables = 1 if is_joined else n_images
    for name, values in given.items():
        if len(values) not in (1, n_tables):
            raise InputError(
                f"{option_of(name)} is given {len(values)} times for {n_tables} gradient table(s). Give it once, or "
                "once for each."
            )
    return [
        Tables(**{name: values[0] if len(values) == 1 else values[index] for name, values in given.items()})
        for index in range(n_tables)
    ]


def located(tables: Tables, image: Path | None = None, in_header: bool = False) -> Tables:
    """With whatever was left open looked for beside `image`, or else beside the b-values.

    An image with a table `in_header` needs no other.
    """
    tables = beside_image(tables, image or Path(tables.grad or tables.bval or ""))
    has_fsl_tables = tables.bval is not None or tables.bvec is not None
    if tables.grad is not None:
        if has_fsl_tables:
            raise InputError(f"{tables.grad}: --grad replaces --bval and --bvec. Give one or the other.")
        return tables
    if in_header and not has_fsl_tables:
        return tables
    if image is not None:
        return _tables_of_image(tables, image, in_header)
    if not tables.bval:
        raise InputError("There are no b-values. Give --bval and --bvec, or --grad.")
    return replace(tables, bvec=tables.bvec or sibling(Path(tables.bval), "bvec"))


def _tables_of_image(tables: Tables, image: Path, in_header: bool) -> Tables:
    bval = tables.bval or sibling(image, "bval") or eddy.input_bvals(image)
    if not bval:
        grad = None if tables.bvec else _one_file_table(image)
        if grad is None:
            raise InputError(f"{image}: there is no {stem(image)}.bval beside it. Give --bval and --bvec, or --grad.")
        return replace(tables, grad=grad)
    # Any directions of the image's own come before those beside the b-values, since preprocessing turns the vectors
    # and leaves the b-values alone.
    bvec = tables.bvec or _rotated_or(sibling(image, "bvec"), image, bval)
    if not (bvec or in_header or sibling(image, "b")):
        bvec = sibling(Path(bval), "bvec")
    return replace(tables, bval=bval, bvec=bvec)


def _one_file_table(image: Path) -> Path | None:
    """MRtrix's or md-dmri's, for an image that has no b-values otherwise."""
    if mrtrix := sibling(image, "b"):
        return mrtrix
    if rotated := eddy.rotated_bvecs(image):
        raise InputError(f"{image}: eddy wrote {rotated.name}, but no b-values. Give those it had as --bval.")
    return first_file(image.parent, [f"{stem(image)}_xps.mat"])


def preferring_rotated(inherited: Tables, image: Path) -> Tables:
    """With eddy's b-vectors, if the image has them, in place of those that it inherits in a BIDS dataset."""
    if not inherited.bval or not inherited.bvec:
        return inherited
    return replace(inherited, bvec=_rotated_or(inherited.bvec, image, inherited.bval))


def _rotated_or(other: PathLike | None, image: Path, bval: PathLike) -> PathLike | None:
    """eddy's b-vectors, unless volumes were removed or added since, so that only the `other` ones fit the b-values."""
    rotated = eddy.rotated_bvecs(image)
    if not (rotated and other):
        return rotated or other
    size = 3 * len(read_vector(Path(bval)))
    only_other_fits = read_table(rotated).size != size and read_table(Path(other)).size == size
    return other if only_other_fits else rotated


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
            warnings.append(f"{path} was not used. If it describes this scan, give it as {option_of(name)}.")
    return warnings
