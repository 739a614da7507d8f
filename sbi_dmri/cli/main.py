"""The `sbi-dmri` command. Each subcommand imports its heavy libraries only once it runs."""

import argparse
import atexit
import gc
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sbi_dmri._version import __version__
from sbi_dmri.cli import cohort, compare, demo, design, diagnose, fit, inspect, segment, simulate, study, track
from sbi_dmri.cli.console import any_encoding, printable
from sbi_dmri.errors import InputError

# Exit statuses.
BAD_INPUT = 2  # as argparse has it
INTERRUPTED = 130  # 128 + SIGINT
PIPE_CLOSED = 141  # 128 + SIGPIPE


@any_encoding()
def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours, and not that of a script that calls this
        _tune_process()
    try:
        with _logging_to_console():
            return _run(list(sys.argv[1:] if arguments is None else arguments))
    except BrokenPipeError:  # as after `| head`; Python flushes once more on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except InputError as error:
        print(f"sbi-dmri: error: {printable(str(error))}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again, and any training resumes.", file=sys.stderr)
        return INTERRUPTED


def _run(arguments: list[str]) -> int:
    if arguments[:1] == ["train"]:  # Hydra parses its arguments
        from sbi_dmri.cli import train

        train.main(arguments[1:])
        return 0
    options = _parser().parse_args(arguments)
    status = options.run(options) or 0
    sys.stdout.flush()  # so that a closed pipe shows now
    return status


@contextmanager
def _logging_to_console() -> Iterator[None]:
    log = logging.getLogger("sbi_dmri")
    handler = _Messages()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _tune_process() -> None:
    # Python searches torch's many objects for garbage as they are imported, and again at exit: a second in all.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Threads that spin while they wait take the cores from those that they wait for, if the machine is busy.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sbi-dmri", description="Calibrated Bayesian maps of brain microstructure from diffusion MRI."
    )
    parser.add_argument("--version", action="version", version=f"sbi-dmri {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (demo, inspect, fit, cohort, study, compare, track, segment, design, simulate, diagnose):
        name = module.__name__.rpartition(".")[2]
        # No abbreviations: a later option would make them ambiguous, and break users' scripts.
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_options(command)
        command.set_defaults(run=module.run)
    commands.add_parser("train", help="Train a posterior, with settings given as KEY=VALUE.")
    return parser


class _Messages(logging.Handler):
    """Progress and warnings go to standard error, which leaves standard output to results."""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if record.levelno >= logging.WARNING:
            text = f"\x1b[1;33mWARNING: {text}\x1b[0m" if sys.stderr.isatty() else f"WARNING: {text}"
        print(text, file=sys.stderr, flush=True)
