"""Make posterior maps of a scan."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from sbi_dmri.cli import options as shared
from sbi_dmri.errors import InputError

log = logging.getLogger("sbi_dmri")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("dwi", nargs="+", type=Path, metavar="DWI", help="NIfTI images, joined as one acquisition")
    shared.add_output(parser)
    parser.add_argument("--checkpoint", type=Path, help="a trained posterior (default: one is trained and cached)")
    parser.add_argument(
        "--summary", metavar="NAME", help="invariants (default), rtop_lemonade, rtop_exchange, cumulants"
    )
    parser.add_argument("--save-summaries", action="store_true", help="also write the summary statistics as maps")
    parser.add_argument("--samples", type=int, default=0, metavar="N", help="also write N joint draws a voxel")
    parser.add_argument("--no-report", action="store_true", help="write no picture of the maps")
    shared.add_model(parser, required=False)
    shared.add_tables(parser)
    shared.add_images(parser)
    shared.add_compute(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.folder import output_folder

    if options.samples < 0:
        raise InputError("--samples cannot be negative. Give 0 or more.")
    scan, images, inputs = shared.scan_to_fit(options, "fit")

    from sbi_dmri.workflows.fit import fit
    from sbi_dmri.workflows.outputs import run_record, write_fascicles, write_maps, write_overview
    from sbi_dmri.workflows.runtime import use_threads

    use_threads(options.threads)
    try:
        result = fit(
            scan.signal,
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
    result.warnings[:0] = scan.warnings
    with output_folder(options.out, options.overwrite, "fit", run_record(result, inputs, options.seed)) as folder:
        write_maps(folder, result, scan.grid, options.samples, options.seed, options.save_summaries)
        write_fascicles(folder, result, scan.grid, scan.to_scanner)
        if not options.no_report:
            write_overview(folder / "overview.png", result, scan.grid)
    log.info("Wrote maps of %s to %s.", ", ".join(result.parameters), options.out)
    if result.warnings:
        log.warning("Read the %d warning(s) above, or in run.json, before using the maps.", len(result.warnings))
