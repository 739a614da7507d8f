"""Calibration and identifiability at a glance."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

_COLUMNS = 4
_MOST_DOTS = 1500  # in a panel
_AGREEMENT = 1.96  # standard deviations: the limits that hold 95% of normal errors


def diagnosis_figure(
    parameters: dict[str, dict[str, Any]],
    joint: dict[str, Any] | None,
    errors: dict[str, tuple[np.ndarray, np.ndarray]],
    levels: np.ndarray,
) -> Figure:
    rows = 1 + math.ceil(len(errors) / _COLUMNS)
    figure = Figure(figsize=(13, 3 * rows), layout="constrained")
    coverage, sbc, tarp, bits, *rest = figure.subplots(rows, _COLUMNS).ravel()
    colours = {name: f"C{i}" for i, name in enumerate(parameters)}
    for name, row in parameters.items():
        coverage.plot(levels, row["coverage"], color=colours[name])
        bits.plot(list(row["bits"]), list(row["bits"].values()), ".-", color=colours[name])
    coverage.set(title="Coverage of the maps", xlabel="level of the interval", ylabel="share that holds the truth")
    bits.set(title="Information gained", xlabel="SNR", ylabel="bits", xscale="log", ylim=(0, None))
    for panel in (coverage, sbc, tarp) if joint else (coverage,):
        panel.plot([0, 1], [0, 1], "k--", linewidth=0.8)
    if joint:
        for name, below in joint["sbc"].items():
            sbc.plot(levels, below, color=colours[name])
        tarp.plot(joint["tarp"]["level"], joint["tarp"]["coverage"], color="0.3")
        sbc.set(title="SBC of the joint draws", xlabel="rank of the truth", ylabel="share below")
        tarp.set(title="TARP", xlabel="level", ylabel="expected coverage")
    else:
        sbc.set_axis_off()
        tarp.set_axis_off()
    for panel in rest[len(errors) :]:
        panel.set_axis_off()
    for panel, (name, (truth, error)) in zip(rest, errors.items(), strict=False):  # Bland–Altman
        panel.plot(truth[:_MOST_DOTS], error[:_MOST_DOTS], ".", markersize=2, color=colours[name])
        for height, style in ((0, "-"), (-_AGREEMENT, ":"), (_AGREEMENT, ":")):
            panel.axhline(error.mean() + height * error.std(), color="k", linestyle=style, linewidth=0.8)
        panel.set(title=f"{name}: {parameters[name]['verdict']}", xlabel="truth", ylabel="posterior mean − truth")
    return figure
