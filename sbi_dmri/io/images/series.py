"""The volumes of one or several images, streamed, so that only the masked voxels are ever held."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread

import numpy as np

from sbi_dmri.io.images.volumes import Image
from sbi_dmri.scan.series import Run

_BLOCK_VOLUMES = 16  # of float32, they fill one cache line of each voxel's row
_BLOCK_VOXELS = 16384  # judgement: so many rows of a block stay in the cache while they are transposed


class ImageSeries:
    """A `Series` of files. `used` marks the volumes of the joined `images` that count."""

    def __init__(self, images: Sequence[Image], used: np.ndarray, to_steps: np.ndarray | None = None) -> None:
        self._images = images
        self._used = used
        self.to_steps = to_steps
        source = np.repeat(np.arange(len(images)), [image.n_volumes for image in images])[used]
        self.runs = [Run(str(image.path), np.flatnonzero(source == index)) for index, image in enumerate(images)]
        self.shape = (*images[0].grid.shape, int(used.sum()))
        self._ahead: tuple[np.ndarray, Future[np.ndarray]] | None = None

    def volumes(self, wanted: np.ndarray) -> Iterator[np.ndarray]:
        return (values.reshape(self.shape[:3], order="F") for values in self._values(wanted, None))

    def whole(self) -> np.ndarray:
        signal = np.empty(self.shape, np.float32, order="F")
        for index, volume in enumerate(self.volumes(np.ones(self.shape[3], bool))):
            signal[..., index] = volume
        return signal

    def read_ahead(self, mask: np.ndarray) -> None:
        """Start on `gather`, while the caller does other things."""
        future: Future[np.ndarray] = Future()

        def read() -> None:
            try:
                future.set_result(self._gather(mask))
            except BaseException as error:
                future.set_exception(error)

        self._ahead = mask, future
        Thread(target=read, daemon=True).start()

    def gather(self, mask: np.ndarray) -> np.ndarray:
        if self._ahead is None or not np.array_equal(self._ahead[0], mask):
            return self._gather(mask)
        _, future = self._ahead
        self._ahead = None
        return future.result()

    def _gather(self, mask: np.ndarray) -> np.ndarray:
        # Voxels are picked in the file's order, and put into C order a block of volumes at a time.
        places = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")
        rows = np.argsort(places)
        count = self.shape[3]
        signal = np.empty((len(rows), count), np.float32)
        blocks = np.empty((2, _BLOCK_VOLUMES, len(rows)), np.float32)

        def store(block: np.ndarray, first: int) -> None:
            for start in range(0, len(rows), _BLOCK_VOXELS):
                part = slice(start, start + _BLOCK_VOXELS)
                signal[rows[part], first : first + len(block)] = block[:, part].T

        # One block is stored while the next is inflated.
        with ThreadPoolExecutor(1) as pool:
            stored = pool.submit(lambda: None)
            for index, values in enumerate(self._values(np.ones(count, bool), places[rows])):
                number, place = divmod(index, _BLOCK_VOLUMES)
                blocks[number % 2, place] = values
                if place == _BLOCK_VOLUMES - 1 or index == count - 1:
                    stored.result()
                    stored = pool.submit(store, blocks[number % 2, : place + 1], index - place)
            stored.result()
        return signal

    def _values(self, wanted: np.ndarray, places: np.ndarray | None) -> Iterator[np.ndarray]:
        every = self._used.copy()
        every[self._used] = wanted
        parts = np.split(every, np.cumsum([image.n_volumes for image in self._images])[:-1])
        for image, part in zip(self._images, parts, strict=True):
            if part.any():
                yield from image.values(part, places)
