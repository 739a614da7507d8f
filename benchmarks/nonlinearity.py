"""Scans whose gradients deviate, fitted with and without the field.

The signals are sums of tensors along sampled fibres, at each voxel's own b-tensors: not the models' own simulators.
"""

from functools import partial

import numpy as np

from benchmarks.common import run_parts, timed
from sbi_dmri import Protocol
from support.fitting import fit, scores
from support.nonlinearity import SEED, SNR, deviated

PROTOCOLS = {"standard": "hcp_1200", "noddi": "hcp_1200", "sandi": "hcp_mgh"}


def fields(n, rng):
    alike = np.tile(np.eye(3).ravel(), (n, 1))
    return {
        "none": 0 * alike,
        "random": rng.uniform(-0.1, 0.1, (n, 9)),
        "10% more": 0.1 * alike,
        "10% less": -0.1 * alike,
    }


def coverage(name, protocol_name=None, n=2000, seed=SEED):
    """By field: each parameter's coverage with it and without, and its RMSE with it."""
    protocol, figures = Protocol.named(protocol_name or PROTOCOLS[name]), {}
    for kind, field in fields(n, np.random.default_rng(seed)).items():
        signal, truth = deviated(name, protocol, field, seed)
        for tissue, ideal in (("default", False), ("ideal", True)):
            run = partial(fit, signal, protocol, name, sigma=1 / SNR, ideal_tissue=ideal, repair=False)
            result = run(grad_dev=field)
            rows = [list(scores(x, truth).values()) for x in (result, run())]
            figures[f"{kind}, {tissue}"] = {
                "covered": [round(row["coverage_90"]) for row in rows[0]],
                "without": min(row["coverage_90"] for row in rows[1]),
                "rmse": [round(float(row["rmse"]), 3) for row in rows[0]],
                "flagged": 100 * result.record["misfit"]["share"],
            }
    return figures


def cost():
    """Seconds for 800,000 voxels of HCP's protocol, on arrays."""
    protocol, field = Protocol.named("hcp_1200"), fields(1000, np.random.default_rng(SEED))["random"]
    signal = np.tile(deviated("standard", protocol, field, SEED)[0], (800, 1))
    run = partial(fit, signal, protocol, "standard", sigma=1 / SNR)
    fit(signal[:1000], protocol, "standard", sigma=1 / SNR)
    return {"without": timed(run)[1], "with": timed(partial(run, grad_dev=np.tile(field, (800, 1))))[1]}


if __name__ == "__main__":
    parts = {name: partial(coverage, name) for name in PROTOCOLS}
    parts |= {
        "noddi_two": partial(coverage, "noddi", "coelho_sde"),
        "standard_planar": partial(coverage, "standard", "demo"),
    }
    run_parts(parts | {"cost": cost})
