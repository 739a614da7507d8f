"""A long protocol's signal, smoothed and read at a few of its volumes, so that fits to it cost less."""

import numpy as np

from sbi_dmri.acquisition.gaussian_process import regression_weights, signal_covariance, zeppelin_moments

# The prior. All of it is judgement, and stored posteriors depend on it.
_ORDER = 14
_ODF_POWER = np.ones(_ORDER // 2 + 1)  # that of parallel fibres
_NOISE = 0.01  # of S₀; lower than most scans', so that little of the signal is smoothed away
_FASCICLES = [(axial, radial) for axial in (1, 1.7, 2.4) for radial in (0.03, 0.25, 0.7)]  # µm²/ms
_WATERS = [(0, 0), (1, 1), (3, 3)]  # µm²/ms
_LIKENESS_DECAY = 4  # per squared distance between two volumes, in ln b, shape and the sine of their angle


def thinned(b: np.ndarray, shape: np.ndarray, axes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """`most` of the volumes, and the matrix [volumes, most] that estimates the signal there from all of them.

    The estimate is by Gaussian-process regression, for fascicles that point anywhere. Neither it nor the choice of
    volumes changes when the table is rotated. b is in ms/µm².
    """
    axial, radial = np.array(_FASCICLES + _WATERS).T
    covariance = signal_covariance(zeppelin_moments(b, shape, axial, radial, _ORDER), axes, _ODF_POWER)
    chosen = _representatives(b, shape, axes, most)
    return chosen, regression_weights(covariance, _NOISE, covariance[:, chosen])


def _representatives(b: np.ndarray, shape: np.ndarray, axes: np.ndarray, most: int) -> np.ndarray:
    """Volumes spread as all are, by kernel herding: each is most like all, and least like those taken before."""
    in_encoding = np.subtract.outer(np.log(b), np.log(b)) ** 2 + np.subtract.outer(shape, shape) ** 2
    in_direction = np.abs(np.outer(shape, shape)) * (1 - (axes @ axes.T) ** 2)
    likeness = np.exp(-_LIKENESS_DECAY * (in_encoding + in_direction))
    like_all = likeness.mean(1)
    like_chosen = np.zeros(len(b))
    chosen = []
    for count in range(1, most + 1):
        index = int(np.argmax((like_all - like_chosen / count).round(9)))  # rounded, so ties fall alike in any frame
        chosen.append(index)
        like_chosen += likeness[index]
        like_all[index] = -np.inf
    return np.sort(chosen)
