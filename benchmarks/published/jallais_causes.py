"""Why a MAF on Jallais's closed forms is as wide as it is: its order, its scaling, and the equations themselves."""

import numpy as np
import torch

import sbi_dmri
from benchmarks.published.jallais_recipe import SHOWN, THETA0_TISSUE, TIME, as_tissue, interval, thesis_draws
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.normal import probit
from sbi_dmri.posteriors.runs import blank
from sbi_dmri.simulators.models.sandi import Sandi
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.training.published import fitting, thesis
from sbi_dmri.training.published.thesis import AXES, tissue_at, z_scored

SIZE = 100_000  # closed forms, as in both recipes
EPOCHS = 50  # as in recipe=published


def _untrained(joint):
    model = Sandi(sbi_dmri.Protocol.named("hcp_mgh"))
    return blank(model, Noise(known=False), "rtop_lemonade", FlowConfig(joint, hidden=50))


def _fit(maf, z, features, epochs):
    maf.adapt(features)
    return fitting.fit(maf, z, features, epochs, seed=0)


def _quartiles_over_deviation(features):
    """1.35 for a normal distribution; z-scoring leaves a statistic with much less almost constant."""
    return (features.quantile(0.75, 0) - features.quantile(0.25, 0)).div(features.std(0)).numpy()


def order():
    """`recipe=published` at θ₀, with its own orders of the parameters, and with nothing changed but those."""
    figures = {}
    for label in ("random", "rotated"):
        posterior, rng = _untrained("maf"), torch.Generator().manual_seed(0)
        model, maf, summary = posterior.model, posterior.network.joint, posterior.features.summary
        if label == "rotated":
            maf.rotate_orders()
        tissue = model.draw(SIZE, rng)
        features = summary.closed_form(model, tissue).float()
        _fit(maf, probit(model.to_unit(tissue)[0]), features, EPOCHS)
        observed = summary.closed_form(model, as_tissue(THETA0_TISSUE | {"D_e": 1.0}))
        draws = posterior.sample(observed, torch.rand(1, 10_000, 2, 5, generator=rng))
        names, firsts = np.array([p.name for p in model.coordinates]), []
        for permutation in maf.permutations:
            firsts.append(str(names[0]))
            names = names[permutation.numpy()]
        figures[label] = {"first": firsts} | {key: interval(draws[key]) for key in SHOWN}
    return figures | {"quartiles_over_deviation": _quartiles_over_deviation(features)}


def logarithms():
    """`recipe=thesis` at θ₀, with the logarithms of the statistics in their place."""
    maf, box = _untrained("maf_thesis").network.joint, torch.rand(SIZE, 5, generator=torch.Generator().manual_seed(0))
    features = thesis.statistics(tissue_at(box), TIME).clamp_min(1e-12)
    losses = _fit(maf, z_scored(box), features.log(), 1000)
    draws = thesis_draws(maf, thesis.statistics(as_tissue(THETA0_TISSUE), TIME).log())
    return {"epochs": len(losses), "loss": min(losses)} | {key: interval(draws[key]) for key in SHOWN}


def conditioning():
    """With no network: the Jacobian of the z-scored statistics, and how far other tissues lie from θ₀ in them."""
    prior = thesis.statistics(tissue_at(torch.rand(SIZE, 5, generator=torch.Generator().manual_seed(0))), TIME)
    names, ranges = ("f_n", "f_s", *(p.name for p in AXES)), torch.tensor([1, 1, *(p.high - p.low for p in AXES)])

    def scored(theta):
        return thesis.statistics(dict(zip(names, theta.T, strict=True)), TIME) / prior.std(0)

    figures = {"quartiles_over_deviation": _quartiles_over_deviation(prior)}
    theta0 = torch.tensor([[THETA0_TISSUE[name] for name in names]], dtype=torch.float64)
    for constant in (300.0, 617.0, 1200.0):
        theta = theta0.index_fill(1, torch.tensor(3), constant)
        jacobian = torch.autograd.functional.jacobian(scored, theta).squeeze() * ranges
        _, values, directions = torch.linalg.svd(jacobian)
        figures[f"C_s {constant:g}"] = {"singular_values": values.numpy(), "weakest": directions[-1].numpy()}
    # Along the ridge, f_s(C_s − C_e) stays what it is at θ₀; C_e is the C_s of extra-cellular water.
    outside = 4 * np.pi**2 * TIME
    for f_s in (0.1, 0.35, 0.55):
        theta = theta0.clone()
        theta[0, 1], theta[0, 3] = f_s, outside + theta0[0, 1] * (theta0[0, 3] - outside) / f_s
        distance = (scored(theta) - scored(theta0)).abs().max()
        figures[f"f_s {f_s}"] = {"C_s": float(theta[0, 3]), "largest_z_score": float(distance)}
    return figures
