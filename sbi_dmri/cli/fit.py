"""Make posterior maps of a scan."""

import logging
from argparse import ArgumentParser, Namespace

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_fitting, add_output, add_scan

log = logging.getLogger("sbi_dmri")


def add_options(parser: ArgumentParser) -> None:
    add_scan(parser)
    add_output(parser)
    add_fitting(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.output.folder import output_folder

    settings = parsed.fit_options(options)
    inputs = parsed.scan_to_fit(options, "fit")

    from sbi_dmri._runtime.devices import use_threads
    from sbi_dmri.results.record import run_record
    from sbi_dmri.workflows.fit import fit_inputs, write_result

    if not options.no_report:
        import sbi_dmri.report.fit_page  # noqa: F401 (now, while the image is being read)

    use_threads(options.threads)
    result = fit_inputs(inputs, settings)
    record = run_record(result, inputs.record, options.seed)
    with output_folder(options.out, options.overwrite, "fit", record) as folder:
        write_result(folder, result, inputs, settings)
    log.info("Wrote maps of %s to %s.", ", ".join(result.parameters), options.out)
    if result.warnings:
        log.warning("Read the %d warning(s) above, or in run.json, before using the maps.", len(result.warnings))
