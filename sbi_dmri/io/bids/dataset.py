"""The acquisitions of a session: runs that are fitted together, with their name, their mask and any doubts."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.bids.filters import Filter
from sbi_dmri.io.bids.layout import IMAGE_EXTENSIONS, LABEL, Session, brain_mask, files_in
from sbi_dmri.io.bids.runs import Run, by_grid, by_scan, find_runs, have_twins, shared_entities
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.images.opening import open_image

SOURCE = "source"  # the input dataset, in BIDS URIs and DatasetLinks


@dataclass(frozen=True)
class Acquisition:
    """Runs that are fitted together. `stem` names the entities that they share.

    `sources` are the images and their imaginary parts, from the dataset's root.
    """

    stem: str
    images: list[Path]
    tables: list[Tables]
    mask: Path | None
    findings: list[Finding]
    sources: list[Path]

    @property
    def uris(self) -> list[str]:
        return [f"bids:{SOURCE}:{path.as_posix()}" for path in self.sources]


class _Group(NamedTuple):
    """`apart` are the runs that would be joined to these, but for their grids."""

    stem: str
    runs: list[Run]
    apart: list[Run]


def is_selected(root: Path, session: Session, selection: Filter) -> bool:
    """Whether the filter leaves it an image. One that cannot be read is kept, so that it fails alone."""
    try:
        return bool(find_runs(root, session, selection))
    except (InputError, OSError):
        return True


def acquisitions(root: Path, session: Session, selection: Filter | None = None) -> list[Acquisition]:
    """The scans of a session, each on one grid and under a name of its own."""
    folder = root / session.folder
    if not LABEL.fullmatch(session.subject) or (session.session and not LABEL.fullmatch(session.session)):
        raise InputError(f"{folder}: BIDS labels hold only letters and digits. Rename the folder.")
    scans = by_scan(find_runs(root, session, selection or Filter()))
    if not scans:
        raise InputError(f"{folder} holds no *_dwi.nii or *_dwi.nii.gz. Add one, or leave the session out.")
    groups = []
    for multipart_id, runs in scans:
        if have_twins(runs):
            raise _several_versions(folder, runs)
        tag = f"_multipart-{re.sub('[^A-Za-z0-9]', '', multipart_id)}" if multipart_id and len(scans) > 1 else ""
        groups += _named_by_grid(runs, tag)
    counts = Counter(group.stem for group in groups)
    if same_named := [run for group in groups if counts[group.stem] > 1 for run in group.runs]:
        raise _several_versions(folder, same_named)
    return [_acquisition(root, group) for group in groups]


def _named_by_grid(runs: list[Run], tag: str) -> list[_Group]:
    """Grids are numbered only where the entities do not tell them apart."""
    on_one_grid = by_grid(runs)
    stems = [_shared_stem(members) + tag for members in on_one_grid]
    groups = []
    for number, (stem, members) in enumerate(zip(stems, on_one_grid, strict=True), 1):
        apart = [run for run in runs if run not in members]
        groups.append(_Group(f"{stem}_grid-{number}" if stems.count(stem) > 1 else stem, members, apart))
    return groups


def _acquisition(root: Path, group: _Group) -> Acquisition:
    stem, runs, apart = group
    images = [run.image for run in runs]
    folder = images[0].parent
    doubts = _doubts_on_joining(runs)
    shared_mask = brain_mask(folder, shared_entities(runs))
    mask = shared_mask or brain_mask(folder, runs[0].entities)
    if mask and not shared_mask:
        doubts.append("runs that were preprocessed apart, under the first's mask. Check their alignment.")
    findings = [Finding("runs_joined", f"{stem} joins {doubt}") for doubt in doubts]
    if apart:
        ours = [run.image.name for run in runs]
        theirs = [run.image.name for run in apart]
        message = (
            f"{stem} is fitted from {', '.join(ours)}, apart from {', '.join(theirs)}, whose grid differs. To fit "
            "them together, register and resample them to one grid."
        )
        if mask and not _lies_on(mask, images[0]):
            message += f" {mask.name} is on another grid too, and is not used for it."
            mask = None
        findings.append(Finding("runs_apart", message, {"fitted": ours, "apart": theirs}))
    sources = [path.relative_to(root) for path in images + _imaginary_parts(folder, runs)]
    return Acquisition(stem, images, [run.tables for run in runs], mask, findings, sources)


def _doubts_on_joining(runs: list[Run]) -> list[str]:
    doubts = []
    if len({run.phase_encoding for run in runs}) > 1:
        doubts.append("runs of different phase-encoding directions, whose distortions differ. Fit corrected data.")
    if have_twins(runs, ignoring=["rec"]):
        doubts.append(
            "runs that differ only in rec, for their MultipartID. If they are reconstructions of the same data, the "
            "intervals are too narrow: choose one with --bids-filter-file."
        )
    return doubts


def _imaginary_parts(folder: Path, runs: list[Run]) -> list[Path]:
    wanted = [run.entities | {"part": "imag"} for run in runs if run.entities.get("part") == "real"]
    return [path for path, entities in files_in(folder, "dwi", IMAGE_EXTENSIONS).items() if entities in wanted]


def _lies_on(mask: Path, image: Path) -> bool:
    grid = open_image(image).grid
    mask_grid = open_image(mask).grid
    try:
        grid.reorientation(mask_grid, mask, findings=[])
    except InputError:
        return False
    return True


def _several_versions(folder: Path, runs: Sequence[Run]) -> InputError:
    return InputError(
        f"{folder} holds several versions of {_shared_stem(runs)}, such as {runs[0].image.name}. Keep one, or choose "
        "one with --bids-filter-file."
    )


def _shared_stem(runs: Sequence[Run]) -> str:
    return "_".join(f"{key}-{label}" for key, label in shared_entities(runs).items() if key != "desc")
