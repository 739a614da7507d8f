"""Show the protocol as it is understood, the noise, and the models that it can inform."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from sbi_dmri.cli import options as shared
from sbi_dmri.cli.console import as_shown


def add_options(parser: ArgumentParser) -> None:
    shared.add_scan(parser, "*")  # tables alone will do
    parser.add_argument("--json", action="store_true", help="print JSON")
    shared.add_noise(parser)
    shared.add_denoised(parser)
    shared.add_tables(parser)
    shared.add_images(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.gradients.reading import read_protocol
    from sbi_dmri.io.jobs import read_inputs
    from sbi_dmri.io.scan import up_to
    from sbi_dmri.workflows.inspect import inspect_protocol, inspect_scan

    files = shared.scan_files(options, options.dwi)
    if options.dwi:
        inputs = read_inputs(files)
        description = inspect_scan(inputs.scan, inputs.settings(shared.fit_options(options)))
    else:
        inferred: list[str] = []
        protocol = read_protocol(files.tables[0], inferred, options.b0_threshold)
        protocol = protocol.take(up_to(protocol, options.max_b))
        description = inspect_protocol(protocol, not options.no_repair) | {"inferred": inferred}
    if options.free_water_diffusivity is not None:
        description.setdefault("free_water_diffusivity", options.free_water_diffusivity)
    print(json.dumps(description, indent=1) if options.json else "\n".join(_lines(description)))


def _lines(description: dict[str, Any]) -> list[str]:
    averaged = ", each an average over directions" if description["direction_averaged"] else ""
    references = (
        f"as references, at b = {description['reference_b']:.0f}" if "reference_b" in description else "at b = 0"
    )
    lines = [f"{description['n_volumes']} volumes{averaged}; {description['n_b0']} {references}", ""]
    titles = {
        "b": "b (s/mm²)",
        "n": "volumes",
        "bshape": "shape",
        "small_delta": "δ (ms)",
        "big_delta": "Δ (ms)",
        "te": "TE (ms)",
    }
    lines.append("".join(f"{as_shown(titles[key]):>11}" for key in description["shells"][0]))
    lines += ["".join(f"{value:>11.5g}" for value in shell.values()) for shell in description["shells"]]
    lines.append("")
    if noise := description.get("noise"):
        lines.append(f"Mask: {description['mask']['voxels']} voxels; {description['mask']['method']}")
        if noise["sigma"] is None:
            lines.append("Noise: σ cannot be estimated; give --sigma, or `fit` averages over it")
        else:
            lines.append(
                f"Noise: {noise['kind']}, median σ {noise['sigma']:.3g} and SNR {noise['snr']:.0f}; {noise['method']}"
            )
    if "free_water_diffusivity" in description:
        lines.append(f"Free water: {description['free_water_diffusivity']:g} µm²/ms")
    lines.append("Models:")
    for name, model in description["models"].items():
        reasons = ", and ".join(model["reasons"])
        if not model["usable"]:
            verdict = f"no: {reasons}"
        else:
            verdict = f"weak for {', '.join(model['affected'])}: {reasons}" if reasons else "yes"
        lines.append(f"  {name:<13}{verdict}")
    return lines + [
        f"{'REPAIR' if finding['repaired'] else finding['severity'].upper()}: {finding['message']}"
        for finding in description["findings"]
    ]
