"""Make posterior maps of a scan."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from sbi_dmri.cli import options as shared
from sbi_dmri.errors import InputError

log = logging.getLogger("sbi_dmri")

_UNKNOWN_FRAME = (
    "{}: a table with b first does not say which frame its directions are in, so peaks could come out mirrored. "
    "Give --bval and --bvec, or MRtrix's x y z b."
)


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("dwi", nargs="+", type=Path, metavar="DWI", help="NIfTI images, joined as one acquisition")
    shared.add_output(parser)
    parser.add_argument("--checkpoint", type=Path, help="a trained posterior (default: a shipped one, or one trained)")
    parser.add_argument(
        "--summary", metavar="NAME", help="invariants (default), rtop_lemonade, rtop_exchange, cumulants"
    )
    parser.add_argument("--save-summaries", action="store_true", help="also write the summary statistics as maps")
    parser.add_argument("--samples", type=int, default=0, metavar="N", help="also write N joint draws a voxel")
    parser.add_argument("--no-report", action="store_true", help="write no report.html")
    parser.add_argument("--labels", type=Path, metavar="ATLAS", help="also write regions.tsv for this atlas")
    parser.add_argument("--label-names", type=Path, metavar="FILE", help="its regions' names (default: ATLAS.tsv)")
    shared.add_model(parser, required=False)
    shared.add_tables(parser)
    shared.add_images(parser)
    shared.add_compute(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.folder import output_folder
    from sbi_dmri.io.labels import write_rows

    if options.samples < 0:
        raise InputError("--samples cannot be negative. Give 0 or more.")
    scan, images, inputs = shared.scan_to_fit(options, "fit")
    labels, names = _atlas(options, scan.grid)
    inputs |= {} if labels is None else {"labels": str(options.labels)}

    from sbi_dmri.simulators.fascicles import FascicleModel
    from sbi_dmri.workflows.fit import fit
    from sbi_dmri.workflows.models import model_type
    from sbi_dmri.workflows.outputs import run_record, write_fascicles, write_samples, writing_maps
    from sbi_dmri.workflows.regions import region_table
    from sbi_dmri.workflows.runtime import use_threads

    use_threads(options.threads)
    if scan.to_scanner is None and options.model and issubclass(model_type(options.model), FascicleModel):
        raise InputError(_UNKNOWN_FRAME.format(options.grad[0]))
    try:
        result = fit(
            scan.series,
            scan.protocol,
            options.model,
            posterior=options.checkpoint,
            noise=shared.noise(options),
            prior=shared.prior(options),
            free_water_diffusivity=options.free_water_diffusivity,
            model_options=shared.model_options(options),
            summary=options.summary,
            steps=options.train_steps,
            device=options.device,
            **images,
        )
    except InputError as error:
        raise InputError(f"Fitting {', '.join(map(str, options.dwi))}: {error}") from error
    if scan.to_scanner is None and result.extras:  # the model came from the checkpoint
        raise InputError(_UNKNOWN_FRAME.format(options.grad[0]))
    result.warnings[:0] = scan.warnings
    with (
        output_folder(options.out, options.overwrite, "fit", run_record(result, inputs, options.seed)) as folder,
        writing_maps(folder, result, scan.grid, options.save_summaries),
    ):
        if options.samples:
            write_samples(folder, result, scan.grid, options.samples, options.seed)
        if scan.to_scanner is not None:
            write_fascicles(folder, result, scan.grid, scan.to_scanner)
        regions = [] if labels is None else region_table(result, labels, names)
        if regions:
            write_rows(folder / "regions.tsv", regions)
        if not options.no_report:
            from sbi_dmri.workflows.report import write_report

            title = ", ".join(path.name for path in options.dwi)
            try:
                write_report(folder / "report.html", result, scan.grid, title, regions)
            except OSError:
                raise
            except Exception as error:  # a picture must not cost the maps
                result.warnings.append(f"The report could not be made ({error!r}); the maps are not affected.")
                log.warning(result.warnings[-1])
    log.info("Wrote maps of %s to %s.", ", ".join(result.parameters), options.out)
    if result.warnings:
        log.warning("Read the %d warning(s) above, or in run.json, before using the maps.", len(result.warnings))


def _atlas(options: Namespace, grid: Any) -> tuple[Any, dict[int, str]]:
    from sbi_dmri.io.labels import names_beside, read_atlas, read_names

    if options.labels is None:
        if options.label_names is not None:
            raise InputError(f"{options.label_names} names regions, but there is no atlas. Give --labels too.")
        return None, {}
    file = options.label_names or names_beside(options.labels)
    return read_atlas(options.labels, grid), read_names(file) if file else {}
