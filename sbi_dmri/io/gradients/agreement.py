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
from sbi_dmri.io.gradients.frames import fsl_to_scanner, image_to_scanner
from sbi_dmri.io.gradients.reading import read_bvecs
from sbi_dmri.io.gradients.schemes import Scheme, four_columns, read_scheme
from sbi_dmri.io.gradients.sources import Tables
from sbi_dmri.io.images.volumes import Image
from sbi_dmri.io.names import sibling

_SAME = 1.0  # degrees; two decimals round a direction by up to 0.5
_UNROTATED = 0.05  # degrees


def settle_directions(scheme: Scheme, tables: Tables, image: Image) -> list[Finding]:
    """Give a `complete` scheme the directions of the table whose frame is certain, and say what was compared."""
    if scheme.bvecs is None:
        return []
    if rotated := eddy.rotated_bvecs(image.path):  # they are newer than any other table
        return _against_rotated(scheme, tables, image, rotated)
    author = qsiprep.authorship(image.path, image.grid.affine)
    try:
        other = _second_table(scheme, tables, image, author == "certain")
    except InputError as error:
        findings = [Finding("tables_disagree", f"{scheme.source} could not be compared with a second table. {error}")]
        other = _bvec_beside(scheme, image, along_axes=True) if author == "certain" else None
    else:
        findings = []
    if other is not None:
        return findings + _against(scheme, other, tables, image, author == "certain")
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
    scheme = read_scheme(path, image.n_volumes) if (path := sibling(image.path, "b")) else None
    return scheme if scheme and scheme.frame == "scanner" else None


def take_rotated(scheme: Scheme, image: Image) -> None:
    """Put any directions from eddy into a table in the scanner's frame. Its lengths may scale b, so they stay."""
    if scheme.frame != "scanner" or scheme.bvecs is None or not (rotated := eddy.rotated_bvecs(image.path)):
        return
    with suppress(InputError):  # `settle_directions` says so
        directions = _unit(read_bvecs(rotated, image.path, len(scheme.bvals))) @ fsl_to_scanner(image.grid.affine).T
        scheme.bvecs = directions * np.linalg.norm(scheme.bvecs, axis=1, keepdims=True)
        scheme.note(f"the directions are those that eddy rotated with the head, in {rotated}")


def _second_table(scheme: Scheme, tables: Tables, image: Image, is_qsiprep: bool) -> Scheme | None:
    """With its directions in the scanner's frame."""
    beside = sibling(image.path, "b") if image.table is None else None
    is_in_use = not (tables.bvec or tables.grad) or (beside is not None and _is_same_file(tables.grad, beside))
    if not is_in_use and (other := scanner_table(image)):
        if len(other.bvals) != len(scheme.bvals):
            raise InputError(f"{other.source} has {len(other.bvals)} rows for {len(scheme.bvals)} volumes. Remove it.")
        units.convert_b(other, attenuated=True)
        units.convert_lengths(other)
        return other
    return _bvec_beside(scheme, image, is_qsiprep) if is_qsiprep or scheme.frame != "fsl" else None


def _bvec_beside(scheme: Scheme, image: Image, along_axes: bool) -> Scheme | None:
    if not (path := sibling(image.path, "bvec", "bvecs")):
        return None
    try:
        bvecs = read_bvecs(path, image.path, len(scheme.bvals))
    except InputError:  # then it belongs to another image of this stem
        return None
    rotation = (image_to_scanner if along_axes else fsl_to_scanner)(image.grid.affine)
    source = f"{path}, read along the image's axes" if along_axes else str(path)
    return Scheme(source, scheme.bvals, bvecs @ rotation.T, "scanner")


def _against(scheme: Scheme, other: Scheme, tables: Tables, image: Image, is_qsiprep: bool) -> list[Finding]:
    assert scheme.bvecs is not None and other.bvecs is not None
    written, theirs = _unit(scheme.bvecs), _unit(other.bvecs)
    rows = (scheme.bvals > B0_LIMIT) & written.any(1) & theirs.any(1)
    if not rows.any():
        return []
    findings = []
    if differing := int((~np.isclose(scheme.bvals, other.bvals, rtol=0.05, atol=B0_LIMIT)).sum()):
        message = f"{scheme.source} and {other.source} differ in {differing} b-values. The first's are used; check."
        findings.append(Finding("tables_disagree", message, {"b_values": differing}))
    written, theirs, affine = written[rows], theirs[rows], image.grid.affine
    angles = _angles(written @ fsl_to_scanner(affine).T if scheme.frame == "fsl" else written, theirs)
    if scheme.frame is not None and angles.max() < _SAME:
        scheme.note(f"its directions agree with those of {other.source}")
        return findings

    figures = {"median_degrees": float(np.median(angles)), "largest_degrees": float(angles.max())}
    differ = f"The directions of {scheme.source} are up to {angles.max():.0f}° from those of {other.source}"
    is_turned = _angles(written @ orthogonal_procrustes(written, theirs)[0], theirs).max() < _SAME
    is_along_axes = scheme.frame == "fsl" and _angles(written @ image_to_scanner(affine).T, theirs).max() < _SAME
    # Some converters paste a .bvec into a .b unchanged, which says nothing about the frame.
    is_copy = _angles(written, theirs).max() < _SAME
    is_default = scheme.frame == "fsl" and _is_same_file(tables.bvec, sibling(image.path, "bvec", "bvecs"))
    if scheme.frame is None:
        if not is_turned:
            return [*findings, Finding("tables_disagree", f"{differ}. The first are used; check them.", figures)]
        scheme.note(f"it does not state its frame, so the same directions are taken from {other.source}")
    elif is_along_axes and is_qsiprep:
        scheme.note(f"QSIPrep's b-vectors lack FSL's flip of x, so the directions are those of {other.source}")
    elif not is_copy and (is_along_axes or (is_turned and is_default and image.table is None)):
        message = f"{differ}, as the same ones in another frame. The second are used, since theirs is the scanner's."
        findings.append(Finding("tables_disagree", message, figures))
    elif is_qsiprep and is_default:
        scheme.bvecs, scheme.frame = scheme.bvecs @ image_to_scanner(affine).T, "scanner"
        message = f"{differ}, though QSIPrep writes them alike. The first are used, along the image's axes; check them."
        return [*findings, Finding("tables_disagree", message, figures)]
    elif scheme.frame == "scanner" and not tables.grad:
        scheme.note(f"the directions in its header are used, and those of {other.source}, which differ, are not")
        return findings
    else:
        message = f"{differ}. The first are used; if the second are right, give them instead."
        return [*findings, Finding("tables_disagree", message, figures)]
    scheme.bvecs, scheme.frame = np.where(_unit(scheme.bvecs).any(1, keepdims=True), _unit(other.bvecs), 0), "scanner"
    return findings


def _against_rotated(scheme: Scheme, tables: Tables, image: Image, rotated: Path) -> list[Finding]:
    assert scheme.bvecs is not None
    if _is_same_file(tables.bvec, rotated):
        scheme.note("the directions are those that eddy rotated with the head")
        return []
    try:
        theirs = _unit(read_bvecs(rotated, image.path, len(scheme.bvals)))
    except InputError:  # as when volumes were removed since
        scheme.note(f"{rotated} does not hold a vector for each of its volumes, and is not used")
        return []
    ours = _unit(scheme.bvecs)
    theirs = theirs @ fsl_to_scanner(image.grid.affine).T if scheme.frame == "scanner" else theirs
    rows = (scheme.bvals > B0_LIMIT) & ours.any(1) & theirs.any(1)
    if (largest := float(_angles(ours[rows], theirs[rows]).max(initial=0))) < _UNROTATED:
        return []
    message = (
        f"The directions of {scheme.source} are used, but eddy rotated them with the head, by up to {largest:.1f}°. "
        f"Give {rotated} as --bvec."
    )
    return [Finding("rotated_bvecs_passed_over", message, {"largest_degrees": largest})]


def _is_same_file(given: str | Path | None, path: Path | None) -> bool:
    return bool(given and path and path.samefile(given))


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Zero where there is no direction."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, lengths, out=np.zeros(vectors.shape), where=np.isfinite(lengths) & (lengths > 1e-6))


def _angles(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between axes, row by row, in degrees."""
    return np.degrees(np.arccos(np.abs((first * second).sum(1)).clip(max=1)))
