"""Protocol design: Coelho's optimum and his Table 4.1, and a design confirmed by a network trained afresh."""

import numpy as np
import torch

from benchmarks.common import OWN_STEPS, run_parts, save_figure, timed
from sbi_dmri import Protocol
from sbi_dmri.design.budget import Budget, assemble
from sbi_dmri.design.cumulant_bound import best_tensors
from sbi_dmri.plots.design import design_figure
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.workflows import design
from support.protocols import TABLE_4_1, coelho_protocol

KERNEL = ("f", "D_a", "D_e_par", "D_e_perp")


def question(model, snr, prior=None):
    return design.Question(
        built_in(model)(Protocol.named("multi_delta"), prior), None, snr, None, 0, torch.device("cpu")
    )


def coelho_optimum():
    """Each measurement's own b and shape, before any is rounded to a shell, from three seeds."""
    figures = {}
    for seed in range(3):
        (b, shape, value), seconds = timed(lambda seed=seed: best_tensors(60, 2.0, (-0.5, 1), 8, seed))
        linear, planar, low = shape > 0.95, shape < -0.45, b < 1.6
        figures[seed] = {
            "seconds": seconds,
            "metric": value,
            "linear_percent": 100 * linear.mean(),
            "other_shapes": int((~linear & ~planar).sum()),
            "planar_in_low_shell": int((planar & low).sum()),
            "low_shell": [int(low.sum()), b[low].min(), np.median(b[low]), b[low].max()],
            "high_shell_from": b[~low].min(),
        }
    return figures


def table_4_1():
    """With free water, as `standard` has by default, and without, as he has."""
    figures = {}
    for case, prior in (("free water", None), ("none", {"f_w": 0})):
        asked = question("standard", 100, prior)
        scores = {name: design.score(asked, coelho_protocol(name), None) for name in TABLE_4_1}
        for name, found in scores.items():
            ours, best = ([own["parameters"][key]["rmse"] for key in KERNEL] for own in (found, scores["optimal"]))
            figures[f"{case}: {name}"] = {
                "rmse": ours,
                "over_optimal": np.mean(np.divide(ours, best)),
                "his_over_optimal": np.mean(np.divide(TABLE_4_1[name][1], TABLE_4_1["optimal"][1])),
                "source": found["posterior_source"],
            }
        if prior is None:
            save_figure(design_figure(scores), "design")
    return figures


def confirmed():
    """86 volumes up to b = 5 at SNR 50, against an even split; as root mean squares of RMSE/prior's."""
    asked, budget = question("standard", 50), Budget(86, 5.0, shapes=(1.0, -0.5))
    (designed, _), seconds = timed(lambda: design.optimise(asked, budget, None, None, (), 800))
    even = assemble(np.array([(b, shape) for shape in (1, -0.5) for b in (2, 5)]), np.full(4, 20), 6, spread=True)
    figures = {"seconds": seconds, "shells": [[s.bval, s.bshape, len(s)] for s in designed.shells]}
    for name, protocol in (("designed", designed), ("even", even)):
        for network, steps in (("shipped", None), ("afresh", OWN_STEPS)):
            rows = design.score(asked, protocol, steps)["parameters"].values()
            figures[f"{name}, {network}"] = {
                "error": np.sqrt(np.mean([(r["rmse"] / r["prior_rmse"]) ** 2 for r in rows]))
            }
    return figures


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (coelho_optimum, table_4_1, confirmed)})
