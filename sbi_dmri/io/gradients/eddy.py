"""What FSL's eddy leaves beside its output: the rotated b-vectors, and a record of its inputs."""

import os
import re
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.io.names import NIFTI_EXTENSIONS, first_file, stem
from sbi_dmri.io.tables.text import normalised_text

# A value runs up to the next option, since eddy records paths that hold spaces without their quotes.
_OPTION = re.compile(r"""(?<!\S)--(\w+)=["']?(.*?)["']?(?=\s+--?[A-Za-z]|\s*$)""", re.MULTILINE)


def _output(image: Path, *suffixes: str) -> Path | None:
    """eddy appends to its --out as it was typed, which may be with the image's extension."""
    names = [f"{base}.eddy_{suffix}" for suffix in suffixes for base in (stem(image), image.name)]
    return first_file(image.parent, names)


def rotated_bvecs(image: Path) -> Path | None:
    """With --resamp=lsr, pairs of volumes become one, and have a table of their own."""
    return _output(image, "rotated_bvecs_for_SLR", "rotated_bvecs")


def recorded_input(image: Path, option: str) -> Path | None:
    """The file that eddy was given as `option`, if it is still where it lay relative to eddy's output."""
    record = _output(image, "command_txt", "values_of_all_input_parameters")
    try:
        options = dict(_OPTION.findall(normalised_text(record))) if record else {}
    except InputError:
        return None
    if option not in options or "out" not in options:
        return None
    given = Path(options[option])
    out = Path(options["out"])
    if given.is_absolute() == out.is_absolute():
        # Not the absolute path itself, which may by now hold another subject's file.
        given = Path(os.path.relpath(given, out.parent))
    path = Path(os.path.normpath(image.parent / given))
    return first_file(path.parent, [path.name + extension for extension in ("", *NIFTI_EXTENSIONS)])


def input_bvals(image: Path) -> Path | None:
    """eddy writes no b-values. They are those on its record, or else the only ones in its folder."""
    if not rotated_bvecs(image):
        return None
    in_folder = [path for pattern in ("bvals", "*.bval", "*.bvals") for path in image.parent.glob(pattern)]
    return recorded_input(image, "bvals") or (in_folder[0] if len(in_folder) == 1 else None)
