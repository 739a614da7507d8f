"""How many cores this process may use, and NumPy's work on several of them. Without torch."""

import contextlib
import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
_FEWEST_PARTS, _MOST_THREADS = 16, 4  # more threads would mostly wait for Python's lock

requested: int | None = None  # by --threads


def available(root: Path = Path("/")) -> int:
    """The least of the CPU affinity, the control groups' quotas and SLURM's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    return min(*limits, *_quotas(root), *_count_in("SLURM_CPUS_PER_TASK"), *_count_in("SLURM_CPUS_ON_NODE"), 4096)


def threads_asked_for() -> int | None:
    """By OMP_NUM_THREADS, as far as they are `available`."""
    return next((min(count, available()) for count in _count_in("OMP_NUM_THREADS")), None)


def _count_in(variable: str) -> list[int]:
    value = os.environ.get(variable, "")
    return [int(value)] if value.isdecimal() and int(value) else []


def _quotas(root: Path) -> list[int]:
    """In whole cores, of this process's groups and of those above them, in either version of cgroups."""
    quotas, groups = [], []
    with contextlib.suppress(OSError):
        groups = [line.split(":", 2)[1:] for line in (root / "proc/self/cgroup").read_text().splitlines()]
    for controllers, name in groups:
        files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
        for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
            with contextlib.suppress(OSError, ValueError):  # no such group, or the quota "max"
                folder = root / "sys/fs/cgroup" / controllers / group
                quota, period = map(int, " ".join((folder / file).read_text() for file in files).split())
                quotas += [math.ceil(quota / period)] * (quota > 0)
    return quotas


def side_by_side(work: Callable[[T], R], parts: Sequence[T], are_large: bool = False) -> list[R]:
    """`work` on each part, in order. Each thread takes whole parts, and multiplies its matrices alone.

    A few parts are not worth threads, unless they `are_large`.
    """
    threads = (requested or threads_asked_for() or available()) if are_large or len(parts) >= _FEWEST_PARTS else 1
    if threads == 1:
        return [work(part) for part in parts]
    return in_pool(work, parts, min(threads, _MOST_THREADS))


def in_pool(
    work: Callable[[T], R], parts: Sequence[T], threads: int, initializer: Callable[[], None] | None = None
) -> list[R]:
    """NumPy's own threads are off meanwhile, since they would fight with these for the cores."""
    pool = ThreadPoolExecutor(threads, initializer=initializer)
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            return list(pool.map(work, parts))
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
