"""How many cores this process may use, and NumPy's work on several of them. Without torch."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_FEWEST_PARTS = 16  # fewer small parts do not repay a pool of threads; judgement
_MOST_THREADS = 4  # more would mostly wait for Python's lock; judgement

requested: int | None = None  # by --threads


def available() -> int:
    """The least of the CPU affinity, a container's quota and SLURM's allocation."""
    from joblib import cpu_count  # here, since `--help` has no need of it

    allocations = (_count_in("SLURM_CPUS_PER_TASK"), _count_in("SLURM_CPUS_ON_NODE"))
    return min(limit for limit in (cpu_count(), *allocations) if limit)


def threads_asked_for() -> int | None:
    """By OMP_NUM_THREADS, as far as they are `available`."""
    count = _count_in("OMP_NUM_THREADS")
    return min(count, available()) if count else None


def _count_in(variable: str) -> int | None:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else None


def side_by_side(work: Callable[[T], R], parts: Sequence[T], are_large: bool = False) -> list[R]:
    """`work` on each part, in order. Each thread takes whole parts, and multiplies its matrices alone.

    A few parts are not worth threads, unless they `are_large`.
    """
    if are_large or len(parts) >= _FEWEST_PARTS:
        threads = min(requested or threads_asked_for() or available(), _MOST_THREADS)
        if threads > 1:
            return in_pool(work, parts, threads)
    return [work(part) for part in parts]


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
