"""torch's work side by side: on chunks of voxels, and on simulating while learning."""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

from sbi_dmri._runtime.cores import in_pool

T = TypeVar("T")


def in_chunks(work: Callable[[slice], T], n: int, size: int, device: torch.device) -> list[T]:
    """`work` on each slice of `size` rows out of `n`, without gradients, and in order.

    Each of torch's threads takes whole chunks, which is much faster than sharing every small operation.
    """
    parts, threads = [slice(start, start + size) for start in range(0, n, size)], torch.get_num_threads()
    work = torch.no_grad()(work)
    if threads == 1 or len(parts) < 2 or device.type != "cpu":
        return [work(part) for part in parts]
    with one_thread():
        return in_pool(work, parts, threads, _work_alone)


@contextmanager
def one_thread() -> Iterator[None]:
    """For long runs of small operations. Sharing each gains little, and on a busy machine takes many times as long."""
    if (threads := torch.get_num_threads()) == 1:
        yield
        return
    try:
        torch.set_num_threads(1)
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def working_ahead(work: Callable[[int], T], first: int, side_by_side: bool) -> Iterator[Callable[[bool], T]]:
    """A function that gives `work(first)`, `work(first + 1)` and so on, and is told whether more will be wanted.

    If `side_by_side`, the next is made on a second thread meanwhile, and neither shares its operations with further
    threads. Those spin while they wait for each other, which on a busy machine takes several times as long.
    """
    numbers = itertools.count(first)
    if torch.get_num_threads() == 1 or not side_by_side:
        yield lambda more: work(next(numbers))
        return
    pool, pending = ThreadPoolExecutor(1, initializer=_work_alone), list[Future[T]]()

    def take(more: bool) -> T:
        while len(pending) < 1 + more:
            pending.append(pool.submit(work, next(numbers)))
        return pending.pop(0).result()

    with one_thread():
        try:
            yield take
        finally:
            pool.shutdown(cancel_futures=True)


def _work_alone() -> None:
    torch.get_num_threads()  # a thread's first call into torch would otherwise undo the next line
    torch.set_num_threads(1)
