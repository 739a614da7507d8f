"""Complex images, which BIDS stores as two files."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.opening import open_image
from sbi_dmri.io.images.volumes import Image
from sbi_dmri.io.names import nifti_beside, stem

_PART = re.compile(r"(?<=_part-)(real|imag|mag|phase)(?=_|$)")
_FIRST_PART = {"imag": "real", "phase": "mag"}


def _part(path: Path) -> str:
    return match[0] if (match := _PART.search(stem(path))) else ""


def _other_part(path: Path, part: str, given: Sequence[Path]) -> Path | None:
    """Beside `path`, or else among the `given` files."""
    name = _PART.sub(part, stem(path))
    return nifti_beside(path, name) or next((other for other in given if stem(other) == name), None)


def imaginary_part(path: Path, given: Sequence[Path] = ()) -> Path | None:
    return _other_part(path, "imag", given) if _part(path) == "real" else None


def one_file_per_run(paths: Sequence[Path]) -> dict[int, Path]:
    """By its place among the `paths`. A pair is known by its first part: the real one, or the magnitude."""
    stems = [stem(path) for path in paths]
    files = {}
    for place, path in enumerate(paths):
        first_part = _FIRST_PART.get(_part(path))
        if first_part is None:
            files[place] = path
        elif _PART.sub(first_part, stem(path)) not in stems:
            real = _other_part(path, "real", ()) if first_part == "real" else None
            if real is None:
                raise InputError(
                    f"{path} is only the part-{_part(path)} of a complex image. Give its part-{first_part}."
                )
            files[place] = real
    return files


def open_run(path: Path, given: Sequence[Path], notes: list[str]) -> Image:
    """The image, or √(real² + imaginary²) if it is one of such a pair."""
    real = open_image(path)
    if not (other := imaginary_part(path, given)):
        return real
    imaginary = open_image(other)
    real.grid.require(imaginary.grid, other)
    if imaginary.n_volumes != real.n_volumes:
        raise InputError(
            f"{other} has {imaginary.n_volumes} volumes, but {path} has {real.n_volumes}. Convert the pair again."
        )

    def magnitudes() -> Iterator[np.ndarray]:
        for pair in zip(real.values(), imaginary.values(), strict=True):
            yield np.hypot(*pair)

    notes.append(f"{path}: with {other.name} it is a complex image, whose magnitude is taken.")
    return replace(real, raw=magnitudes, slope=1.0, intercept=0.0)
