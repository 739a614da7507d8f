"""Working on chunks of voxels side by side."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")


def in_chunks(work: Callable[[slice], T], n: int, size: int, device: torch.device) -> list[T]:
    """`work` on each slice of `size` rows out of `n`, without gradients, and in order.

    Each of torch's threads takes whole chunks, which is much faster than sharing every small operation.
    """
    parts, threads = [slice(start, start + size) for start in range(0, n, size)], torch.get_num_threads()
    work = torch.no_grad()(work)
    if threads == 1 or len(parts) < 2 or device.type != "cpu":
        return [work(part) for part in parts]

    def alone(part: slice) -> T:
        torch.get_num_threads()  # a thread's first call into torch would otherwise undo the next line
        torch.set_num_threads(1)
        return work(part)

    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(alone, parts))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
