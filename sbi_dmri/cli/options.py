"""Options that mean the same in every command."""

from argparse import ArgumentParser, Namespace
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sbi_dmri.defaults import STATISTICS
from sbi_dmri.errors import InputError
from sbi_dmri.findings import announce

if TYPE_CHECKING:
    from sbi_dmri.io.gradients.reading import Tables
    from sbi_dmri.io.jobs import FitOptions, Inputs, ScanFiles
    from sbi_dmri.simulators.noise import Noise

USUAL_STRENGTH = 2.0
_TABLES = {
    "bval": ("FILE", "b-values in s/mm² (default: the file beside the image)"),
    "bvec": ("FILE", "b-vectors (default: the file beside the image), or the word none for direction averages"),
    "grad": ("FILE", "one table in their place: x y z b, Camino, b-matrices or xps.mat"),
    "small_delta": ("MS|FILE", "pulse duration δ"),
    "big_delta": ("MS|FILE", "pulse separation Δ"),
    "te": ("MS|FILE", "echo time; only standard_t2 models it"),
    "bshape": ("BETA|FILE", "b-tensor shape: 1 linear (default), -0.5 planar, 0 spherical"),
}


def add_scan(parser: ArgumentParser, count: str = "+") -> None:
    text = "NIfTI or MRtrix images, or tables of voxels; several are joined as one acquisition"
    parser.add_argument("dwi", nargs=count, type=Path, metavar="DWI", help=text)


def add_fitting(parser: ArgumentParser) -> None:
    """What `fit` and `cohort` share."""
    parser.add_argument("--checkpoint", type=Path, help="a trained posterior (default: a shipped one, or one trained)")
    parser.add_argument(
        "--summary",
        metavar="NAME",
        help="how a signal is reduced for the network; each model has a default, and the manual lists the others",
    )
    parser.add_argument(
        "--ideal-tissue", action="store_true", help="take the model exactly as published, with no departures"
    )
    parser.add_argument(
        "--maps",
        nargs="+",
        metavar="STATISTIC",
        help=f"write only these beside each mean: {', '.join(STATISTICS[1:])} (default: all)",
    )
    parser.add_argument("--save-summaries", action="store_true", help="also write the summary statistics as maps")
    parser.add_argument("--samples", type=int, default=0, metavar="N", help="also write N joint draws a voxel")
    parser.add_argument("--no-report", action="store_true", help="write no report.html")
    parser.add_argument("--labels", type=Path, metavar="ATLAS", help="also write the posterior of each region's mean")
    parser.add_argument("--label-names", type=Path, metavar="FILE", help="its regions' names (default: ATLAS.tsv)")
    text = "make the maps under a prior learned from the scan: by region, or by classes of tissue"
    parser.add_argument("--learn-prior", action="store_true", help=text)
    fibres = parser.add_argument_group("orientations")
    fibres.add_argument("--fod", action="store_true", help="for standard: write the fibre ODF and its peaks")
    fibres.add_argument("--odf", action="append", default=[], choices=("qball", "dsi"), help="write a model-free ODF")
    text = f"for fascicles: also write spatially regularised ones (default strength: {USUAL_STRENGTH:g})"
    fibres.add_argument(
        "--regularise", "--regularize", type=float, nargs="?", const=USUAL_STRENGTH, metavar="STRENGTH", help=text
    )
    denoising = parser.add_mutually_exclusive_group()
    denoising.add_argument("--denoise", action="store_true", help="denoise the scan by MP-PCA first")
    add_denoised(denoising)
    add_model(parser, required=False)
    add_tables(parser)
    add_images(parser)
    add_compute(parser)


def add_denoised(group: Any) -> None:
    group.add_argument("--denoised", action="store_true", help="it is denoised already; --sigma is the original's")


def add_tables(
    parser: ArgumentParser, advice: str = "With several images, give each option once, or once per image."
) -> None:
    group = parser.add_argument_group("protocol", advice)
    for name, (metavar, text) in _TABLES.items():
        group.add_argument(f"--{name.replace('_', '-')}", action="append", metavar=metavar, help=text)


def add_images(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("scan")
    group.add_argument("--mask", type=Path, help="the voxels to use (default: made from the image)")
    group.add_argument("--sigma", metavar="NUMBER|MAP", help="the noise, in image units (default: estimated)")
    group.add_argument("--ventricles", type=Path, metavar="MASK", help="measure the free-water diffusivity here")
    text = "gradient non-linearity, in HCP's nine volumes (default: that in an HCP folder), or the word none"
    group.add_argument("--grad-dev", type=Path, metavar="FILE", help=text)
    group.add_argument("--max-b", type=float, metavar="B", help="leave out the shells above this b, in s/mm²")
    text = "the highest b of the reference volumes (default: 70; without any, the lowest shell up to about 150)"
    group.add_argument("--b0-threshold", type=float, metavar="B", help=text)
    group.add_argument("--no-repair", action="store_true", help="warn of the scan's faults, but do not mend them")
    add_free_water(group)


def add_free_water(parser: Any) -> None:
    parser.add_argument(
        "--free-water-diffusivity", type=float, metavar="D", help="in µm²/ms; scales the priors (default: 3)"
    )


def add_model(parser: ArgumentParser, required: bool) -> None:
    group = parser.add_argument_group("model")
    names = "standard, standard_t2, noddida, noddi, dti, diamond, diamond_m2, multitensor, "
    names += "sandi, sandi_radius, nexi, sandix"
    group.add_argument("--model", required=required, metavar="NAME", help=f"{names}, or your own as FILE.py:CLASS")
    group.add_argument("--prior", action="append", metavar="NAME=LO,HI", help="change a range; NAME=VALUE fixes one")
    group.add_argument("--model-option", action="append", metavar="KEY=VALUE", help="such as pulses=short")
    add_noise(group)


def add_noise(group: Any) -> None:
    group.add_argument("--noise", choices=("rician", "ncchi", "gaussian"), help="(default: rician)")
    group.add_argument("--coils", type=int, metavar="N", help="the coils summed in squares, for ncchi")
    group.add_argument("--scatter", type=float, metavar="SHARE", help="of σ, left by averaging magnitudes (default: 1)")


def add_output(parser: ArgumentParser, default: Path | None = None, required: bool = True, seeded: bool = True) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        required=required and default is None,
        default=default,
        help="the folder to write",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in DIR")
    if seeded:
        add_seed(parser)


def add_seed(parser: ArgumentParser) -> None:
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


def scan_files(options: Namespace, dwi: list[Path]) -> "ScanFiles":
    from sbi_dmri.io.jobs import ScanFiles

    others = {f.name: getattr(options, f.name, None) for f in fields(ScanFiles)[2:]}
    return ScanFiles(dwi, tables(options, max(len(dwi), 1)), **others)


def fit_options(options: Namespace) -> "FitOptions":
    """Those that a command does not have keep their defaults."""
    from sbi_dmri.io.jobs import FitOptions

    parsed: dict[str, Any] = vars(options) | {"prior": prior(options), "model_options": model_options(options)}
    return FitOptions(**{f.name: parsed[f.name] for f in fields(FitOptions) if f.name in parsed})


def scan_to_fit(options: Namespace, command: str) -> "Inputs":
    """All before torch is loaded."""
    from sbi_dmri.io.jobs import read_inputs
    from sbi_dmri.io.output.folder import check_output

    if options.seed < 0:
        raise InputError("--seed cannot be negative. Give 0 or more.")
    check_output(options.out, options.overwrite, command)
    inputs = read_inputs(scan_files(options, options.dwi))
    announce(inputs.scan.findings)
    return inputs


def effect(options: Namespace) -> dict[str, float]:
    try:
        return {name: float(text) for name, text in _pairs("--effect", options.effect).items()}
    except ValueError:
        raise InputError("--effect is not numeric. Give NAME=CHANGE, such as f=-0.04.") from None


def prior(options: Namespace) -> dict[str, float | list[float]]:
    changes: dict[str, float | list[float]] = {}
    for name, text in _pairs("--prior", getattr(options, "prior", None)).items():
        try:
            values = [float(part) for part in text.split(",")]
        except ValueError:
            raise InputError(f"--prior {name}={text} is not numeric. Give NAME=LO,HI or NAME=VALUE.") from None
        changes[name] = values[0] if len(values) == 1 else values
    return changes


def model_options(options: Namespace) -> dict[str, str]:
    return _pairs("--model-option", getattr(options, "model_option", None))


def noise(options: Namespace) -> "Noise | None":
    from sbi_dmri.simulators.noise import Noise

    return Noise.from_options(options.noise, options.coils, options.scatter)


def _pairs(option: str, given: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for pair in given or ():
        name, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or name in pairs:
            raise InputError(f"{option} {pair} is not understood. Give each name once, as NAME=VALUE.")
        pairs[name] = value
    return pairs
