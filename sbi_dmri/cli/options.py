"""Options that mean the same in every command."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.io.gradients import Tables
    from sbi_dmri.io.grid import Grid
    from sbi_dmri.io.scan import Scan
    from sbi_dmri.simulators.noise import Noise

_TABLES = {
    "bval": ("FILE", "b-values in s/mm² (default: the file beside the image)"),
    "bvec": ("FILE", "b-vectors (default: the file beside the image); none means direction averages"),
    "grad": ("FILE", "one table of x y z b, in place of --bval and --bvec"),
    "small_delta": ("MS|FILE", "pulse duration δ"),
    "big_delta": ("MS|FILE", "pulse separation Δ"),
    "te": ("MS|FILE", "echo time; each is normalised by its own b = 0"),
    "bshape": ("BETA|FILE", "b-tensor shape: 1 linear (default), -0.5 planar, 0 spherical"),
}


def add_tables(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("protocol", "With several images, give each option once, or once per image.")
    for name, (metavar, text) in _TABLES.items():
        group.add_argument(f"--{name.replace('_', '-')}", action="append", metavar=metavar, help=text)


def add_images(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("scan")
    group.add_argument("--mask", type=Path, help="the voxels to use (default: made from the image)")
    group.add_argument("--sigma", metavar="NUMBER|MAP", help="the noise, in image units (default: estimated)")
    group.add_argument("--ventricles", type=Path, metavar="MASK", help="measure the free-water diffusivity here")
    group.add_argument("--max-b", type=float, metavar="B", help="leave out the shells above this b, in s/mm²")
    add_free_water(group)


def add_free_water(parser: Any) -> None:
    parser.add_argument(
        "--free-water-diffusivity", type=float, metavar="D", help="in µm²/ms; scales the priors (default: 3)"
    )


def add_model(parser: ArgumentParser, required: bool) -> None:
    group = parser.add_argument_group("model")
    names = "standard, noddida, noddi, dti, diamond, diamond_m2, multitensor, sandi, sandi_radius, nexi, sandix"
    group.add_argument("--model", required=required, metavar="NAME", help=f"{names}, or your own as FILE.py:CLASS")
    group.add_argument("--prior", action="append", metavar="NAME=LO,HI", help="change a range; NAME=VALUE fixes one")
    group.add_argument("--model-option", action="append", metavar="KEY=VALUE", help="such as pulses=short")
    add_noise(group)


def add_noise(group: Any) -> None:
    group.add_argument("--noise", choices=("rician", "ncchi", "gaussian"), help="(default: rician)")
    group.add_argument("--coils", type=int, metavar="N", help="the coils summed in squares, for ncchi")


def add_output(parser: ArgumentParser, default: Path | None = None, required: bool = True) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", required=required and default is None, default=default)
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in DIR")
    parser.add_argument("--seed", type=int, default=0, help="for all random draws (default: 0)")


def add_compute(parser: ArgumentParser, trains: bool = True) -> None:
    group = parser.add_argument_group("computing")
    group.add_argument("--device", default="cpu", help="a torch device, such as cuda (default: cpu)")
    group.add_argument("--threads", type=int, metavar="N", help="(default: one per core)")
    if trains:
        group.add_argument(
            "--train-steps", type=int, metavar="N", help="train a posterior for this protocol, for N steps"
        )


def tables(options: Namespace, n_images: int) -> "list[Tables]":
    from sbi_dmri.io.scan import tables_per_image

    return tables_per_image(n_images, **{name: getattr(options, name) for name in _TABLES})


def images(options: Namespace, grid: "Grid") -> dict[str, Any]:
    """The mask, σ and ventricles, each None if it is not given."""
    from sbi_dmri.io.images import read_map, read_mask

    found: dict[str, Any] = {"sigma": None}
    for name in ("mask", "ventricles"):
        found[name] = getattr(options, name) and read_mask(getattr(options, name), grid)
    if options.sigma is not None:
        try:
            found["sigma"] = float(options.sigma)
        except ValueError:
            found["sigma"] = read_map(Path(options.sigma), grid)
    return found


def scan_to_fit(options: Namespace, command: str) -> "tuple[Scan, dict[str, Any], dict[str, Any]]":
    """The scan, its `images`, and a record of where they came from; all before torch is loaded."""
    from sbi_dmri.io.folder import check_output
    from sbi_dmri.io.scan import read_scan

    if options.seed < 0:
        raise InputError("--seed cannot be negative. Give 0 or more.")
    check_output(options.out, options.overwrite, command)
    scan = read_scan(options.dwi, tables(options, len(options.dwi)), options.max_b)
    found = images(options, scan.grid)
    if found["mask"] is not None:
        scan.series.read_ahead(found["mask"])
    for warning in scan.warnings:
        logging.getLogger("sbi_dmri").warning(warning)
    inputs = {name: str(value) for name in found if (value := getattr(options, name)) is not None}
    paths = [str(path.absolute()) for path in options.dwi]
    return scan, found, {"dwi": paths, "tables": scan.tables, "max_b": options.max_b} | inputs


def prior(options: Namespace) -> dict[str, float | list[float]]:
    found: dict[str, float | list[float]] = {}
    for name, text in _pairs("--prior", options.prior).items():
        try:
            values = [float(part) for part in text.split(",")]
        except ValueError:
            raise InputError(f"--prior {name}={text} is not numeric. Give NAME=LO,HI or NAME=VALUE.") from None
        found[name] = values[0] if len(values) == 1 else values
    return found


def model_options(options: Namespace) -> dict[str, str]:
    return _pairs("--model-option", options.model_option)


def noise(options: Namespace) -> "Noise | None":
    from sbi_dmri.simulators.noise import Noise

    if options.noise is None and options.coils is None:
        return None
    return Noise(options.noise or "ncchi", 1 if options.coils is None else options.coils)


def _pairs(option: str, given: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in found:
            raise InputError(f"{option} {pair} is not understood. Give each name once, as NAME=VALUE.")
        found[name] = value
    return found
