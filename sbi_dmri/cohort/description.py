"""The files that make the output folder a BIDS derivative dataset, and mark it as ours."""

from pathlib import Path
from typing import Any

from sbi_dmri._version import __version__
from sbi_dmri.cohort.session import Cohort
from sbi_dmri.errors import InputError
from sbi_dmri.io import bids
from sbi_dmri.io.output.atomic import STAGING, replacing
from sbi_dmri.io.output.folder import read_json, write_json

_DESCRIPTION = "dataset_description.json"
_GENERATOR = "sbi-dmri"
_NOT_BIDS = ("run.json", "*.html", "*regions.tsv", "*regions.npz", "*_dwimap.*", "logs/")


def claim_output(cohort: Cohort, model: str) -> None:
    """Describe the output folder as holding maps of `model`, unless it holds something else."""
    out = cohort.out
    if _is_occupied(out):
        generator = _generator(out)
        if generator.get("Name") != _GENERATOR:
            raise InputError(f"{out} holds something that `cohort` did not write. Choose another OUT_DIR.")
        if generator.get("Model") not in (None, model) and not cohort.overwrite:
            raise InputError(f"{out} holds maps of {generator['Model']}. Choose another OUT_DIR, or add --overwrite.")
    description = {
        "Name": "Posterior maps of microstructure",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "DatasetLinks": {bids.SOURCE: cohort.root.as_uri()},
        "GeneratedBy": [{"Name": _GENERATOR, "Version": __version__, "Model": model}],
        "SourceDatasets": [{"URL": cohort.root.as_uri()}],
    }
    with replacing(out / _DESCRIPTION) as file:
        write_json(file, description)
    if not (out / ".bidsignore").exists():
        with replacing(out / ".bidsignore") as file:
            file.write_text("\n".join(_NOT_BIDS) + "\n")


def _is_occupied(out: Path) -> bool:
    if out.is_dir():
        return any(not path.name.startswith((STAGING, ".bidsignore")) for path in out.iterdir())
    return out.is_file()


def _generator(out: Path) -> dict[str, Any]:
    match read_json(out / _DESCRIPTION):
        case {"GeneratedBy": [dict(generator), *_]}:
            return generator
    return {}
