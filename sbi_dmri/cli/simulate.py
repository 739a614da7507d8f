"""Simulate a scan or a study, and write it with its truth."""

import logging
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_free_water, add_model, add_output, add_tables
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.acquisition.protocol import Protocol
    from sbi_dmri.simulators.noise import Noise

log = logging.getLogger("sbi_dmri")
_BETWEEN_SUBJECTS = 0.025  # each parameter's deviation, as a share of its prior's range; judgement


def add_options(parser: ArgumentParser) -> None:
    add_output(parser)
    parser.add_argument("--protocol", metavar="NAME", help="a named protocol, such as hcp_mgh, in place of tables")
    size = parser.add_mutually_exclusive_group()
    size.add_argument(
        "--voxels", "-n", type=int, default=1000, metavar="N", help="draws from the prior (default: 1000)"
    )
    size.add_argument("--phantom", action="store_true", help="a brain-like slice instead")
    size.add_argument("--subjects", type=int, metavar="N", help="a BIDS dataset of phantoms: N controls and N patients")
    study = parser.add_argument_group("with --subjects")
    study.add_argument("--effect", action="append", metavar="NAME=CHANGE", help="in the patients' affected region")
    study.add_argument("--patient-snr", type=float, metavar="SNR", help="(default: --snr)")
    text = f"each parameter's deviation, as a share of its prior's range (default: {_BETWEEN_SUBJECTS})"
    study.add_argument("--between-subjects", type=float, metavar="SHARE", help=text)
    parser.add_argument("--snr", type=float, default=50.0, help="at b = 0; inf adds no noise (default: 50)")
    parser.add_argument("--departures", action="store_true", help="depart from the model, as real tissue and scans do")
    add_free_water(parser)
    add_model(parser, required=True)
    add_tables(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.gradients import choose_protocol
    from sbi_dmri.io.output.folder import check_output, output_folder, versions
    from sbi_dmri.simulators.noise import Noise
    from sbi_dmri.workflows.simulate import simulate, write_simulation

    check_output(options.out, options.overwrite, "simulate")
    if not (options.protocol or options.bval or options.grad):
        raise InputError("There is no protocol. Give --protocol NAME, --bval and --bvec, or --grad.")
    inferred: list[str] = []
    protocol = choose_protocol(options.protocol, parsed.tables(options, 1)[0], inferred)
    noise = parsed.noise(options) or Noise()
    settings = {
        "model": options.model,
        "prior": parsed.prior(options),
        "model_options": parsed.model_options(options),
        "free_water_diffusivity": parsed.free_water(options),
        "phantom": options.phantom,
        "departures": options.departures,
        "seed": options.seed,
    }
    record = settings | {"noise": noise.kind, "coils": noise.coils, "scatter": noise.scatter}
    record |= {"protocol": protocol.describe(), "inferred": inferred, "versions": versions()}
    if options.subjects is not None:
        return _study(options, protocol, noise, record)
    if options.effect or options.patient_snr is not None or options.between_subjects is not None:
        raise InputError("--effect, --patient-snr and --between-subjects describe a study. Give --subjects N too.")
    made = simulate(protocol, n=options.voxels, snr=options.snr, noise=noise, **settings)
    with output_folder(options.out, options.overwrite, "simulate", record | {"sigma": made.sigma}) as folder:
        write_simulation(folder, made)
    log.info("Wrote %s, with σ = %.3g, and its truth.", options.out / "dwi.nii.gz", made.sigma)


def _study(options: Namespace, protocol: "Protocol", noise: "Noise", record: dict[str, Any]) -> None:
    from sbi_dmri.io.output.folder import output_folder
    from sbi_dmri.simulators.lookup import model_type
    from sbi_dmri.workflows.simulate_cohort import Plan, write_cohort

    parsed.check_seed(options)
    kind = model_type(options.model)
    model = kind(protocol, record["prior"], record["free_water_diffusivity"], record["model_options"])
    model = model.with_departures(options.departures)
    patient_snr = options.snr if options.patient_snr is None else options.patient_snr
    scatter = _BETWEEN_SUBJECTS if options.between_subjects is None else options.between_subjects
    plan = Plan(options.subjects, parsed.effect(options), (options.snr, patient_snr), scatter)
    plan.check(model)
    with output_folder(options.out, options.overwrite, "simulate", record | {"study": vars(plan)}) as folder:
        write_cohort(folder, model, noise, plan, options.seed)
    log.info("Wrote %d subjects to %s. Fit them by `cohort`, with its mask and atlas.", 2 * plan.size, options.out)
