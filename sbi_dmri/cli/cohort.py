"""Fit every subject of a BIDS dataset, and write BIDS derivatives."""

import logging
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from sbi_dmri.cli import options as shared
from sbi_dmri.errors import InputError

log = logging.getLogger("sbi_dmri")

SOME_FAILED = 1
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
    shared.add_seed(parser)
    shared.add_fitting(parser)


def run(options: Namespace) -> int:
    from sbi_dmri._runtime.devices import use_threads
    from sbi_dmri.cohort import group
    from sbi_dmri.cohort.cluster import run_sessions
    from sbi_dmri.cohort.session import FAILED, Cohort, finished
    from sbi_dmri.io.bids import dataset as bids
    from sbi_dmri.io.bids.filters import Filter, read_filter
    from sbi_dmri.workflows.cohort import check_options, fit_acquisition

    root, out = options.bids_dir.absolute(), options.out.absolute()
    _recover_level(options, root)
    if not (sessions := bids.sessions(root, options.participant_label, options.session_label)):
        raise InputError(f"{root} has no sub-*/dwi or sub-*/ses-*/dwi. Give the top folder of a BIDS dataset.")
    selection = read_filter(options.bids_filter_file) if options.bids_filter_file else Filter()
    if selection != Filter() and options.level != "group":
        selected = [session for session in sessions if bids.is_selected(root, session, selection)]
        if not selected:
            raise InputError(f"{options.bids_filter_file} matches none of the scans in {root}. Check its labels.")
        if unmatched := [session.name for session in sessions if session not in selected]:
            log.info("These have no scan that the filter matches, and are not fitted: %s.", ", ".join(unmatched))
        sessions = selected
    if options.workers is not None and (options.workers < 1 or options.scheduler):
        raise InputError("--workers counts local processes. Give 1 or more, and no --scheduler.")
    scans, settings = _absolute(shared.scan_files(options, [])), _absolute(shared.fit_options(options))
    if settings.model and ".py:" in settings.model:
        settings = replace(settings, model=str(Path(settings.model).absolute()))
    scans = replace(scans, tables=[_absolute(scans.tables[0])])
    cohort = Cohort(root, out, scans, settings, fit_acquisition, options.overwrite, selection)
    outcomes = []
    if options.level != "group":
        use_threads(options.threads)
        group.prepare(cohort, check_options(settings))
        outcomes = run_sessions(cohort, sessions, options.scheduler, options.workers, options.threads)
    elif not any(finished(out / session.folder) for session in bids.sessions(out)):
        raise InputError(f"{out} holds no results. Run the level `participant` first.")
    failed = sorted(outcome.session.name for outcome in outcomes if outcome.state == FAILED)
    if options.level != "participant":
        left_out = group.summarise(cohort, outcomes)
        log.info("Wrote %s and %s.", out / "regions.tsv", out / "group.html")
        if earlier := [name for name in left_out if name not in failed]:
            log.warning("These failed earlier, and are left out: %s. See %s.", ", ".join(earlier), out / "logs")
            if options.level == "group":
                return SOME_FAILED
    if failed:
        log.warning("%d of %d failed: %s. See %s.", len(failed), len(outcomes), ", ".join(failed), out / "logs")
    return SOME_FAILED if failed else 0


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


def _absolute(settings: Any) -> Any:
    """Workers have a working folder of their own."""
    from sbi_dmri.io.gradients.deviations import NO_FIELD

    files = ["sigma", "bval", "grad", "bshape", "small_delta", "big_delta", "te"]
    files += [] if getattr(settings, "is_averaged", False) else ["bvec"]
    changes = {
        name: type(value)(Path(value).absolute())
        for name, value in vars(settings).items()
        if (isinstance(value, Path) or (name in files and value and not _is_number(value)))
        and (name, str(value)) != ("grad_dev", NO_FIELD)
    }
    for path in map(str, changes.values()):
        if "{subject}" not in path and "{session}" not in path and not Path(path).exists():
            raise InputError(f"{path}: there is no such file. Check the path.")
    return replace(settings, **changes)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
