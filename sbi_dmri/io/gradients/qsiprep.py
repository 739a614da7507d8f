"""Recognising QSIPrep's images, which are LPS+, with a .bvec along their own axes and so without FSL's flip of x."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.io.names import stem
from sbi_dmri.io.tables.text import read_json_object

_NAME = re.compile(r"sub-.*_desc-preproc(_[a-z]+-[^_]+)*_dwi")
_ITS_OTHER_FILES = ("_dwi.b_table.txt", "_dwiqc.json", "_desc-ImageQC_dwi.csv", "_desc-SliceQC_dwi.json")
_ITS_FOLDER = re.compile(r"qsiprep([-_]?v?\d[\w.]*)?", re.IGNORECASE)
_SUBJECT_DEPTH = 3  # folders above an image, at most: dwi, the session and the subject


def authorship(image: Path, affine: np.ndarray) -> Literal["certain", "possible", "no"]:
    """Whether QSIPrep wrote `image`. A dataset that names its pipeline is believed over the names of files."""
    if not _NAME.fullmatch(stem(image)):
        return "no"
    pipeline = _pipeline(image)
    if nib.aff2axcodes(affine) != ("L", "P", "S"):
        # Reoriented since, by a tool that may have kept the .bvec along the axes. Left-handed ones need no flip.
        return "possible" if pipeline.startswith("qsiprep") and np.linalg.det(affine) > 0 else "no"
    if pipeline:
        return "certain" if pipeline.startswith("qsiprep") else "no"
    if "_space-ACPC_" in image.name:
        return "certain"
    # Its earlier releases wrote space-T1w and templates' spaces, as other pipelines do.
    subject = image.name.partition("_")[0]
    has_its_files = any(path.name.endswith(_ITS_OTHER_FILES) for path in image.parent.glob(f"{subject}_*"))
    if has_its_files or _ITS_FOLDER.fullmatch(_folders(image)[-1].name):
        return "certain"
    return "possible" if "_space-T1w_" in image.name else "no"


def description(image: Path) -> Path | None:
    """The dataset_description.json of its dataset, for an image that is named as preprocessed."""
    if not _NAME.fullmatch(stem(image)):
        return None
    return next(filter(Path.is_file, (folder / "dataset_description.json" for folder in _folders(image))), None)


def _folders(image: Path) -> Sequence[Path]:
    """From the image's own up to its dataset's. Those above may be the raw data's, or hold several pipelines."""
    parents = Path(os.path.normpath(image.absolute())).parents  # unresolved: DataLad links into its annex
    names = [folder.name for folder in parents[:_SUBJECT_DEPTH]]
    subject = image.name.partition("_")[0]
    root = names.index(subject) + 1 if subject in names else 0
    return parents[: root + 1]


def _pipeline(image: Path) -> str:
    """In lower case; empty if none is named. BIDS lists the last one to have run first."""
    path = description(image)
    try:
        fields = read_json_object(path) if path else {}
    except InputError:
        return ""
    entry = fields.get("GeneratedBy") or fields.get("PipelineDescription")
    entry = entry[0] if isinstance(entry, list) and entry else entry
    return str(entry.get("Name", "")).lower() if isinstance(entry, dict) else ""
