"""From the command's paths, which hold for all sessions, to the files of one acquisition."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sbi_dmri.errors import InputError
from sbi_dmri.io import bids
from sbi_dmri.io.deviations import NO_FIELD
from sbi_dmri.io.gradients.sources import NO_BVECS, Tables, located, preferring_rotated
from sbi_dmri.io.jobs import FitOptions, ScanFiles
from sbi_dmri.io.names import sibling

OPTIONAL_FILES = ("mask", "sigma", "ventricles", "labels", "label_names", "grad_dev")  # of `ScanFiles`
_IN_PLACE_OF_A_FILE = {"bvec": NO_BVECS, "grad_dev": NO_FIELD}


def absolute_files(files: ScanFiles) -> ScanFiles:
    """Workers have a working folder of their own. A path that is the same for all sessions must exist."""
    others = {name: _absolute(name, getattr(files, name)) for name in OPTIONAL_FILES}
    tables = {name: _absolute(name, value) for name, value in vars(files.tables[0]).items()}
    return replace(files, tables=[Tables(**tables)], **others)


def absolute_options(options: FitOptions) -> FitOptions:
    """As `absolute_files`."""
    if options.model and ".py:" in options.model:
        options = replace(options, model=str(Path(options.model).absolute()))
    return replace(options, checkpoint=_absolute("checkpoint", options.checkpoint))


def _absolute(name: str, value: Any) -> Any:
    is_file = isinstance(value, Path) or (isinstance(value, str) and value and not _is_number(value))
    if not is_file or str(value) == _IN_PLACE_OF_A_FILE.get(name):
        return value
    path = Path(value).absolute()
    is_template = "{subject}" in str(path) or "{session}" in str(path)
    if not is_template and not path.exists():
        raise InputError(f"{path}: there is no such file. Check the path.")
    return type(value)(path)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def files_of(acquisition: bids.Acquisition, session: bids.Session, templates: ScanFiles) -> ScanFiles:
    """What the `templates` give comes before what the dataset has."""

    def filled(template: Any) -> Any:
        if not isinstance(template, str | Path):
            return template
        text = str(template).replace("{subject}", session.subject).replace("{session}", session.session)
        return type(template)(text)

    given = {name: filled(value) for name, value in vars(templates.tables[0]).items() if value}
    runs = zip(acquisition.images, acquisition.tables, strict=True)
    tables = [_run_tables(image, inherited, given) for image, inherited in runs]
    others = {name: filled(getattr(templates, name)) for name in OPTIONAL_FILES}
    others["mask"] = others["mask"] or acquisition.mask
    return replace(templates, dwi=acquisition.images, tables=tables, **others)


def _run_tables(image: Path, inherited: Tables, given: dict[str, Any]) -> Tables:
    """What neither names is left open, so that it is found beside the image just as `fit` finds it."""
    if "grad" in given:
        return replace(Tables(sidecars=inherited.sidecars), **given)
    tables = replace(preferring_rotated(inherited, image), **given)
    if inherited.bval and not (located(tables, image).bvec or sibling(image, "b")):
        raise InputError(
            f"{image} has b-values but no .bvec, beside it or above it. Add one; or, if its volumes are direction "
            f"averages, give --bvec {NO_BVECS}."
        )
    return tables
