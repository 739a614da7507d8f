"""Track streamlines on a result of `fit` or `cohort`, and profile a bundle."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_output
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.workflows.track import Fitted

log = logging.getLogger("sbi_dmri")

_USUAL_DRAWS = 20  # judgement
_MOST_NODES = 10_000  # judgement


def add_options(parser: ArgumentParser) -> None:
    text = "of a model with fascicles, or of standard --fod; from `cohort`, a dwi folder, or a scan's file or prefix"
    parser.add_argument("result", type=Path, metavar="FIT_DIR", help=text)
    add_output(parser)
    group = parser.add_argument_group("tracking")
    group.add_argument(
        "--algorithm",
        choices=("deterministic", "probabilistic"),
        default="deterministic",
        help="follow each peak, or draw from its cone",
    )
    text = f"from the posterior, if probabilistic (default: {_USUAL_DRAWS})"
    group.add_argument("--draws", type=int, metavar="N", help=text)
    group.add_argument("--seeds", type=Path, metavar="MASK", help="(default: wherever there is a peak)")
    group.add_argument("--density", type=int, default=1, metavar="N", help="seeds a voxel, peak and draw (default: 1)")
    group.add_argument("--mask", type=Path, help="stop outside it")
    for name, verb in (("include", "keep only"), ("exclude", "drop")):
        group.add_argument(
            f"--{name}", type=Path, action="append", default=[], metavar="MASK", help=f"{verb} what touches it"
        )
    group.add_argument("--step", type=float, metavar="MM", help="(default: half a voxel)")
    for name, default, metavar, text in (
        ("angle", 40.0, "DEGREES", "the most a step may turn"),
        ("min-length", 10.0, "MM", "drop shorter streamlines"),
        ("min-peak", 0.1, "SIZE", "the least fraction, or FOD amplitude, that is followed"),
        ("min-cfa", 0.4, "FA", "the least cFA"),
        ("max-cone", 45.0, "DEGREES", "the widest cone"),
    ):
        group.add_argument(
            f"--{name}", type=float, default=default, metavar=metavar, help=f"{text} (default: {default:g})"
        )
    group.add_argument("--format", choices=("tck", "trk"), default="tck", help="MRtrix's or TrackVis's")
    group = parser.add_argument_group("profiles")
    source = group.add_mutually_exclusive_group()
    source.add_argument("--bundle", type=Path, metavar="FILE", help="profile this .tck or .trk, and track nothing")
    source.add_argument("--profile", action="store_true", help="profile the streamlines found, as one bundle")
    group.add_argument("--nodes", type=int, default=100, metavar="N", help="points along it (default: 100)")


def run(options: Namespace) -> None:
    from sbi_dmri.io.output.folder import check_output, output_folder, versions
    from sbi_dmri.io.output.tracks import read_tracks
    from sbi_dmri.io.tables.writing import write_rows
    from sbi_dmri.workflows.track import Fitted

    if not 2 <= options.nodes <= _MOST_NODES:
        raise InputError(f"--nodes is {options.nodes}. Give 2 to {_MOST_NODES}.")
    if options.draws is not None and (options.algorithm != "probabilistic" or options.draws < 1):
        raise InputError("--draws counts draws from the posterior. Give 1 or more, with --algorithm probabilistic.")
    if options.bundle and (options.seeds or options.include or options.exclude or options.mask):
        raise InputError("--bundle is profiled as it is. Leave out the masks, or track with --profile instead.")
    check_output(options.out, options.overwrite, "track")
    fitted = Fitted(options.result)
    record: dict[str, Any] = {"options": parsed.for_record(options), "versions": versions()}
    with output_folder(options.out, options.overwrite, "track", record) as folder:
        bundle = options.bundle or folder / f"tracks.{options.format}"
        if not options.bundle:
            record["streamlines"] = _track(fitted, bundle, options)
        if options.bundle or options.profile:
            from sbi_dmri.plots.profiles import profile_figure

            lines = fitted.in_mm(read_tracks(bundle)) if options.bundle else read_tracks(bundle)
            rows, units = fitted.profile(lines, options.nodes)
            if not any(row["streamlines"] for row in rows):
                raise InputError(f"{bundle} runs along no peak of {options.result}. Give one in that scan's space.")
            write_rows(folder / "profile.tsv", rows)
            profile_figure(rows, units).savefig(folder / "profile.png", dpi=100)
    log.info("Wrote %s.", options.out)


def _track(fitted: "Fitted", file: Path, options: Namespace) -> int:
    import numpy as np

    from sbi_dmri.fibres.tracking import Rules, streamlines
    from sbi_dmri.io.images.maps import write_image
    from sbi_dmri.io.images.opening import read_mask
    from sbi_dmri.io.output.tracks import write_tracks
    from sbi_dmri.workflows.track import Visits

    grid = fitted.grid
    step = np.linalg.norm(grid.affine[:3, :3], axis=0).min() / 2 if options.step is None else options.step
    draws = (options.draws or _USUAL_DRAWS) if options.algorithm == "probabilistic" else 0
    rules = Rules(draws, options.density, step, options.angle, options.min_length, options.seed)
    mask = options.mask and read_mask(options.mask, grid)
    field = fitted.field(mask, options.min_peak, options.min_cfa, options.max_cone)
    seeds = np.abs(field.peaks).sum((3, 4)) > 0 if options.seeds is None else read_mask(options.seeds, grid)
    include = [read_mask(path, grid) for path in options.include]
    exclude = [read_mask(path, grid) for path in options.exclude]
    visits = Visits(field, include, exclude)
    write_tracks(file, visits(streamlines(field, seeds, rules)), grid)
    if not visits.total:
        raise InputError("No streamline is long enough and passes the masks. Check them, or lower --min-length.")
    write_image(file.with_name("visits.nii.gz"), visits.probability, grid)
    log.info("Found %d streamlines.", visits.total)
    return visits.total
