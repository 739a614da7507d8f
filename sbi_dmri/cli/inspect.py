"""Show the protocol as it is understood, the noise, and the models that it can inform."""

import json
from argparse import ArgumentParser, Namespace
from typing import Any

from sbi_dmri.cli import options as shared


def add_options(parser: ArgumentParser) -> None:
    shared.add_scan(parser, "*")  # tables alone will do
    parser.add_argument("--json", action="store_true", help="print JSON")
    shared.add_tables(parser)
    shared.add_images(parser)


def run(options: Namespace) -> None:
    from sbi_dmri.io.gradients import read_protocol
    from sbi_dmri.io.scan import up_to
    from sbi_dmri.workflows.inspect import inspect_protocol, inspect_scan
    from sbi_dmri.workflows.jobs import read_inputs

    files = shared.scan_files(options, options.dwi)
    if options.dwi:
        inputs = read_inputs(files)
        found = inspect_scan(inputs.scan, **inputs.images)
    else:
        inferred: list[str] = []
        protocol = read_protocol(files.tables[0], inferred)
        found = inspect_protocol(protocol.take(up_to(protocol, options.max_b))) | {"inferred": inferred}
    if options.free_water_diffusivity is not None:
        found.setdefault("free_water_diffusivity", options.free_water_diffusivity)
    print(json.dumps(found, indent=1) if options.json else "\n".join(_lines(found)))


def _lines(found: dict[str, Any]) -> list[str]:
    averaged = ", each an average over directions" if found["direction_averaged"] else ""
    lines = [f"{found['n_volumes']} volumes{averaged}; {found['n_b0']} at b = 0", ""]
    titles = {
        "b": "b (s/mm²)",
        "n": "volumes",
        "bshape": "shape",
        "small_delta": "δ (ms)",
        "big_delta": "Δ (ms)",
        "te": "TE (ms)",
    }
    lines.append("".join(f"{titles[key]:>11}" for key in found["shells"][0]))
    lines += ["".join(f"{value:>11.5g}" for value in shell.values()) for shell in found["shells"]]
    lines.append("")
    if noise := found.get("noise"):
        lines.append(f"Mask: {found['mask']['voxels']} voxels; {found['mask']['method']}")
        if noise["sigma"] is None:
            lines.append("Noise: σ cannot be estimated; give --sigma, or `fit` averages over it")
        else:
            lines.append(
                f"Noise: {noise['kind']}, median σ {noise['sigma']:.3g} and SNR {noise['snr']:.0f}; {noise['method']}"
            )
    if "free_water_diffusivity" in found:
        lines.append(f"Free water: {found['free_water_diffusivity']:g} µm²/ms")
    lines.append("Models:")
    for name, model in found["models"].items():
        reasons = ", and ".join(model["reasons"])
        if not model["usable"]:
            verdict = f"no: {reasons}"
        else:
            verdict = f"weak for {', '.join(model['affected'])}: {reasons}" if reasons else "yes"
        lines.append(f"  {name:<13}{verdict}")
    return lines + [f"WARNING: {warning}" for warning in found["warnings"]]
