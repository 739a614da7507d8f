"""Devices and threads."""

import ctypes
import os
import platform
from functools import cache

import torch

from sbi_dmri._runtime import cores
from sbi_dmri.errors import InputError

# By the numbers that glibc's malloc.h gives its options. The sizes are judgement, and exceed a chunk's arrays.
_MALLOC_MEGABYTES = {
    -1: 256,  # M_TRIM_THRESHOLD
    -2: 64,  # M_TOP_PAD
    -3: 32,  # M_MMAP_THRESHOLD
}
_MOST_THREADS = 4096  # more must be a slip of the hand; judgement


@cache
def _keep_freed_memory() -> None:
    """glibc hands each chunk's arrays back to the system, and taking them again costs up to a quarter of the time."""
    if platform.libc_ver()[0] == "glibc":
        for option, megabytes in _MALLOC_MEGABYTES.items():
            ctypes.CDLL(None).mallopt(option, megabytes << 20)


@cache
def _keep_to_allocation() -> None:
    """torch starts a thread for each core of the machine, however few of them a container or a job may use."""
    if "OMP_NUM_THREADS" not in os.environ and torch.get_num_threads() > cores.available():
        torch.set_num_threads(cores.available())


def torch_device(name: str) -> torch.device:
    _keep_freed_memory()
    _keep_to_allocation()
    try:
        device = torch.device(name)
        torch.rand(1, generator=torch.Generator(device), device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"The device {name!r} cannot be used ({cause}). Choose --device cpu.") from error
    return device


def use_threads(threads: int | None) -> None:
    _keep_to_allocation()
    if threads is not None:
        if not 1 <= threads <= _MOST_THREADS:
            raise InputError(f"--threads is {threads}. Give 1 or more.")
        torch.set_num_threads(threads)
        cores.requested = threads
