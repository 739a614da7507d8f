"""Declaring the options that mean the same in every command."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from sbi_dmri.defaults import STATISTICS

USUAL_STRENGTH = 2.0  # of --regularise; judgement
TABLE_OPTIONS = {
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
    for name, (metavar, text) in TABLE_OPTIONS.items():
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
