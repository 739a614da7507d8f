"""What `cohort` does with each acquisition, and what it refuses before it starts on any."""

import math
from pathlib import Path
from typing import Any

from sbi_dmri.cohort.names import label, rename_all
from sbi_dmri.errors import InputError
from sbi_dmri.io import bids
from sbi_dmri.io.jobs import FitOptions, ScanFiles, read_inputs
from sbi_dmri.io.output.folder import write_json
from sbi_dmri.io.tables.writing import write_rows
from sbi_dmri.results import orientations
from sbi_dmri.results.by_region import tabulate
from sbi_dmri.results.record import run_record
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.simulators.prior import as_bounds
from sbi_dmri.workflows.fit import fit_inputs, request_of, write_result
from sbi_dmri.workflows.regions import check_learnable


def check_options(options: FitOptions) -> str:
    """Refuse now what would fail for every scan, and return the model's name."""
    request = request_of(options)
    request.check_against(Noise.from_options(options.noise, options.coils, options.scatter))
    model = request.kind(request.kind.example_protocol(), None, options=options.model_options)
    for name, bounds in options.prior.items():
        as_bounds(name, bounds)
        if name not in [*model.prior.parameters, *(p.name for p in model.reported)]:
            raise InputError(
                f"The model {model.name} has no {name!r}. Choose from {', '.join(model.prior.parameters)}."
            )
    orientations.check_model(request.kind, options)
    if options.learn_prior:
        check_learnable(request.kind)
    return model.name


def fit_acquisition(
    acquisition: bids.Acquisition, files: ScanFiles, options: FitOptions, folder: Path
) -> dict[str, Any]:
    """Write what `fit` would, under BIDS names, and return the figures that the group's page needs."""
    inputs = read_inputs(files)
    inputs.scan.findings.extend(acquisition.findings)
    fitted = fit_inputs(inputs, options, progress=False)

    plain = folder / "plain"  # under the names that `fit` gives
    write_result(plain, fitted, inputs, options)
    whole_mask: list[dict[str, Any]] = [
        row | {"label": 0} for row in tabulate(fitted, fitted.status > 0, {1: "mask"}, {})
    ]
    write_rows(plain / "regions.tsv", [*whole_mask, *(fitted.regions or [])])
    prefix = f"{acquisition.stem}_model-{label(fitted.model.name)}"
    rename_all(plain, folder, prefix)

    record = run_record(fitted, inputs.record, options.seed)
    write_json(folder / f"{prefix}_dwimap.json", {"Sources": acquisition.uris} | record)
    for name, unit in fitted.units.items():
        write_json(folder / f"{prefix}_param-{label(name)}_dwimap.json", {"Parameter": name, "Units": unit or "1"})
    return _for_group_page(prefix, record, {row["parameter"]: row["median"] for row in whole_mask})


def _for_group_page(prefix: str, record: dict[str, Any], medians: dict[str, float]) -> dict[str, Any]:
    figures = {
        "voxels": record["voxels"]["fitted"],
        "snr": record["noise"]["median_snr"],
        "misfit": record["misfit"]["share"],
    } | medians
    return {
        "prefix": prefix,
        "model": record["model"],
        "figures": {key: None if value is None or math.isnan(value) else value for key, value in figures.items()},
        "shells": [[float(f"{shell['b']:.2g}"), shell["n"]] for shell in record["protocol"]["shells"]],
        "posterior": [record["posterior_source"], record["checkpoint"]["sha256"]],
        "warnings": record["warnings"],
        "repairs": [{key: repair[key] for key in ("code", "message")} for repair in record["repairs"]],
    }
