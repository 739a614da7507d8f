"""Classes of tissue, found in a scan's own voxels."""

import warnings

import numpy as np

from sbi_dmri.regions.observation import Observer

MOST_CLASSES, SMALLEST_CLASS = 5, 30
_FITTED, _ASSIGNED, _COMPONENTS = 3000, 20_000, 3


def tissue_classes(observer: Observer, rows: np.ndarray, seed: int) -> list[np.ndarray]:
    """Some of `rows` for each class, largest first: a Gaussian mixture of the amplitudes, whose size BIC chooses.

    A voxel joins a class at random, by its probability. The likeliest class would sort voxels by their noise too,
    and so bias each class's mean.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    if len(rows) < SMALLEST_CLASS:
        return []
    rng = np.random.default_rng(seed)
    rows = rng.permutation(rows)[:_ASSIGNED]
    amplitudes = observer.statistics(rows).double().numpy()
    amplitudes -= amplitudes.mean(0)
    scores = amplitudes @ np.linalg.svd(amplitudes[:_FITTED], full_matrices=False)[2][:_COMPONENTS].T
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # any mixture serves
        mixtures = [
            GaussianMixture(size, max_iter=30, reg_covar=1e-5, random_state=seed % 2**32).fit(scores[:_FITTED])
            for size in range(1, min(MOST_CLASSES, len(rows) // SMALLEST_CLASS) + 1)
        ]
    probabilities = min(mixtures, key=lambda mixture: mixture.bic(scores[:_FITTED])).predict_proba(scores)
    drawn = (probabilities.cumsum(1)[:, :-1] < rng.random((len(rows), 1))).sum(1)
    classes = sorted((rows[drawn == index] for index in np.unique(drawn)), key=len, reverse=True)
    return [members for members in classes if len(members) >= SMALLEST_CLASS] or [rows]
