"""The default joint flow and optimiser against the alternatives, for equal steps. Run it on an idle machine."""

import time

import torch

import sbi_dmri
from benchmarks.common import run_parts
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.posteriors.runs import blank
from sbi_dmri.simulators.models.standard import Standard
from sbi_dmri.training import loop
from sbi_dmri.training.config import TrainerConfig
from sbi_dmri.training.simulation import measure
from support.fitting import fit

STEPS = 1000
CASES = {
    "mixture, soap": (FlowConfig(), "soap"),
    "mixture, adam": (FlowConfig(), "adam"),
    "spline, soap": (FlowConfig("spline", hidden=64), "soap"),
}


def compare():
    """Losses are in nats, on fresh simulations; times are relative to the first case."""
    model, figures = Standard(sbi_dmri.Protocol.named("hcp_1200")), {}
    signal = sbi_dmri.simulate(model.protocol, "standard", 200, snr=50).signal
    for label, (flow, optimizer) in CASES.items():
        config = TrainerConfig(steps=STEPS, optimizer=optimizer)
        posterior = loop.train(blank(model, sbi_dmri.Noise(), "invariants", flow), config)
        tissue, features = measure(model, posterior.features, 50_000, torch.Generator().manual_seed(7))
        with torch.no_grad():
            losses = posterior.loss(tissue, features)[1]
        result, started = fit(signal, model.protocol, posterior=posterior), time.perf_counter()
        result.samples(1000)
        times = {"training": posterior.training["seconds"], "sampling": time.perf_counter() - started}
        figures[label] = dict(zip(("marginal_loss", "joint_loss"), losses.tolist(), strict=True)) | times
    first = dict(next(iter(figures.values())))
    return {label: row | {key: row[key] / first[key] for key in times} for label, row in figures.items()}


if __name__ == "__main__":
    run_parts({"flows": compare})
