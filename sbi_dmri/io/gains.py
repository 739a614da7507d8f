"""Bringing runs to one scale, by their own b = 0 volumes."""

from collections.abc import Sequence

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.io.volumes import Image

CONTRAST_LIMIT = 0.08  # how much the ratio of two runs may differ between dark tissue and bright
_FEWEST_VOXELS = 50


def run_gains(images: Sequence[Image], protocol: Protocol, used: np.ndarray) -> tuple[list[float], list[str]]:
    """What each image is to be divided by, and notes on that. `protocol` is that of the `used` volumes.

    A gain scales the noise too, so one factor a run leaves one σ, and S₀ is then measured by all runs together.
    Runs at other echo times are normalised voxel by voxel instead, and keep their scale.
    """
    gains, notes = [1.0] * len(images), []
    run = np.repeat(np.arange(len(images)), [image.n_volumes for image in images])
    for echo in protocol.echoes if len(images) > 1 else ():
        volumes = np.flatnonzero(used)[echo]
        reference = np.isin(np.arange(len(run)), volumes[protocol.is_b0[echo]])
        runs = np.unique(run[reference])
        if len(runs):
            bare = set(run[volumes]) - set(runs)
            notes += [
                f"{images[r].path} has no b = 0, and is taken to be scaled as {images[runs[0]].path}." for r in bare
            ]
        first = _mean(images[runs[0]], reference[run == runs[0]]) if len(runs) > 1 else np.empty(0)
        for r in runs[1:]:
            gains[r] = _ratio(images[r], _mean(images[r], reference[run == r]), images[runs[0]], first)
            if gains[r] != 1:
                notes.append(
                    f"{images[r].path} is divided by {gains[r]:.4g}, to match the b = 0 of {images[runs[0]].path}."
                )
    return gains, notes


def _mean(image: Image, wanted: np.ndarray) -> np.ndarray:
    total = np.zeros(int(np.prod(image.grid.shape)))
    for values in image.values(wanted, None):
        total += np.where(np.isfinite(values), values, 0)
    return total / wanted.sum()


def _ratio(image: Image, own: np.ndarray, other: Image, first: np.ndarray) -> float:
    """1 unless the runs differ by more than their noise could explain. Medians, since slices may be blank."""
    if not (valid := (own > 0) & (first > 0)).any():
        raise InputError(f"{image.path} and {other.path} have no b = 0 signal in common. Leave one of them out.")
    both, logs = np.sqrt(own[valid] * first[valid]), np.log(own[valid] / first[valid])
    both, logs = (x[both >= both.mean() / 2] for x in (both, logs))
    middle = float(np.median(logs))
    error = 1.86 * np.median(np.abs(logs - middle)) / np.sqrt(len(logs))  # of the median of normal values
    if len(logs) >= _FEWEST_VOXELS:
        low, high = np.percentile(both, [40, 90])
        dark, light = (np.median(logs[part]) for part in (both <= low, both >= high))
        if abs(light - dark) > CONTRAST_LIMIT + 15 * error:
            raise InputError(
                f"{image.path}: its b = 0 signal is {np.exp(dark):.2f} times that of {other.path} in dark tissue, and "
                f"{np.exp(light):.2f} times in bright, so their contrasts differ. If their echo times do, give each "
                "with --te; if not, check that they are aligned, and have one TR."
            )
    # A few voxels say little of their own noise.
    return float(np.exp(middle)) if abs(middle) > max(4 * error, 0.05 * (len(logs) < 8), 1e-4) else 1.0


def is_attenuated(image: Image, bvals: np.ndarray) -> bool:
    """Whether the volumes of the highest b are clearly darker than those of the lowest."""
    high, low = (_mean(image, bvals == end).sum() for end in (bvals.max(), bvals.min()))
    return bool(high < 0.9 * low)
