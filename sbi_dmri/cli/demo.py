"""Simulate a small brain-like phantom, fit it, and show the maps beside the truth."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sbi_dmri.cli.options import add_compute, add_output


def add_options(parser: ArgumentParser) -> None:
    add_output(parser, default=Path("demo"))
    add_compute(parser)


def run(options: Namespace) -> None:
    from sbi_dmri._runtime.devices import use_threads
    from sbi_dmri.workflows.demo import demo

    use_threads(options.threads)
    demo(options.out, options.overwrite, options.train_steps, options.seed, options.device)
