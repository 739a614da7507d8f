"""The loss curve."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def loss_curve(path: Path, curve: list[list[float]]) -> None:
    """`curve` has rows of step, marginal loss and joint loss."""
    step, *losses = np.array(curve).T
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    panel = figure.subplots()
    for loss, label in zip(losses, ("marginal flows, summed", "joint flow"), strict=True):
        if loss.any():
            panel.plot(step, loss, label=label)
    panel.set(xlabel="step", ylabel="−ln density of fresh simulations (nats)")
    panel.legend(frameon=False)
    figure.savefig(path, dpi=120)
