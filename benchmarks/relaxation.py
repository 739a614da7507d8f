"""`standard_t2`, on signals that are summed over sampled fibres by another program than its own, and on real voxels."""

from functools import partial

import numpy as np

from benchmarks import isbi
from benchmarks.common import run_parts, timed
from sbi_dmri import Protocol
from sbi_dmri.workflows.compare import compare
from support.fitting import fit, scores
from support.relaxation import SEED, SNR, WHITE, measured


def coverage(ideal):
    """Each parameter's scores, and the seconds that the first fit took, with its training unless that was cached."""
    protocol = Protocol.named("multi_te")
    signal, truth = measured(protocol, 4000, SEED)
    result, seconds = timed(partial(fit, signal, protocol, "standard_t2", sigma=1 / SNR, ideal_tissue=ideal))
    rows = {name: list(row.values()) for name, row in scores(result, truth).items()}
    return rows | {"seconds": seconds, "flagged": 100 * result.record["misfit"]["share"], "warnings": result.warnings}


def bias():
    """The f of one white matter, whose true f is 0.45: the plain mean, and the region's mean and interval."""
    protocol, figures = Protocol.named("multi_te"), {}
    signal, _ = measured(protocol, 1000, SEED, WHITE)

    def f(volumes, model):
        result = fit(signal[:, volumes], protocol.take(volumes), model, sigma=1 / SNR, labels=np.ones(len(signal)))
        return [result.regions()[0][key] for key in ("mean", "region_mean", "region_q05", "region_q95")]

    for echo in protocol.echoes:
        te = protocol.te[echo[0]]
        axons, outside = 0.45 * np.exp(-te / WHITE["T2_a"]), 0.55 * np.exp(-te / WHITE["T2_e"])
        figures[f"standard at {te:g} ms, where T2 makes it {axons / (axons + outside):.3f}"] = f(echo, "standard")
    return figures | {"standard_t2": f(np.arange(len(protocol)), "standard_t2")}


def genu():
    """The challenge's shells up to b = 10,000 s/mm², every fourth volume: estimates, and the errors of `compare`."""
    signal, protocol, _ = isbi.load(thinning=4)
    kept = protocol.bvals <= 10_500
    signal, protocol = signal[isbi.REGIONS["genu"]][:, kept], protocol.take(kept)
    result, seconds = timed(partial(fit, signal, protocol, "standard_t2"))
    figures = {name: [result.map(name, x).mean() for x in ("mean", "q05", "q95")] for name in result.parameters}
    figures |= {
        "seconds": seconds,
        "volumes": len(protocol),
        "misfit": result.misfit_score,
        "warnings": result.warnings,
    }
    comparison = compare(signal, protocol, ["standard", "standard_t2"], steps=2500, progress=False)
    return figures | {
        ".632 error × 1000, by voxel": dict(zip(comparison.models, 1e3 * comparison.errors[:, 0], strict=True))
    }


if __name__ == "__main__":
    run_parts(
        {"coverage": partial(coverage, False), "coverage_ideal": partial(coverage, True), "bias": bias, "genu": genu}
    )
