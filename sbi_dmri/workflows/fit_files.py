"""Fitting a scan that was read from files, and writing all that comes of it."""

import logging
from pathlib import Path

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.labels import write_rows
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import as_bounds
from sbi_dmri.workflows import orientations
from sbi_dmri.workflows.fit import fit
from sbi_dmri.workflows.jobs import FitOptions, Inputs
from sbi_dmri.workflows.models import NO_MODEL, model_type
from sbi_dmri.workflows.noise import from_options
from sbi_dmri.workflows.outputs import write_fascicles, write_samples, writing_maps
from sbi_dmri.workflows.regions import region_table
from sbi_dmri.workflows.result import Result
from sbi_dmri.workflows.runtime import use_threads
from sbi_dmri.workflows.train import as_posterior

log = logging.getLogger("sbi_dmri")


def check_options(options: FitOptions, threads: int | None) -> str:
    """Refuse now what would fail for every scan, and return the model's name."""
    kind = _model(options)
    if options.checkpoint is not None:
        as_posterior(options.checkpoint, kind)
    known = kind(Protocol.named("multi_delta"), None, options=options.model_options)
    for name, bounds in options.prior.items():
        as_bounds(name, bounds)
        if name not in [*known.prior.parameters, *(p.name for p in known.reported)]:
            raise InputError(f"The model {kind.name} has no {name!r}. Choose from {', '.join(known.prior.parameters)}.")
    orientations.check_model(kind, options)
    from_options(options.noise, options.coils, options.scatter)
    use_threads(threads)
    return kind.name


def _model(options: FitOptions) -> type[Model]:
    if options.model is not None:
        return model_type(options.model)
    if options.checkpoint is None:
        raise InputError(NO_MODEL)
    return type(as_posterior(options.checkpoint).model)


def fit_inputs(inputs: Inputs, options: FitOptions, progress: bool = True) -> Result:
    scan, kind = inputs.scan, _model(options)
    try:
        orientations.check_scan(scan, kind, options)
        result = fit(
            scan.series,
            scan.protocol,
            kind,
            posterior=options.checkpoint,
            noise=from_options(options.noise, options.coils, options.scatter),
            denoise=options.denoise,
            denoised=options.denoised,
            prior=options.prior,
            free_water_diffusivity=options.free_water_diffusivity,
            model_options=options.model_options,
            summary=options.summary,
            steps=options.train_steps,
            device=options.device,
            progress=progress,
            **inputs.images,
        )
    except InputError as error:
        raise InputError(f"Fitting {', '.join(map(str, inputs.files.dwi))}: {error}") from error
    result.warnings[:0] = scan.warnings
    return result


def write_result(folder: Path, result: Result, inputs: Inputs, options: FitOptions) -> None:
    scan = inputs.scan
    with writing_maps(folder, result, scan.grid, options.save_summaries):
        if options.samples:
            write_samples(folder, result, scan.grid, options.samples, options.seed)
        if scan.to_scanner is not None:
            write_fascicles(folder, result, scan.grid, scan.to_scanner)
        orientations.write_orientations(folder, result, scan, options)
        regions = [] if inputs.labels is None else region_table(result, inputs.labels, inputs.names)
        if regions:
            write_rows(folder / "regions.tsv", regions)
        if options.no_report:
            return
        from sbi_dmri.workflows.report import write_report

        try:
            write_report(
                folder / "report.html", result, scan.grid, ", ".join(p.name for p in inputs.files.dwi), regions
            )
        except OSError:
            raise
        except Exception as error:  # a picture must not cost the maps
            result.warnings.append(f"The report could not be made ({error!r}); the maps are not affected.")
            log.warning(result.warnings[-1])
