"""Devices, threads, progress bars and warnings."""

import ctypes
import logging
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from rich.console import Console
from rich.progress import Progress as Bar
from rich.progress import TextColumn, TimeElapsedColumn

from sbi_dmri.errors import InputError
from sbi_dmri.training.loop import Progress

log = logging.getLogger("sbi_dmri")


@cache
def _keep_freed_memory() -> None:
    """glibc hands each chunk's arrays back to the system, and taking them again costs up to a quarter of the time."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, megabytes in ((trim_threshold, 256), (top_pad, 64), (mmap_threshold, 32)):
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


def torch_device(name: str) -> torch.device:
    _keep_freed_memory()
    try:
        device = torch.device(name)
        torch.rand(1, generator=torch.Generator(device), device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"The device {name!r} cannot be used ({cause}). Choose --device cpu.") from error
    return device


def use_threads(threads: int | None) -> None:
    if threads is not None:
        if not 1 <= threads <= 4096:
            raise InputError(f"--threads is {threads}. Give 1 or more.")
        torch.set_num_threads(threads)


@contextmanager
def progress_bar(steps: int, show: bool) -> Iterator[Progress | None]:
    """A bar on a terminal or in a notebook; in a log file, a line at every tenth of the way."""
    console = Console(stderr=True)
    if not show:
        yield None
    elif console.is_terminal or console.is_jupyter:
        columns = (*Bar.get_default_columns(), TimeElapsedColumn(), TextColumn("{task.fields[loss]}"))
        with Bar(*columns, console=console, refresh_per_second=2) as bar:
            task = bar.add_task("Training", total=steps, loss="")
            yield lambda step, loss: bar.update(task, completed=step, loss=f"loss {loss:.2f}")
    else:
        told = {0}

        def tell(step: int, loss: float) -> None:
            if (tenth := 10 * step // steps) not in told:
                told.add(tenth)
                log.info("Training: %d%% (step %d of %d), loss %.2f", 10 * tenth, step, steps, loss)

        yield tell


class Warnings:
    """Each is told at once, since training may follow, and kept for the record."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, warning: str) -> None:
        log.warning(warning)
        self.found.append(warning)

    def extend(self, warnings: list[str]) -> None:
        for warning in warnings:
            self.add(warning)
