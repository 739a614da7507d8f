"""Finding the diffusion scans of a BIDS dataset, raw or QSIPrep's, with the files that they inherit."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.bids.filters import Filter
from sbi_dmri.io.bids.runs import Entities, Run, by_grid, by_scan, shared_entities
from sbi_dmri.io.gradients.reading import PER_VOLUME, Tables
from sbi_dmri.io.gradients.sidecars import read_sidecar
from sbi_dmri.io.images.opening import open_image

SOURCE = "source"  # the input dataset, in BIDS URIs and DatasetLinks
_IMAGES = ("nii", "nii.gz")
_LABEL = re.compile(r"[A-Za-z0-9+]+")


@dataclass(frozen=True)
class Session:
    """Labels are without their prefix; `session` is empty in a dataset that has none."""

    subject: str
    session: str

    @property
    def name(self) -> str:
        return "_".join(self.folder.parts[:-1])

    @property
    def folder(self) -> Path:
        return Path(f"sub-{self.subject}", f"ses-{self.session}" if self.session else "", "dwi")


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


def sessions(root: Path, subjects: Sequence[str] = (), wanted: Sequence[str] = ()) -> list[Session]:
    """Those with a folder dwi, of the `subjects` and `wanted` sessions, or of all."""
    selected = []
    for folder in sorted([*root.glob("sub-*/dwi"), *root.glob("sub-*/ses-*/dwi")]):
        labels = [part.partition("-")[2] for part in folder.relative_to(root).parts[:-1]]
        selected.append(Session(labels[0], "".join(labels[1:])))
    for entity, name, given in (("sub", "subject", subjects), ("ses", "session", wanted)):
        labels = [label.removeprefix(f"{entity}-") for label in given]
        if missing := sorted(set(labels) - {getattr(session, name) for session in selected}):
            raise InputError(f"{root} has no folder dwi for {entity}-{missing[0]}. Check the label.")
        selected = [session for session in selected if not labels or getattr(session, name) in labels]
    if lost := sorted({label.removeprefix("sub-") for label in subjects} - {session.subject for session in selected}):
        raise InputError(f"sub-{lost[0]} has none of those sessions in {root}. Check the labels.")
    return selected


def is_selected(root: Path, session: Session, selection: Filter) -> bool:
    """Whether the filter leaves it an image. One that cannot be read is kept, so that it fails alone."""
    try:
        return bool(_runs(root, session, selection))
    except (InputError, OSError):
        return True


def acquisitions(root: Path, session: Session, selection: Filter | None = None) -> list[Acquisition]:
    """The scans of a session, each on one grid and under a name of its own."""
    folder = root / session.folder
    if not all(_LABEL.fullmatch(label) for label in (session.subject, session.session or "0")):
        raise InputError(f"{folder}: BIDS labels hold only letters and digits. Rename the folder.")
    if not (scans := by_scan(_runs(root, session, selection or Filter()))):
        raise InputError(f"{folder} holds no *_dwi.nii or *_dwi.nii.gz. Add one, or leave the session out.")
    named = []
    for identifier, runs in scans:
        tag = f"_multipart-{re.sub('[^A-Za-z0-9]', '', identifier)}" if identifier and len(scans) > 1 else ""
        if len({run.without(()) for run in runs}) < len(runs):
            raise _several_versions(folder, runs)
        groups = by_grid(runs)
        stems = [_shared_stem(group) + tag for group in groups]
        for number, (stem, group) in enumerate(zip(stems, groups, strict=True), 1):
            apart = [run for run in runs if run not in group]
            named.append((f"{stem}_grid-{number}" if stems.count(stem) > 1 else stem, group, apart))
    counts = Counter(stem for stem, _, _ in named)
    if repeated := [run for stem, runs, _ in named if counts[stem] > 1 for run in runs]:
        raise _several_versions(folder, repeated)
    return [_acquisition(root, *each) for each in named]


def _runs(root: Path, session: Session, selection: Filter) -> list[Run]:
    runs = []
    for path, entities in _files(root / session.folder, "dwi", _IMAGES):
        if entities.get("part") in ("phase", "imag") or not selection.allows_name(path, entities):
            continue
        sidecars = tuple(_inherited(root, path, entities, "json"))
        fields = {key: value for sidecar in sidecars for key, value in read_sidecar(sidecar).items()}
        if not selection.allows_fields(fields):
            continue
        inherited = {name: _inherited(root, path, entities, name) for name in ("bval", "bvec", *PER_VOLUME)}
        tables = {name: files[-1] for name, files in inherited.items() if files}
        tags = fields.get("MultipartID")
        identifiers = [str(tag) for tag in (tags if isinstance(tags, list) else [tags]) if tag not in (None, "", "n/a")]
        encoding = str(fields.get("PhaseEncodingDirection"))
        runs.append(Run(path, entities, Tables(**tables, sidecars=sidecars), identifiers, encoding))
    return runs


def _acquisition(root: Path, stem: str, runs: list[Run], apart: list[Run]) -> Acquisition:
    """`apart` are the runs that would be joined to these, but for their grids."""
    images, folder, doubts = [run.image for run in runs], runs[0].image.parent, []
    if len({run.encoding for run in runs}) > 1:
        doubts.append("runs of different phase-encoding directions, whose distortions differ. Fit corrected data.")
    if len({run.without(["rec"]) for run in runs}) < len(runs):
        doubts.append(
            "runs that differ only in rec, for their MultipartID. If they are reconstructions of the same data, the "
            "intervals are too narrow: choose one with --bids-filter-file."
        )
    mask = _mask(folder, shared_entities(runs))
    if mask is None and (mask := _mask(folder, runs[0].entities)):
        doubts.append("runs that were preprocessed apart, under the first's mask. Check their alignment.")
    findings = [Finding("runs_joined", f"{stem} joins {doubt}") for doubt in doubts]
    if apart:
        ours, theirs = ([run.image.name for run in group] for group in (runs, apart))
        message = (
            f"{stem} is fitted from {', '.join(ours)}, apart from {', '.join(theirs)}, whose grid differs. To fit "
            "them together, register and resample them to one grid."
        )
        if mask and not _covers(mask, images[0]):
            message, mask = f"{message} {mask.name} is on another grid too, and is not used for it.", None
        findings.append(Finding("runs_apart", message, {"fitted": ours, "apart": theirs}))
    imaginary = [
        path
        for path, entities in _files(folder, "dwi", _IMAGES)
        if entities.get("part") == "imag" and any(run.entities == entities | {"part": "real"} for run in runs)
    ]
    sources = [path.relative_to(root) for path in (*images, *imaginary)]
    return Acquisition(stem, images, [run.tables for run in runs], mask, findings, sources)


def _covers(mask: Path, image: Path) -> bool:
    grid, mask_grid = open_image(image).grid, open_image(mask).grid
    try:
        grid.reorientation(mask_grid, mask, [])
    except InputError:
        return False
    return True


def _several_versions(folder: Path, runs: Sequence[Run]) -> InputError:
    return InputError(
        f"{folder} holds several versions of {_shared_stem(runs)}, such as {runs[0].image.name}. Keep one, or choose "
        "one with --bids-filter-file."
    )


def _shared_stem(runs: Sequence[Run]) -> str:
    return _stem({key: label for key, label in shared_entities(runs).items() if key != "desc"})


def _stem(entities: Entities) -> str:
    return "_".join(f"{key}-{label}" for key, label in entities.items())


def _files(folder: Path, suffix: str, extensions: Iterable[str]) -> list[tuple[Path, Entities]]:
    files = []
    for path in sorted(folder.iterdir()):
        stem, _, extension = path.name.partition(".")
        *pairs, last = stem.split("_")
        if last == suffix and extension in extensions and all("-" in pair for pair in pairs):
            files.append((path, dict(pair.split("-", 1) for pair in pairs)))
    return files


def _inherited(root: Path, image: Path, entities: Entities, extension: str) -> list[Path]:
    """The files that apply to `image`, from the most general to the most specific."""
    inherited = []
    for level in reversed(image.relative_to(root).parents):
        applying = [
            (named, path)
            for path, named in _files(root / level, "dwi", [extension])
            if named.items() <= entities.items()
        ]
        applying.sort(key=lambda pair: len(pair[0]))
        for (general, first), (specific, second) in pairwise(applying):
            if not general.items() < specific.items():
                raise InputError(f"{first} and {second} both apply to {image.name}. Keep one of them.")
        inherited += [path for _, path in applying]
    return inherited


def _mask(folder: Path, entities: Entities) -> Path | None:
    """The most specific desc-brain mask in the images' own space, as QSIPrep writes it."""
    wanted = entities | {"desc": "brain"}
    masks = [
        (len(named), path)
        for path, named in _files(folder, "mask", _IMAGES)
        if named.items() <= wanted.items() and named.get("space") == entities.get("space")
    ]
    return max(masks)[1] if masks else None
