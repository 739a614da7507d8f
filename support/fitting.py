"""Noise, a quiet fit, and its scores against the truth."""

import numpy as np

import sbi_dmri


def fit(signal, protocol, model=None, **options):
    return sbi_dmri.fit(signal, protocol, model, progress=False, **options)


def ideal_fit(signal, protocol, model=None, **options):
    """With the model exactly as published, for reproductions and for tests of the method itself."""
    return fit(signal, protocol, model, ideal_tissue=True, **options)


def rician(signal, sigma, seed):
    real, imaginary = np.random.default_rng(seed).normal(0, sigma, (2, *signal.shape))
    return np.hypot(signal + real, imaginary).astype(np.float32)


def scores(result, truth):
    """Each parameter's RMSE, and the percentage of voxels whose 50% and 90% intervals hold the truth."""
    fitted = result.status == 1

    def held(name, low, high):
        return 100 * np.mean(((result.map(name, low) <= truth[name]) & (truth[name] <= result.map(name, high)))[fitted])

    return {
        name: {
            "rmse": np.sqrt(np.mean((result[name] - truth[name])[fitted] ** 2)),
            "coverage_50": held(name, "q25", "q75"),
            "coverage_90": held(name, "q05", "q95"),
        }
        for name in result.parameters
    }
