"""Maps as small whole numbers, compressed, so that a whole brain fits in a page."""

import base64
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbi_dmri.plots.maps import colour_limits
from sbi_dmri.report.readings import BARELY_INFORMED
from sbi_dmri.simulators.prior import Parameter

# The bits of a parameter's flags, as in viewer_maps.js.
DEGENERATE = 1
MOSTLY_PRIOR = 2

_MOST_STEPS = 30_000  # across a map's whole range, so that a difference of two values fits 16 bits
_MOST_ROUNDING = 2.5  # how many times smaller `round_step` can make a step: from just below 5 to 2
_SAMPLE = 20_000  # voxels, which set a map's colour scale and steps; judgement


@dataclass(frozen=True)
class Fineness:
    """The least number of steps across a map's colour scale, and across its typical interval."""

    mean: int
    interval: int


def layer(counts: np.ndarray) -> dict[str, Any]:
    """Whole numbers or NaN, [voxels]. Each is stored as its excess over `offset`, and 0 stands for NaN."""
    low, high = (float(np.nan_to_num(end)) for end in _extent(counts))
    codes = np.fmax(counts - np.float32(low - 1), 0).astype("u1" if high - low < 255 else "<u2")
    # Noise has no repeats to search for, so runs and Huffman codes alone are both quicker and smaller.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    data = base64.b64encode(packer.compress(codes.tobytes()) + packer.flush()).decode()
    return {"offset": low - 1, "bytes": codes.itemsize, "data": data}


def _extent(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest that are not NaN; or NaN, without the warning of `np.nanmin`."""
    return np.fmin.reduce(values, None, initial=np.nan), np.fmax.reduce(values, None, initial=np.nan)


def round_step(most: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most `most`."""
    power = math.floor(math.log10(most))
    digit = max((x for x in (2, 5) if x * 10.0**power <= most), default=1)
    return float(f"{digit}e{power}")  # by way of text, so that it prints as a round number


class ParameterLayers:
    """One parameter's maps, from its `statistics` [fitted voxels].

    The mean m is rounded to the nearest step, m′ = s·round(m/s). The interval is rounded outwards, to
    m′ − t·⌈(m′ − q05)/t⌉ and m′ + t·⌈(q95 − m′)/t⌉, so it is never shown narrower than it is. A parameter with a
    logarithmic prior is rounded on that scale.
    """

    def __init__(self, parameter: Parameter, statistics: Mapping[str, np.ndarray]) -> None:
        self._parameter = parameter
        self._statistics = statistics
        self._is_log = parameter.scale == "log"
        some = slice(None, None, len(statistics["mean"]) // _SAMPLE + 1)
        mean, q05, q95 = (statistics[name][some] for name in ("mean", "q05", "q95"))
        self._limits = colour_limits(mean)
        self._widest = colour_limits(q95 - q05)[1]
        widths = self._scaled(q95) - self._scaled(q05)
        self._width = float(np.median(widths[widths > 0])) if (widths > 0).any() else 0.0
        self._span = float(np.ptp(colour_limits(self._scaled(mean))))
        ends = [_extent(statistics[name]) for name in ("mean", "q05", "q95")]
        self._extremes = np.nan_to_num(np.array([np.min(ends), np.max(ends)], float), nan=1)

    def packed(self, rows: np.ndarray | slice, fineness: Fineness) -> dict[str, Any]:
        extremes = self._scaled(self._extremes)
        least = _MOST_ROUNDING * max(np.ptp(extremes), np.abs(extremes).max(), 1e-6) / _MOST_STEPS
        step = round_step(max(self._span / fineness.mean, least))
        interval_step = round_step(max(self._width / fineness.interval, least))
        mean, q05, q95 = (self._scaled(self._statistics[name][rows]) for name in ("mean", "q05", "q95"))
        counts = np.rint(mean / step)
        flags = np.float32(DEGENERATE) * (self._statistics["degenerate"][rows] == 1)
        flags += np.float32(MOSTLY_PRIOR) * (self._statistics["information"][rows] < BARELY_INFORMED)
        return {
            "name": self._parameter.name,
            "unit": self._parameter.unit,
            "log": self._is_log,
            "step": step,
            "intervalStep": interval_step,
            "limits": self._limits,
            "widest": self._widest,
            "extremes": self._extremes.tolist(),
            "layers": {
                "value": layer(counts),
                "below": layer(np.ceil((counts * step - q05) / interval_step)),
                "above": layer(np.ceil((q95 - counts * step) / interval_step)),
                "flags": layer(flags),
            },
        }

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values) if self._is_log else values


def plain_map(name: str, values: np.ndarray, step: float, limits: tuple[float, float]) -> dict[str, Any]:
    """One with no interval. `values` are whole numbers of steps."""
    return {"name": name, "unit": "", "log": False, "step": step, "limits": limits, "layers": {"value": layer(values)}}


def size(maps: list[dict[str, Any]]) -> int:
    """In bytes of the page."""
    return sum(len(each["data"]) for packed in maps for each in packed["layers"].values())
