"""What can differ between scans without a change in any parameter, and what each does to a region's amplitudes t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# All are judgement.
_SAME_B = 0.05  # relative; shells that are as close need more than b to be named
_LEAST_MEAN = 1e-3  # of S₀, whose logarithm is taken
_MOST_POWERS = 3  # of a polynomial in b
_COLLINEAR = 1e-3  # the relative singular value below which its powers cannot be told apart


@dataclass(frozen=True)
class Artefact:
    """One way in which whole scans can differ.

    Attributes:
        usual: its standard deviation over a term's span, where it is present at all.
        unevenness: how much it varies between regions, as a share of its size.
        inexactness: the relative error of its signature in each amplitude.
        words: for a size {} below 0, and above. One without words only comes with others.
        brings: the names of those that come with it.
        is_local: whether a region may also have it by itself, as where slices drop out of a shell.
    """

    name: str
    usual: float
    unevenness: float
    inexactness: float
    words: tuple[str, ...] = ()
    brings: tuple[str, ...] = ()
    is_local: bool = False

    def described(self, size: float) -> str:
        return self.words[int(size > 0)].format(abs(size))


def _gain(name: str, lower: str, higher: str, is_local: bool = False) -> Artefact:
    return Artefact(name, usual=0.01, unevenness=0.2, inexactness=0, words=(lower, higher), is_local=is_local)


# All figures are judgement. The order is that of `signatures`.
_OTHERS = (
    _gain("reference", "b = 0 volumes that are {:.1%} brighter", "b = 0 volumes that are {:.1%} darker"),
    Artefact(
        "sigma",
        usual=0.2,
        unevenness=0.15,
        inexactness=0.1,
        words=("a noise level that is estimated {:.0%} too low", "a noise level that is estimated {:.0%} too high"),
    ),
    Artefact("scatter", usual=0.3, unevenness=0.15, inexactness=0.1),
    Artefact(
        "blur",
        usual=0.3,
        unevenness=0.15,
        inexactness=0.15,
        words=("less blur, by a variance of {:.2f} voxels²", "more blur, by a variance of {:.2f} voxels²"),
        brings=("sigma", "scatter"),
    ),
    Artefact(
        "spread",
        usual=0.5,
        unevenness=0.4,
        inexactness=0.2,
        words=("{:.0%} less spread between a region's voxels", "{:.0%} more spread between a region's voxels"),
        brings=("kurtosis", "anisotropy", "fanning"),
    ),
    Artefact(
        "immobile",
        usual=0.02,
        unevenness=0.2,
        inexactness=0.1,
        words=("{:.1%} less immobile water", "{:.1%} more immobile water"),
    ),
    Artefact(
        "b",
        usual=0.015,
        unevenness=0.2,
        inexactness=0.1,
        words=("b-values that are {:.1%} weaker than stated", "b-values that are {:.1%} stronger than stated"),
    ),
    Artefact("kurtosis", usual=0.01, unevenness=0.5, inexactness=0.2),
    Artefact(
        "anisotropy",
        usual=0.02,
        unevenness=0.5,
        inexactness=0.1,
        words=("{:.1%} less anisotropy, as motion leaves", "{:.1%} more anisotropy, as from less motion"),
        brings=("fanning",),
    ),
    Artefact("fanning", usual=0.2, unevenness=0.7, inexactness=0.1),
)


def artefacts_of(statistics: np.ndarray) -> list[Artefact]:
    """Each shell's gain, and then the others. `statistics` are those of `RegionFile`."""
    b_values = statistics[statistics[:, 0] == 0, 1]
    gains = []
    for number, b in enumerate(b_values, 1):
        shell = f"a shell at b = {float(f'{b:.3g}'):g}"
        if np.count_nonzero(np.isclose(b_values, b, rtol=_SAME_B)) > 1:
            shell += f" (number {number})"
        gains.append(_gain(shell, shell + " that is {:.1%} darker", shell + " that is {:.1%} brighter", is_local=True))
    return [*gains, *_OTHERS]


def signatures(statistics: np.ndarray, t: np.ndarray, sensitivities: np.ndarray, tissue: float) -> np.ndarray:
    """The change of the amplitudes `t` for a unit of each artefact, [statistics, artefacts].

    A gain multiplies t. The next four have measured `sensitivities`. Immobile water has the mean 1 and no anisotropy,
    and takes the place of some of the region's share of `tissue`. The gradients' calibration, or the temperature,
    scales b. Diffusivities with the relative variance c add c t (ln t)²/2 to a shell's mean. The last two multiply the
    amplitudes of degree 2 and above, and of degree 4.
    """
    degree = statistics[:, 0]
    is_mean = degree == 0
    gains = t[:, None] * _in_shell(statistics)
    immobile = tissue * (is_mean - t)
    kurtosis = is_mean * t * np.log(t.clip(_LEAST_MEAN)) ** 2 / 2
    return np.column_stack(
        [gains, t, *sensitivities, immobile, _by_log_b(statistics, t), kurtosis, t * ~is_mean, t * (degree == 4)]
    )


def _in_shell(statistics: np.ndarray) -> np.ndarray:
    """[statistics, shells]."""
    encodings = np.nan_to_num(statistics[:, 1:])
    return (encodings[:, None] == encodings[statistics[:, 0] == 0]).all(-1)


def _by_log_b(statistics: np.ndarray, t: np.ndarray) -> np.ndarray:
    """b ∂t/∂b, without a model of the tissue. Shells that differ only in b are a series.

    Along one, ln t₀ and t_l/t₀ are nearly linear in u = ln(1 + b), with b in ms/µm², and are 0 at u = 0. So each is
    fitted by a polynomial in u that has no constant.
    """
    degree, b, shape = statistics[:, 0], statistics[:, 1] / 1000, statistics[:, 2]
    timings = np.nan_to_num(statistics[:, 3:6])
    mean_of = _in_shell(statistics).argmax(1)
    means = t[degree == 0][mean_of].clip(_LEAST_MEAN)
    y = np.where(degree == 0, np.log(means), t / means)
    u = np.log1p(b)
    series = np.unique(np.column_stack([degree, shape.round(1), timings.round()]), axis=0, return_inverse=True)[1]
    slopes = np.zeros(len(t))
    for index in np.unique(series):
        rows = series.ravel() == index
        powers = np.arange(1, min(rows.sum(), _MOST_POWERS) + 1)
        coefficients = np.linalg.lstsq(u[rows, None] ** powers, y[rows], rcond=_COLLINEAR)[0]
        slopes[rows] = powers * u[rows, None] ** (powers - 1) @ coefficients * b[rows] / (1 + b[rows])
    return t * slopes[degree == 0][mean_of] + (degree > 0) * means * slopes


def unevenness(signatures: np.ndarray, artefacts: Sequence[Artefact]) -> np.ndarray:
    """The covariance of a region's own part in each artefact of unit size, [artefacts, statistics, statistics].

    For the signature a, the unevenness ρ and the inexactness κ, it is ρ²aaᵀ + κ² diag(a²).
    """
    return np.array(
        [
            artefact.unevenness**2 * np.outer(a, a) + artefact.inexactness**2 * np.diag(a**2)
            for a, artefact in zip(signatures.T, artefacts, strict=True)
        ]
    )
