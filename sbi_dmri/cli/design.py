"""Score acquisitions side by side, or optimise one."""

import logging
import math
from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_compute, add_free_water, add_model, add_output, add_tables
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.acquisition.protocol import Protocol
    from sbi_dmri.design.budget import Budget

log = logging.getLogger("sbi_dmri")

OPTIMISED = "optimised"
_COLUMNS = {
    "cramer_rao": "Cramér–Rao",
    "cumulant_bound": "by cumulants",
    "rmse": "RMSE",
    "prior_rmse": "prior's RMSE",
    "coverage_90": "90% covers",
    "degenerate": "degenerate",
}
_BUDGET = ("volumes", "max_b", "max_gradient", "shapes", "small_delta_range", "big_delta_range", "te_range")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--protocol", nargs="+", action="extend", default=[], metavar="NAME", help="named ones to score"
    )
    parser.add_argument("--snr", type=float, default=50.0, help="at b = 0 (default: 50)")
    parser.add_argument("--t2", type=float, metavar="MS", help="makes the SNR fall with TE; --snr is then at 80 ms")
    add_output(parser, required=False)
    add_free_water(parser)
    add_model(parser, required=True)
    add_tables(parser, "Give --bval or --grad once for each protocol to score.")
    group = parser.add_argument_group("optimising")
    group.add_argument("--optimise", "--optimize", action="store_true", help="find a protocol, and write it to --out")
    group.add_argument("--volumes", type=int, metavar="N", help="how many in all, b = 0 included")
    group.add_argument("--max-b", type=float, metavar="B", help="in s/mm²")
    group.add_argument("--max-gradient", type=float, metavar="G", help="in mT/m")
    group.add_argument("--shapes", type=float, nargs="+", metavar="BETA", help="(default: 1; for cumulants, 1 0 -0.5)")
    for name, usual in (("small", "4 30"), ("big", "10 60")):
        text = f"in ms (default: {usual})"
        group.add_argument(f"--{name}-delta-range", type=float, nargs=2, metavar=("LO", "HI"), help=text)
    text = "for standard_t2, in ms (default: 60 150)"
    group.add_argument("--te-range", type=float, nargs=2, metavar=("LO", "HI"), help=text)
    text = "(default: posterior where one is shipped and there is no --prior, else bound)"
    group.add_argument("--objective", choices=("posterior", "bound", "cumulants"), help=text)
    group.add_argument("--parameters", nargs="+", default=[], metavar="NAME", help="those that matter (default: all)")
    group.add_argument("--shells", type=int, metavar="N", help="at most (default: 5; 8 with exchange or T2)")
    group.add_argument("--evaluations", type=int, default=800, metavar="N", help="the search's effort (default: 800)")
    add_compute(parser)


def run(options: Namespace) -> None:
    from sbi_dmri._runtime.devices import torch_device, use_threads
    from sbi_dmri.io.output.folder import check_output
    from sbi_dmri.simulators.lookup import model_type
    from sbi_dmri.workflows import design

    if options.out is not None:
        check_output(options.out, options.overwrite, "design")
    use_threads(options.threads)
    inferred: list[str] = []
    protocols = _protocols(options, inferred)
    if not protocols and not options.optimise:
        raise InputError("There is nothing to do. Give --protocol or tables to score, or --optimise.")
    prior = parsed.prior(options)
    free_water = parsed.free_water(options)
    model_options = parsed.model_options(options)
    kind = model_type(options.model)
    model = kind(kind.example_protocol(), prior, free_water, model_options)
    budget = _budget(options, design.usual_highest_b(model))
    device = torch_device(options.device)
    question = design.Question(model, parsed.noise(options), options.snr, options.t2, options.seed, device)
    record: dict[str, Any] = {"model": model.name, "prior": prior, "free_water_diffusivity": free_water}
    record |= {"snr": options.snr, "t2": options.t2, "seed": options.seed, "inferred": inferred, "scores": {}}

    def score(label: str) -> None:
        try:
            record["scores"][label] = design.score(question, protocols[label], options.train_steps)
        except InputError as error:
            raise InputError(f"Scoring {label}: {error}") from error
        print(*_lines(label, record["scores"][label]), sep="\n", flush=True)

    for label in protocols:
        score(label)
    if budget is not None:
        search = options.objective, options.shells, options.parameters, options.evaluations
        protocols[OPTIMISED], record["objective"] = design.optimise(question, budget, *search)
        record["budget"] = {name: getattr(options, name) for name in _BUDGET}
        score(OPTIMISED)
    if not all(scored["posterior_source"] for scored in record["scores"].values()):
        log.info("No shipped posterior serves here. For expected errors, train one with --train-steps 5000.")
    if options.out is not None:
        _write(options, record, protocols.get(OPTIMISED) if budget else None)


def _protocols(options: Namespace, inferred: list[str]) -> "dict[str, Protocol]":
    from sbi_dmri.io.gradients import Tables, choose_protocol, tables_per_image
    from sbi_dmri.io.gradients.sources import PER_VOLUME

    # Shapes and timings describe the user's tables if there are any, and otherwise the named protocols.
    timings = {name: getattr(options, name) for name in PER_VOLUME if getattr(options, name)}
    has_tables = options.bval or options.grad
    changes = Tables() if has_tables else Tables(**{name: values[0] for name, values in timings.items()})
    protocols = {name: choose_protocol(name, changes, inferred) for name in options.protocol}

    def add(files: list[str], **sources: list[str] | None) -> None:
        for file, tables in zip(files, tables_per_image(len(files), **sources, **timings), strict=True):
            protocols[file] = choose_protocol(None, tables, inferred)

    if options.bval:
        add(options.bval, bval=options.bval, bvec=options.bvec)
    if options.grad:
        add(options.grad, grad=options.grad)
    return protocols


def _budget(options: Namespace, usual_b: float) -> "Budget | None":
    from sbi_dmri.design.budget import Budget

    if not options.optimise:
        if given := [name for name in (*_BUDGET, "objective", "parameters", "shells") if getattr(options, name)]:
            raise InputError(f"--{given[0].replace('_', '-')} is for optimising. Add --optimise, or leave it out.")
        return None
    if options.volumes is None or (options.max_b is None and options.max_gradient is None) or options.out is None:
        raise InputError("--optimise needs --volumes, --max-b or --max-gradient, and --out. Give them.")
    shapes = options.shapes or ((1, 0, -0.5) if options.objective == "cumulants" else (1,))
    ranges: dict[str, Any] = {name: getattr(options, f"{name}_range") for name in ("small_delta", "big_delta", "te")}
    ranges = {name: tuple(ends) for name, ends in ranges.items() if ends}
    highest = usual_b if options.max_b is None else options.max_b / 1000
    return Budget(options.volumes, highest, options.max_gradient, tuple(dict.fromkeys(map(float, shapes))), **ranges)


def _lines(label: str, scored: dict[str, Any]) -> list[str]:
    source = f"; posterior: {scored['posterior_source']}" if scored["posterior_source"] else ""
    lines = [f"{label!r} at SNR {scored['snr']:.3g}{source}", f"  {_shells_text(scored['protocol'])}"]
    keys = [key for key in _COLUMNS if any(key in row for row in scored["parameters"].values())]
    lines.append(f"  {'':<10}" + "".join(f"{_COLUMNS[key]:>14}" for key in keys))
    for name, row in scored["parameters"].items():
        lines.append(f"  {name:<10}" + "".join(f"{_cell(row, key):>14}" for key in keys))
    lines += [f"  WARNING: {warning}" for warning in scored["warnings"]]
    return [*lines, ""]


def _shells_text(protocol: dict[str, Any]) -> str:
    has_several_echoes = len({shell.get("te") for shell in protocol["shells"]}) > 1
    texts = [f"{protocol['n_b0']}×0"]
    for shell in protocol["shells"]:
        text = f"{shell['n']}×{shell['b']:.0f}"
        if shell["bshape"] != 1:
            text += f" β={shell['bshape']:g}"
        if "small_delta" in shell and "big_delta" in shell:
            text += f" δ/Δ={shell['small_delta']:g}/{shell['big_delta']:g}"
        if has_several_echoes:
            text += f" TE={shell['te']:g}"
        texts.append(text)
    return ", ".join(texts)


def _cell(row: dict[str, float], key: str) -> str:
    if key not in row:
        return ""
    return f"{row[key]:.0%}" if key in ("coverage_90", "degenerate") else f"{row[key]:.3g}"


def _write(options: Namespace, record: dict[str, Any], optimised: "Protocol | None") -> None:
    from sbi_dmri.io.gradients import write_protocol
    from sbi_dmri.io.output.folder import output_folder, versions
    from sbi_dmri.io.tables.writing import write_rows
    from sbi_dmri.plots.design import design_figure

    figure = design_figure(record["scores"])
    rows = [
        {"protocol": label, "parameter": name} | {key: row.get(key, math.nan) for key in _COLUMNS}
        for label, scored in record["scores"].items()
        for name, row in scored.pop("parameters").items()
    ]
    with output_folder(options.out, options.overwrite, "design", record | {"versions": versions()}) as folder:
        write_rows(folder / "scores.tsv", rows)
        figure.savefig(folder / "scores.png", dpi=100)
        if optimised is not None:
            write_protocol(optimised, folder / "protocol")
    log.info("Wrote %s.", options.out)
