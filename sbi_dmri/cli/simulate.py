"""Simulate a scan or a study, and write it with its truth."""

import logging
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from sbi_dmri.cli import options as shared
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.acquisition.protocol import Protocol
    from sbi_dmri.simulators.noise import Noise

log = logging.getLogger("sbi_dmri")
_SCATTER = 0.025


def add_options(parser: ArgumentParser) -> None:
    shared.add_output(parser)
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
    text = f"each parameter's deviation, as a share of its prior's range (default: {_SCATTER})"
    study.add_argument("--between-subjects", type=float, metavar="SHARE", help=text)
    parser.add_argument("--snr", type=float, default=50.0, help="at b = 0; inf adds no noise (default: 50)")
    parser.add_argument("--departures", action="store_true", help="depart from the model, as real tissue and scans do")
    shared.add_free_water(parser)
    shared.add_model(parser, required=True)
    shared.add_tables(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.gradients.protocols import choose_protocol
    from sbi_dmri.io.output.folder import check_output, output_folder, versions
    from sbi_dmri.simulators.model import FREE_WATER
    from sbi_dmri.simulators.noise import Noise
    from sbi_dmri.workflows.simulate import simulate, write_simulation

    check_output(options.out, options.overwrite, "simulate")
    if not (options.protocol or options.bval or options.grad):
        raise InputError("There is no protocol. Give --protocol NAME, --bval and --bvec, or --grad.")
    inferred: list[str] = []
    protocol = choose_protocol(options.protocol, shared.tables(options, 1)[0], inferred)
    noise = shared.noise(options) or Noise()
    free_water = options.free_water_diffusivity
    settings = {
        "model": options.model,
        "prior": shared.prior(options),
        "model_options": shared.model_options(options),
        "free_water_diffusivity": FREE_WATER if free_water is None else free_water,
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

    if options.seed < 0:
        raise InputError("--seed cannot be negative. Give 0 or more.")
    settings = (record[name] for name in ("prior", "free_water_diffusivity", "model_options"))
    model = model_type(options.model)(protocol, *settings).with_departures(options.departures)
    snrs = options.snr, options.snr if options.patient_snr is None else options.patient_snr
    scatter = _SCATTER if options.between_subjects is None else options.between_subjects
    plan = Plan(options.subjects, shared.effect(options), snrs, scatter)
    plan.check(model)
    with output_folder(options.out, options.overwrite, "simulate", record | {"study": vars(plan)}) as folder:
        write_cohort(folder, model, noise, plan, options.seed)
    log.info("Wrote %d subjects to %s. Fit them by `cohort`, with its mask and atlas.", 2 * plan.size, options.out)
