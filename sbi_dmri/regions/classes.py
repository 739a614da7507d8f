"""Classes of tissue, found in a scan's own voxels."""

import warnings

import numpy as np

from sbi_dmri.regions.observation import Observer

# All are judgement.
MOST_CLASSES = 5
SMALLEST_CLASS = 30  # voxels
_MOST_FITTED = 3000  # voxels that the mixture is fitted to
_MOST_ASSIGNED = 20_000  # voxels that get a class
_PRINCIPAL_COMPONENTS = 3  # of the amplitudes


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
    rows = rng.permutation(rows)[:_MOST_ASSIGNED]
    amplitudes = observer.statistics(rows).double().numpy()
    amplitudes -= amplitudes.mean(0)
    principal_axes = np.linalg.svd(amplitudes[:_MOST_FITTED], full_matrices=False).Vh[:_PRINCIPAL_COMPONENTS]
    scores = amplitudes @ principal_axes.T
    fitted = scores[:_MOST_FITTED]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # any mixture serves
        mixtures = [
            GaussianMixture(size, max_iter=30, reg_covar=1e-5, random_state=seed % 2**32).fit(fitted)
            for size in range(1, min(MOST_CLASSES, len(rows) // SMALLEST_CLASS) + 1)
        ]
    probabilities = min(mixtures, key=lambda mixture: mixture.bic(fitted)).predict_proba(scores)
    drawn = (probabilities.cumsum(1)[:, :-1] < rng.random((len(rows), 1))).sum(1)
    classes = sorted((rows[drawn == index] for index in np.unique(drawn)), key=len, reverse=True)
    return [members for members in classes if len(members) >= SMALLEST_CLASS] or [rows]
