"""Fit every subject of a BIDS dataset, and write BIDS derivatives."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from sbi_dmri.cli import parsed
from sbi_dmri.cli.options import add_fitting, add_seed
from sbi_dmri.errors import InputError

if TYPE_CHECKING:
    from sbi_dmri.io.bids import Filter, Session

log = logging.getLogger("sbi_dmri")

SOME_FAILED = 1  # the exit status
_LEVELS = ("participant", "group")


def add_options(parser: ArgumentParser) -> None:
    parser.epilog = (
        "In the path of a table, mask or map, {subject} and {session} stand for the labels, without sub- and ses-."
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="raw BIDS, or QSIPrep's derivatives")
    parser.add_argument("out", type=Path, metavar="OUT_DIR", help="the folder of derivatives to write")
    # Not nargs="?", which argparse takes for absent as soon as an option follows OUT_DIR.
    parser.add_argument(
        "level",
        choices=_LEVELS,
        metavar="[LEVEL]",
        help="participant for only the fits, or group for only the summary (default: both)",
    ).required = False
    for name in ("participant", "session"):
        flags = f"--{name}-label", f"--{name}_label"
        parser.add_argument(*flags, nargs="+", action="extend", default=[], metavar="LABEL", help="(default: all)")
    parser.add_argument(
        "--bids-filter-file", type=Path, metavar="JSON", help='which scans to fit, as {"dwi": {"acquisition": "hi"}}'
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: local processes)")
    parser.add_argument("--workers", type=int, metavar="N", help="local processes (default: one a core, up to 4)")
    parser.add_argument("--overwrite", action="store_true", help="redo sessions that are up to date too")
    add_seed(parser)
    add_fitting(parser)


def run(options: Namespace) -> int:
    from sbi_dmri._runtime.devices import use_threads
    from sbi_dmri.cohort.cluster import run_sessions
    from sbi_dmri.cohort.description import claim_output
    from sbi_dmri.cohort.group import summarise
    from sbi_dmri.cohort.inputs import absolute_files, absolute_options
    from sbi_dmri.cohort.session import FAILED, Cohort, finished
    from sbi_dmri.io import bids
    from sbi_dmri.workflows.cohort import check_options, fit_acquisition

    root = options.bids_dir.absolute()
    out = options.out.absolute()
    _recover_level(options, root)
    sessions, selection = _select(options, root)
    if options.workers is not None and (options.workers < 1 or options.scheduler):
        raise InputError("--workers counts local processes. Give 1 or more, and no --scheduler.")
    scans = absolute_files(parsed.scan_files(options, []))
    settings = absolute_options(parsed.fit_options(options))
    cohort = Cohort(root, out, scans, settings, fit_acquisition, options.overwrite, selection)
    outcomes = []
    if options.level != "group":
        use_threads(options.threads)
        claim_output(cohort, check_options(settings))
        outcomes = run_sessions(cohort, sessions, options.scheduler, options.workers, options.threads)
    elif not any(finished(out / session.folder) for session in bids.sessions(out)):
        raise InputError(f"{out} holds no results. Run the level `participant` first.")
    failed = sorted(outcome.session.name for outcome in outcomes if outcome.state == FAILED)
    if options.level != "participant":
        left_out = summarise(out, outcomes)
        log.info("Wrote %s and %s.", out / "regions.tsv", out / "group.html")
        if earlier := [name for name in left_out if name not in failed]:
            log.warning("These failed earlier, and are left out: %s. See %s.", ", ".join(earlier), out / "logs")
            if options.level == "group":
                return SOME_FAILED
    if failed:
        log.warning("%d of %d failed: %s. See %s.", len(failed), len(outcomes), ", ".join(failed), out / "logs")
    return SOME_FAILED if failed else 0


def _select(options: Namespace, root: Path) -> "tuple[list[Session], Filter]":
    """The sessions to fit, and the filter on their scans."""
    from sbi_dmri.io import bids

    sessions = bids.sessions(root, options.participant_label, options.session_label)
    if not sessions:
        raise InputError(f"{root} has no sub-*/dwi or sub-*/ses-*/dwi. Give the top folder of a BIDS dataset.")
    selection = bids.read_filter(options.bids_filter_file) if options.bids_filter_file else bids.Filter()
    if selection == bids.Filter() or options.level == "group":
        return sessions, selection
    selected = [session for session in sessions if bids.is_selected(root, session, selection)]
    if not selected:
        raise InputError(f"{options.bids_filter_file} matches none of the scans in {root}. Check its labels.")
    if unmatched := [session.name for session in sessions if session not in selected]:
        log.info("These have no scan that the filter matches, and are not fitted: %s.", ", ".join(unmatched))
    return selected, selection


def _recover_level(options: Namespace, root: Path) -> None:
    """A list of labels swallows a level that follows it. The word is a label only if the dataset has such a folder."""
    if not options.level and options.maps and options.maps[-1] in _LEVELS:
        options.level = options.maps.pop()
    for name, folders in (("participant", "sub-"), ("session", "sub-*/ses-")):
        labels = getattr(options, f"{name}_label")
        if options.level or not labels or labels[-1] not in _LEVELS:
            continue
        if any(root.glob(folders + labels[-1])):
            log.info("%r is taken for a label, which the dataset has. Put a level right after OUT_DIR.", labels[-1])
        elif len(labels) == 1:  # as after an empty variable in a script, which must not select everybody
            raise InputError(f"--{name}-label is followed by the level {labels[0]} alone. Give it a label.")
        else:
            options.level = labels.pop()
