"""Every model's coverage on fresh simulations, through `fit`, with σ estimated as it is for users."""

from functools import partial

import numpy as np

import sbi_dmri
from benchmarks.common import run_parts
from support.fitting import ideal_fit, scores

PROTOCOLS = {
    "standard": "hcp_1200",
    "sandi": "hcp_mgh",
    "sandi_radius": "hcp_mgh",
    "nexi": "multi_delta",
    "sandix": "multi_delta",
    "noddida": "coelho_dde",
    "noddi": "hcp_1200",
    "dti": "coelho_sde",
}
SNRS = (20, 50, 100)
VOXELS, JOINT_VOXELS, DRAWS = 20_000, 500, 4000
LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}


def check(model):
    protocol = sbi_dmri.Protocol.named(PROTOCOLS[model])
    figures = {}
    for snr in SNRS:
        made = sbi_dmri.simulate(protocol, model, VOXELS, snr=snr, seed=1000 + snr)
        # As a square image, so that σ is pooled over neighbours where the protocol has few repeats.
        signal, truth = (
            made.signal.reshape(100, -1, len(protocol)),
            {k: v.reshape(100, -1) for k, v in made.truth.items()},
        )
        result = ideal_fit(signal, protocol, model, mask=np.ones(signal.shape[:2]))
        found = scores(result, truth)
        figures[snr] = found | {"sigma_ratio": np.median(result.sigma) / made.sigma}
        if snr == 50:
            figures["joint"] = agreement(ideal_fit(made.signal[:JOINT_VOXELS], protocol, model, sigma=made.sigma))
    for level in ("coverage_50", "coverage_90"):
        values = [figures[snr][name][level] for snr in SNRS for name in result.parameters]
        figures[level] = [min(values), max(values)]
    return figures


def agreement(result):
    """How far, in points, the share of joint draws below each marginal quantile is from its level."""
    gaps = np.array(
        [
            [np.abs((draws < result.map(name, q)[:, None]).mean(1) - level) for q, level in LEVELS.items()]
            for name, draws in result.samples(DRAWS).items()
        ]
    )
    return {
        "mean_gap_of_worst_parameter": 100 * gaps.mean((1, 2)).max(),
        "99th_percentile": 100 * np.percentile(gaps, 99),
    }


if __name__ == "__main__":
    run_parts({model: partial(check, model) for model in PROTOCOLS})
