"""Coverage after real MP-PCA, on a phantom whose tissue varies smoothly over the whole prior."""

import numpy as np
from dipy.denoise.localpca import mppca

from benchmarks.common import run_parts
from sbi_dmri.io.gradients import Tables, read_protocol
from sbi_dmri.scan.noise.residuals import estimate_sigma
from support.data import DATA
from support.fitting import fit, scores
from support.phantoms import smooth_phantom


def after_mppca(snr, smoothness):
    """`standard` on ABCD's protocol. The first row is the raw scan; the last trusts the scatter that is left."""
    protocol, mask = read_protocol(Tables(bval=DATA / "gradient_tables/qsiprep/ABCD.bval")), np.ones((30, 30, 12), bool)
    raw, truth = smooth_phantom(protocol, "standard", mask.shape, smoothness, snr, seed=snr)
    clean = mppca(raw)
    left = np.median(estimate_sigma(clean[mask], protocol, mask).sigma)
    runs = {
        "raw": (raw, {}),
        "--denoise": (raw, {"denoise": True}),
        "denoised, with the original sigma": (clean, {"sigma": 1 / snr, "denoised": True}),
        "denoised, and not said to be": (clean, {}),
        "denoised, with the sigma of its residuals": (clean, {"sigma": left}),
    }
    figures = {}
    for name, (signal, options) in runs.items():
        result = fit(signal, protocol, "standard", mask=mask, **options)
        found = scores(result, truth)
        covered = [row["coverage_90"] for row in found.values()]
        figures[name] = {
            "coverage_90": [min(covered), max(covered)],
            "rmse_f": found["f"]["rmse"],
            "sigma_ratio": np.median(result.sigma) * snr,
        }
    return figures


if __name__ == "__main__":
    run_parts({"mppca_rough": lambda: after_mppca(30, 1), "mppca_smooth": lambda: after_mppca(15, 3)})
