"""Compare models by their error on measurements that they were not given."""

from argparse import ArgumentParser, Namespace

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_compute, add_denoised, add_images, add_noise, add_output, add_scan, add_tables
from sbi_dmri.defaults import BOOTSTRAPS, FOLDS
from sbi_dmri.errors import InputError
from sbi_dmri.findings import recorded


def add_options(parser: ArgumentParser) -> None:
    add_scan(parser)
    parser.add_argument("--models", nargs="+", required=True, metavar="NAME", help="as for `fit --model`")
    add_output(parser)
    parser.add_argument(
        "--folds", type=int, default=FOLDS, metavar="K", help=f"of the cross-validation (default: {FOLDS})"
    )
    parser.add_argument(
        "--bootstraps",
        type=int,
        default=BOOTSTRAPS,
        metavar="B",
        help=f"for the .632 bootstrap (default: {BOOTSTRAPS})",
    )
    add_noise(parser)
    add_denoised(parser)
    add_tables(parser)
    add_images(parser)
    add_compute(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.output.folder import output_folder, versions

    inputs = parsed.scan_to_fit(options, "compare")
    scan = inputs.scan

    from sbi_dmri._runtime.devices import use_threads
    from sbi_dmri.workflows.compare import compare, write_comparison

    use_threads(options.threads)
    try:
        comparison = compare(
            scan.series,
            scan.protocol,
            options.models,
            inputs.settings(parsed.fit_options(options)),
            folds=options.folds,
            bootstraps=options.bootstraps,
            seed=options.seed,
            steps=options.train_steps,
            device=options.device,
        )
    except InputError as error:
        raise InputError(f"Comparing on {', '.join(map(str, options.dwi))}: {error}") from error
    record = recorded(scan.findings + comparison.findings) | comparison.record
    record |= {"inputs": inputs.record, "versions": versions()}
    with output_folder(options.out, options.overwrite, "compare", record) as folder:
        write_comparison(folder, comparison, scan.grid)
    print(f"{'model':<16}{'.632':>10}{'K-fold':>10}{'fit':>10}   best in (median squared errors of S/S₀)")
    for row in comparison.table():
        errors = "".join(f"{row[f'median_{estimator}']:>10.3g}" for estimator in ("632", "cv", "fit"))
        print(f"{row['model']:<16}{errors}   {row['percent_best_632']:.0f}% of voxels")
