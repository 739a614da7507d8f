"""BIDS' folders, its file names, and its inheritance principle."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from sbi_dmri.errors import InputError

LABEL = re.compile(r"[A-Za-z0-9+]+")
IMAGE_EXTENSIONS = ("nii", "nii.gz")

Entities = dict[str, str]  # those of sub-01_run-2_dwi.nii are {"sub": "01", "run": "2"}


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


def sessions(root: Path, subject_labels: Sequence[str] = (), session_labels: Sequence[str] = ()) -> list[Session]:
    """Those with a folder dwi: of the given labels, or of all."""
    selected = []
    for folder in sorted([*root.glob("sub-*/dwi"), *root.glob("sub-*/ses-*/dwi")]):
        subject, *session = (name.partition("-")[2] for name in folder.relative_to(root).parent.parts)
        selected.append(Session(subject, session[0] if session else ""))
    for entity, attribute, given in (("sub", "subject", subject_labels), ("ses", "session", session_labels)):
        labels = {label.removeprefix(f"{entity}-") for label in given}
        if missing := labels - {getattr(session, attribute) for session in selected}:
            raise InputError(f"{root} has no folder dwi for {entity}-{min(missing)}. Check the label.")
        if labels:
            selected = [session for session in selected if getattr(session, attribute) in labels]
    if lost := {label.removeprefix("sub-") for label in subject_labels} - {session.subject for session in selected}:
        raise InputError(f"sub-{min(lost)} has none of those sessions in {root}. Check the labels.")
    return selected


def files_in(folder: Path, suffix: str, extensions: Collection[str]) -> dict[Path, Entities]:
    """Those named ENTITIES_SUFFIX.EXTENSION, in the order of their names."""
    files = {}
    for path in sorted(folder.iterdir()):
        stem, _, extension = path.name.partition(".")
        *pairs, last = stem.split("_")
        if last == suffix and extension in extensions and all("-" in pair for pair in pairs):
            files[path] = dict(pair.split("-", 1) for pair in pairs)
    return files


def inherited(root: Path, image: Path, entities: Entities, extension: str) -> list[Path]:
    """The files that apply to `image`, from the most general to the most specific."""
    paths = []
    for level in reversed(image.relative_to(root).parents):
        named = files_in(root / level, "dwi", [extension])
        applying = [path for path in named if named[path].items() <= entities.items()]
        applying.sort(key=lambda path: len(named[path]))
        for general, specific in pairwise(applying):
            if not named[general].items() < named[specific].items():
                raise InputError(f"{general} and {specific} both apply to {image.name}. Keep one of them.")
        paths += applying
    return paths


def brain_mask(folder: Path, entities: Entities) -> Path | None:
    """The most specific desc-brain mask in the images' own space, as QSIPrep writes it."""
    wanted = entities | {"desc": "brain"}
    masks = [
        (len(named), path)
        for path, named in files_in(folder, "mask", IMAGE_EXTENSIONS).items()
        if named.items() <= wanted.items() and named.get("space") == entities.get("space")
    ]
    return max(masks)[1] if masks else None
