"""Test whether a posterior is calibrated, and which parameters its protocol can measure."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_compute, add_output, add_tables
from sbi_dmri.errors import InputError


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", type=Path, metavar="CHECKPOINT", help="what `train` wrote, or a shipped model's name"
    )
    parser.add_argument("--model", metavar="FILE.py:CLASS", help="needed only for a model of your own")
    parser.add_argument("--protocol", metavar="NAME", help="test on this, or on the tables below (default: its own)")
    parser.add_argument("--ideal-tissue", action="store_true", help="a model's name means its ideal posterior")
    parser.add_argument("--snr", type=float, default=50.0, help="(default: 50)")
    parser.add_argument("--voxels", "-n", type=int, default=4000, metavar="N", help="simulations (default: 4000)")
    add_output(parser, required=False)
    add_tables(parser)
    add_compute(parser, trains=False)


def run(options: Namespace) -> None:
    from sbi_dmri._runtime.devices import torch_device, use_threads
    from sbi_dmri.io.gradients import choose_protocol
    from sbi_dmri.io.output.folder import check_output, output_folder, versions
    from sbi_dmri.posteriors.handle import TrainedPosterior, as_posterior
    from sbi_dmri.simulators.noise import Noise
    from sbi_dmri.workflows.diagnose import diagnose

    if options.out is not None:
        check_output(options.out, options.overwrite, "diagnose")
    use_threads(options.threads)
    posterior = as_posterior(options.checkpoint, options.model, options.ideal_tissue)
    if options.ideal_tissue and posterior.model.has_departures:
        raise InputError(f"{options.checkpoint} was trained with departures from the model. Leave out --ideal-tissue.")
    tables = parsed.tables(options, 1)[0]
    if options.protocol or tables.given():
        protocol = choose_protocol(options.protocol, tables)
        posterior = posterior.transferred(posterior.model.on(protocol), str(options.checkpoint), Noise.usual(protocol))
    elif posterior.serves_any_protocol:
        raise InputError(f"{options.checkpoint} is for any protocol. Say which to test it on, by --protocol or tables.")
    posterior.network.to(torch_device(options.device))
    diagnosis = diagnose(TrainedPosterior(posterior), snr=options.snr, n=options.voxels, seed=options.seed)
    print(diagnosis)
    if options.out is not None:
        record = {"checkpoint": str(options.checkpoint), "passed": diagnosis.passed, "seed": options.seed}
        record |= {key: getattr(diagnosis, key) for key in ("snr", "failures", "parameters", "joint")}
        with output_folder(options.out, options.overwrite, "diagnose", record | {"versions": versions()}) as folder:
            diagnosis.figure().savefig(folder / "diagnosis.png", dpi=100)
