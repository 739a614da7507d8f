"""What the benchmarks share: the data, a cache of posteriors, and how figures are scored and kept."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np

from support.data import ROOT

WORK = ROOT / "benchmarks" / "work"
FIGURES = ROOT / "docs" / "figures"
OWN_STEPS = 5000  # the default training; asking for it passes over the shipped posteriors


def timed(function):
    started = time.perf_counter()
    value = function()
    return value, time.perf_counter() - started


def best_of(runs, function):
    return min(timed(function)[1] for _ in range(runs))


def save_figure(figure, name):
    FIGURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=90)


def run_parts(parts):
    """Run the parts named on the command line, or all; print their figures and keep them in `WORK`."""
    unknown = set(sys.argv[1:]) - set(parts)
    if unknown:
        sys.exit(f"There is no part {', '.join(unknown)}. Choose from {', '.join(parts)}.")
    WORK.mkdir(exist_ok=True)
    module = Path(sys.argv[0]).resolve().relative_to(WORK.parent).parts[0].removesuffix(".py")
    os.environ.setdefault("SBI_DMRI_CACHE", str(WORK / "cache"))
    for name in sys.argv[1:] or parts:
        figures = _rounded(parts[name]())
        (WORK / f"{module}_{name}.json").write_text(json.dumps(figures, indent=1))
        print(f"== {name}", *_lines(figures), sep="\n", flush=True)


def _rounded(value):
    if isinstance(value, dict):
        return {str(key): _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float | np.number) else value


def _lines(figures, path=""):
    if isinstance(figures, dict) and any(isinstance(value, dict) for value in figures.values()):
        return [line for key, value in figures.items() for line in _lines(value, f"{path}{key}: ")]
    return [path + json.dumps(figures, ensure_ascii=False)]
