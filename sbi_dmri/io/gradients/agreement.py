"""Comparing a run's table with the others that it has, to settle the frame of its directions."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.linalg import orthogonal_procrustes

from sbi_dmri.acquisition.references import B0_LIMIT
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.gradients import eddy, qsiprep, units
from sbi_dmri.io.gradients.frames import fsl_to_scanner, image_to_scanner, unit_vectors
from sbi_dmri.io.gradients.schemes import Scheme, four_columns, read_bvecs, read_one_file
from sbi_dmri.io.gradients.sources import Tables
from sbi_dmri.io.images.volumes import Image
from sbi_dmri.io.names import sibling

_SAME_ANGLE = 1.0  # degrees; twice the 0.5 by which two decimals can round a direction
_UNROTATED_ANGLE = 0.05  # degrees; judgement: a table this near to eddy's is a copy of it
_SAME_B = 0.05  # relative; judgement


def settle_directions(scheme: Scheme, tables: Tables, image: Image) -> list[Finding]:
    """Give a `complete` scheme the directions of the table whose frame is certain, and say what was compared."""
    if scheme.bvecs is None:
        return []
    if rotated := eddy.rotated_bvecs(image.path):  # they are newer than any other table
        return _against_rotated(scheme, tables, image, rotated)
    author = qsiprep.authorship(image.path, image.grid.affine)
    is_qsiprep = author == "certain"
    findings = []
    try:
        other = _second_table(scheme, tables, image, is_qsiprep)
    except InputError as error:
        message = f"{scheme.source} could not be compared with a second table. {error}"
        findings.append(Finding("tables_disagree", message))
        other = _bvec_beside(scheme, image, along_axes=True) if is_qsiprep else None
    if other is not None:
        if not _comparable(scheme, other.bvecs).any():
            return findings
        return findings + _against_bvals(scheme, other) + _against_bvecs(scheme, other, tables, image, is_qsiprep)
    if author != "no" and scheme.frame == "fsl":
        message = (
            f"{image.path} looks like QSIPrep's, whose b-vectors lack FSL's flip of x, but {scheme.source} is read by "
            "FSL's rule. If QSIPrep wrote it, orientations are mirrored: give its .b as --grad."
        )
        findings.append(Finding("frame_uncertain", message))
    return findings


def scanner_table(image: Image) -> Scheme | None:
    """That in the image's header, or else STEM.b; as it is written."""
    if image.table is not None:
        return replace(four_columns(image.path, image.table), source=f"the header of {image.path}")
    path = sibling(image.path, "b")
    scheme = read_one_file(path, image.n_volumes) if path else None
    return scheme if scheme and scheme.frame == "scanner" else None


def take_rotated(scheme: Scheme, image: Image) -> None:
    """Put any directions from eddy into a table in the scanner's frame. Its lengths may scale b, so they stay."""
    rotated = eddy.rotated_bvecs(image.path)
    if scheme.frame != "scanner" or scheme.bvecs is None or not rotated:
        return
    with suppress(InputError):  # `settle_directions` says so
        in_fsl_frame = unit_vectors(read_bvecs(rotated, image.path, len(scheme.bvals)))
        directions = in_fsl_frame @ fsl_to_scanner(image.grid.affine).T
        scheme.bvecs = directions * np.linalg.norm(scheme.bvecs, axis=1, keepdims=True)
        scheme.note(f"the directions are those that eddy rotated with the head, in {rotated}")


def _second_table(scheme: Scheme, tables: Tables, image: Image, is_qsiprep: bool) -> Scheme | None:
    """With its directions in the scanner's frame."""
    uses_header = not (tables.bvec or tables.grad)
    uses_b_file = image.table is None and _is_same_file(tables.grad, sibling(image.path, "b"))
    other = None if uses_header or uses_b_file else scanner_table(image)
    if other:
        if len(other.bvals) != len(scheme.bvals):
            raise InputError(f"{other.source} has {len(other.bvals)} rows for {len(scheme.bvals)} volumes. Remove it.")
        units.convert(other)
        return other
    return _bvec_beside(scheme, image, is_qsiprep) if is_qsiprep or scheme.frame != "fsl" else None


def _bvec_beside(scheme: Scheme, image: Image, along_axes: bool) -> Scheme | None:
    if not (path := sibling(image.path, "bvec")):
        return None
    try:
        bvecs = read_bvecs(path, image.path, len(scheme.bvals))
    except InputError:  # then it belongs to another image of this stem
        return None
    rotation = (image_to_scanner if along_axes else fsl_to_scanner)(image.grid.affine)
    source = f"{path}, read along the image's axes" if along_axes else str(path)
    return Scheme(source, scheme.bvals, bvecs @ rotation.T, "scanner")


def _against_bvals(scheme: Scheme, other: Scheme) -> list[Finding]:
    differing = int((~np.isclose(scheme.bvals, other.bvals, rtol=_SAME_B, atol=B0_LIMIT)).sum())
    message = f"{scheme.source} and {other.source} differ in {differing} b-values. The first's are used; check."
    return [Finding("tables_disagree", message, {"b_values": differing})] if differing else []


def _against_bvecs(scheme: Scheme, other: Scheme, tables: Tables, image: Image, is_qsiprep: bool) -> list[Finding]:
    """Decide between the directions of `scheme` and those of `other`, which are in the scanner's frame."""
    assert scheme.bvecs is not None and other.bvecs is not None
    rows = _comparable(scheme, other.bvecs)
    ours = unit_vectors(scheme.bvecs)[rows]
    theirs = unit_vectors(other.bvecs)[rows]
    affine = image.grid.affine
    is_fsl = scheme.frame == "fsl"
    angles = _angles(ours @ fsl_to_scanner(affine).T if is_fsl else ours, theirs)
    if scheme.frame is not None and angles.max() < _SAME_ANGLE:
        scheme.note(f"its directions agree with those of {other.source}")
        return []

    def disagreement(outcome: str) -> list[Finding]:
        message = f"The directions of {scheme.source} are up to {angles.max():.0f}° from those of {other.source}"
        figures = {"median_degrees": float(np.median(angles)), "largest_degrees": float(angles.max())}
        return [Finding("tables_disagree", message + outcome, figures)]

    def agree_after(rotation: np.ndarray) -> bool:
        return bool(_angles(ours @ rotation.T, theirs).max() < _SAME_ANGLE)

    is_turned = agree_after(orthogonal_procrustes(ours, theirs)[0].T)  # by any rotation or reflection
    if scheme.frame is None:
        if not is_turned:
            return disagreement(". The first are used; check them.")
        scheme.note(f"it does not state its frame, so the same directions are taken from {other.source}")
        _adopt(scheme, other.bvecs)
        return []

    lacks_flip = is_fsl and agree_after(image_to_scanner(affine))
    if lacks_flip and is_qsiprep:
        scheme.note(f"QSIPrep's b-vectors lack FSL's flip of x, so the directions are those of {other.source}")
        _adopt(scheme, other.bvecs)
        return []

    # Some converters paste a .bvec into a .b unchanged, which says nothing about the frame.
    is_pasted = agree_after(np.eye(3))
    is_own_bvec = is_fsl and _is_same_file(tables.bvec, sibling(image.path, "bvec"))
    is_other_frame = lacks_flip or (is_turned and is_own_bvec and image.table is None)
    if is_other_frame and not is_pasted:
        _adopt(scheme, other.bvecs)
        return disagreement(", as the same ones in another frame. The second are used, since theirs is the scanner's.")
    if is_qsiprep and is_own_bvec:
        scheme.bvecs = scheme.bvecs @ image_to_scanner(affine).T
        scheme.frame = "scanner"
        return disagreement(
            ", though QSIPrep writes them alike. The first are used, along the image's axes; check them."
        )
    if not is_fsl and not tables.grad:
        scheme.note(f"the directions in its header are used, and those of {other.source}, which differ, are not")
        return []
    return disagreement(". The first are used; if the second are right, give them instead.")


def _adopt(scheme: Scheme, bvecs: np.ndarray) -> None:
    """Take these `bvecs`, which are in the scanner's frame. A volume that had no direction gets none."""
    assert scheme.bvecs is not None
    has_direction = unit_vectors(scheme.bvecs).any(1, keepdims=True)
    scheme.bvecs = np.where(has_direction, unit_vectors(bvecs), 0)
    scheme.frame = "scanner"


def _against_rotated(scheme: Scheme, tables: Tables, image: Image, rotated: Path) -> list[Finding]:
    assert scheme.bvecs is not None
    if _is_same_file(tables.bvec, rotated):
        scheme.note("the directions are those that eddy rotated with the head")
        return []
    try:
        theirs = unit_vectors(read_bvecs(rotated, image.path, len(scheme.bvals)))
    except InputError:  # as when volumes were removed since
        scheme.note(f"{rotated} does not hold a vector for each of its volumes, and is not used")
        return []
    if scheme.frame == "scanner":
        theirs = theirs @ fsl_to_scanner(image.grid.affine).T
    angles = _angles(unit_vectors(scheme.bvecs), theirs)[_comparable(scheme, theirs)]
    largest = float(angles.max(initial=0))
    if largest < _UNROTATED_ANGLE:
        return []
    message = (
        f"The directions of {scheme.source} are used, but eddy rotated them with the head, by up to {largest:.1f}°. "
        f"Give {rotated} as --bvec."
    )
    return [Finding("rotated_bvecs_passed_over", message, {"largest_degrees": largest})]


def _is_same_file(given: str | Path | None, path: Path | None) -> bool:
    return bool(given and path and path.samefile(given))


def _comparable(scheme: Scheme, bvecs: np.ndarray | None) -> np.ndarray:
    """The weighted volumes that have a direction both in `scheme` and in `bvecs`."""
    assert scheme.bvecs is not None and bvecs is not None
    return (scheme.bvals > B0_LIMIT) & unit_vectors(scheme.bvecs).any(1) & unit_vectors(bvecs).any(1)


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between axes, row by row, in degrees."""
    return np.degrees(np.arccos(np.abs((first * second).sum(1)).clip(max=1)))
