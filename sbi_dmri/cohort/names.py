"""The files of `fit` under BIDS names."""

import re
import shutil
from pathlib import Path

from sbi_dmri.errors import InputError


def rename_all(plain: Path, folder: Path, prefix: str) -> None:
    """Move what `fit` wrote into `plain` to `folder`."""
    files = {path.relative_to(plain) for path in plain.rglob("*") if path.is_file()}
    for path in sorted(files):
        name = bids_name(path)
        image = path.with_suffix(".nii.gz")
        if path.suffix == ".json" and image in files:  # its sidecar
            name = bids_name(image).removesuffix(".nii.gz") + ".json"
        target = folder / f"{prefix}_{name}"
        if target.exists():
            raise InputError(f"Two of the model's parameters would both be named {target.name} in BIDS. Rename one.")
        (plain / path).rename(target)
    shutil.rmtree(plain)


def label(name: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", name)


def bids_name(path: Path) -> str:
    """What follows the model's entity, for a file of `fit`."""
    name, _, extension = path.name.partition(".")
    if extension != "nii.gz":
        return path.name
    match path.parent.name:
        case "":
            entities = f"param-{label(name)}"
        case "posterior":
            parameter, _, statistic = name.rpartition("_")
            entities = f"param-{label(parameter)}_desc-{statistic}"
        case "qc":
            entities = f"desc-{label(name)}"
        case folder:
            entities = f"param-{label(name)}_desc-{folder}"
    return f"{entities}_dwimap.nii.gz"
