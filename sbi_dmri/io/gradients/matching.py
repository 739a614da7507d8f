"""Giving each image of a scan its own table, and all of them one frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients.agreement import scanner_table, settle_directions, take_rotated
from sbi_dmri.io.gradients.frames import fsl_to_scanner
from sbi_dmri.io.gradients.protocols import complete
from sbi_dmri.io.gradients.schemes import Scheme, four_columns, read_scheme
from sbi_dmri.io.gradients.sources import Tables, beside_image, located, overlooked
from sbi_dmri.io.gradients.units import may_be_ms
from sbi_dmri.io.images.volumes import Image
from sbi_dmri.io.images.voxel_tables import with_volumes
from sbi_dmri.io.names import sibling

_ATTENUATED_BELOW = 0.9  # of the signal at the lowest b; judgement


@dataclass(frozen=True)
class MatchedRun:
    """An image, where its protocol was found, and what that says of each of its volumes."""

    image: Image
    tables: Tables
    scheme: Scheme


def match_tables(images: Sequence[Image], tables: Sequence[Tables]) -> tuple[list[MatchedRun], list[Finding]]:
    """`tables` has one entry per image, or a single one for the images joined. The schemes are `complete`."""
    if len(tables) == len(images):
        runs = list(map(_with_own_table, images, tables))
    else:
        runs = _with_shared_table(images, tables[0])
    for run in runs:
        runs[0].image.grid.require(run.image.grid, run.image.path)
    findings = []
    for run in runs:
        # The image is read only where the unit of b is in doubt.
        is_attenuated = may_be_ms(run.scheme.bvals) and _is_attenuated(run.image, run.scheme.bvals)
        complete(run.scheme, run.tables, run.image.fields, is_attenuated)
        findings += settle_directions(run.scheme, run.tables, run.image)
    unused = [warning for run in runs for warning in overlooked(run.tables, run.image.path)]
    findings += [Finding("table_overlooked", warning) for warning in dict.fromkeys(unused)]
    return runs, findings


def into_one_frame(schemes: Sequence[Scheme], affine: np.ndarray) -> np.ndarray | None:
    """Bring the runs' b-vectors into one frame, and return the 3×3 from that to the scanner's; None if unknown."""
    frames = {scheme.frame for scheme in schemes}
    if frames == {None}:
        return None
    if None in frames:
        unknown = next(scheme.source for scheme in schemes if scheme.frame is None)
        raise InputError(f"{unknown} does not say which frame its directions are in. Give all runs one kind of table.")
    if frames == {"fsl"}:
        return fsl_to_scanner(affine)
    for scheme in schemes:
        if scheme.frame == "fsl" and scheme.bvecs is not None:
            scheme.bvecs = scheme.bvecs @ fsl_to_scanner(affine).T
    return np.eye(3)


def _with_own_table(image: Image, given: Tables) -> MatchedRun:
    tables = located(given, image.path, in_header=image.table is not None)
    if given.bval and not given.bvec:  # so that the image's b-vectors are not blamed for another's b-values
        bare = read_scheme(replace(tables, bvec=None))
        _check_count(bare, tables, [with_volumes(image, bare.bvals)])
    if image.table is not None and not (tables.grad or tables.bval):
        scheme = four_columns(image.path, image.table)
    else:
        scheme = read_scheme(tables, image.n_volumes)
    if tables.grad and not given.grad:  # STEM.b, for want of a .bval
        take_rotated(scheme, image)
    if scheme.bvecs is None and not tables.is_averaged:
        other = scanner_table(image)
        if other and len(other.bvals) == len(scheme.bvals):
            scheme.bvecs = other.bvecs
            scheme.frame = other.frame
            scheme.note(f"the directions are those in {other.source}")
    image = with_volumes(image, scheme.bvals)
    _check_count(scheme, tables, [image])
    return MatchedRun(image, tables, scheme)


def _with_shared_table(images: Sequence[Image], given: Tables) -> list[MatchedRun]:
    """One table for all images, cut into theirs; each still has its own shapes and timings beside it."""
    # The b-vectors beside one image are not those of all.
    bvec = given.bvec or (sibling(Path(given.bval), "bvec") if given.bval else None)
    shared = located(replace(given, bvec=bvec), images[0].path)
    whole = read_scheme(shared, sum(image.n_volumes for image in images))
    _check_count(whole, shared, images)
    complete(whole, given, {})
    already_known: dict[str, Any] = dict.fromkeys(whole.per_volume)
    runs = []
    start = 0
    for image in images:
        own = beside_image(Tables(shared.bval, shared.bvec, shared.grad), image.path)
        scheme = whole.part(str(image.path), slice(start, start + image.n_volumes))
        runs.append(MatchedRun(image, replace(own, **already_known), scheme))
        start += image.n_volumes
    return runs


def _check_count(scheme: Scheme, tables: Tables, images: Sequence[Image]) -> None:
    volumes = sum(image.n_volumes for image in images)
    rows = len(scheme.bvals)
    names = ", ".join(str(image.path) for image in images)
    if volumes == 1 < rows:
        raise InputError(f"{names} has a single volume. Give the 4-D diffusion series.")
    if volumes != rows:
        remedy = "Give the table that belongs to this image."
        if volumes == rows + 1:
            remedy += " If the last volume is the scanner's trace image, add a row with its b and a zero vector."
        table = tables.grad or tables.bval or "Its header"
        raise InputError(f"{table} has {rows} b-values, but {names} has {volumes} volumes. {remedy}")


def _is_attenuated(image: Image, bvals: np.ndarray) -> bool:
    """Whether the volumes of the highest b are clearly darker than those of the lowest."""

    def brightness(b: float) -> np.floating:
        return np.mean([volume[np.isfinite(volume)].sum(dtype=float) for volume in image.values(bvals == b)])

    return bool(brightness(bvals.max()) < _ATTENUATED_BELOW * brightness(bvals.min()))
