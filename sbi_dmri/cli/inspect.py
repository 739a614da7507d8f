"""Show the protocol as it is understood, the noise, and the models that it can inform."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from sbi_dmri.cli import parsed
from sbi_dmri.cli.console import as_shown
from sbi_dmri.cli.options import add_denoised, add_images, add_noise, add_scan, add_tables

_SHELL_TITLES = {
    "b": "b (s/mm²)",
    "n": "volumes",
    "bshape": "shape",
    "small_delta": "δ (ms)",
    "big_delta": "Δ (ms)",
    "te": "TE (ms)",
}


def add_options(parser: ArgumentParser) -> None:
    add_scan(parser, "*")  # tables alone will do
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_noise(parser)
    add_denoised(parser)
    add_tables(parser)
    add_images(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.gradients.protocols import read_protocol, volumes_up_to
    from sbi_dmri.io.jobs import read_inputs
    from sbi_dmri.workflows.inspect import inspect_protocol, inspect_scan

    files = parsed.scan_files(options, options.dwi)
    if options.dwi:
        inputs = read_inputs(files)
        description = inspect_scan(inputs.scan, inputs.settings(parsed.fit_options(options)))
    else:
        inferred: list[str] = []
        protocol = read_protocol(files.tables[0], inferred, options.b0_threshold)
        protocol = protocol.take(volumes_up_to(protocol, options.max_b))
        description = inspect_protocol(protocol, not options.no_repair) | {"inferred": inferred}
    if options.free_water_diffusivity is not None:
        description.setdefault("free_water_diffusivity", options.free_water_diffusivity)
    print(json.dumps(description, indent=1) if options.json else "\n".join(_lines(description)))


def _lines(description: dict[str, Any]) -> list[str]:
    lines = _protocol_lines(description)
    if noise := description.get("noise"):
        lines.append(f"Mask: {description['mask']['voxels']} voxels; {description['mask']['method']}")
        lines.append(f"Noise: {_noise_text(noise)}")
    if "free_water_diffusivity" in description:
        lines.append(f"Free water: {description['free_water_diffusivity']:g} µm²/ms")
    lines.append("Models:")
    lines += [f"  {name:<13}{_verdict(model)}" for name, model in description["models"].items()]
    for finding in description["findings"]:
        kind = "REPAIR" if finding["repaired"] else finding["severity"].upper()
        lines.append(f"{kind}: {finding['message']}")
    return lines


def _protocol_lines(description: dict[str, Any]) -> list[str]:
    averaged = ", each an average over directions" if description["direction_averaged"] else ""
    references = "at b = 0"
    if "reference_b" in description:
        references = f"as references, at b = {description['reference_b']:.0f}"
    summary = f"{description['n_volumes']} volumes{averaged}; {description['n_b0']} {references}"
    heading = "".join(f"{as_shown(_SHELL_TITLES[key]):>11}" for key in description["shells"][0])
    rows = ["".join(f"{value:>11.5g}" for value in shell.values()) for shell in description["shells"]]
    return [summary, "", heading, *rows, ""]


def _noise_text(noise: dict[str, Any]) -> str:
    if noise["sigma"] is None:
        return "σ cannot be estimated; give --sigma, or `fit` averages over it"
    return f"{noise['kind']}, median σ {noise['sigma']:.3g} and SNR {noise['snr']:.0f}; {noise['method']}"


def _verdict(model: dict[str, Any]) -> str:
    reasons = ", and ".join(model["reasons"])
    if not model["usable"]:
        return f"no: {reasons}"
    return f"weak for {', '.join(model['affected'])}: {reasons}" if reasons else "yes"
