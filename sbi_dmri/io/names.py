"""Files that belong to an image by their names."""

import re
from collections.abc import Iterable
from pathlib import Path

NIFTI_EXTENSIONS = (".nii.gz", ".nii")


def stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def first_file(folder: Path, names: Iterable[str]) -> Path | None:
    """The first of the `names` that is a file in `folder`."""
    return next(filter(Path.is_file, (folder / name for name in names)), None)


def sibling(path: Path, extension: str) -> Path | None:
    """STEM.extension, or a name that some convention has in its place."""
    own = stem(path)
    without_part = re.sub("_part-(mag|real)(?=_)", "", own)  # in BIDS, the parts of a complex image may share a file
    names = [f"{own}.{extension}", f"{without_part}.{extension}"]
    if extension in ("bval", "bvec"):
        names.append(f"{own}.{extension}s")
        if own in ("data", "bvals"):  # FSL and the HCP keep bare `bvals` and `bvecs` beside `data`
            names.append(f"{extension}s")
    return first_file(path.parent, names)


def nifti_beside(path: Path, name: str) -> Path | None:
    return first_file(path.parent, (name + extension for extension in NIFTI_EXTENSIONS))
