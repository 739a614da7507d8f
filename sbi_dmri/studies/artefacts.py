"""What can differ between scans without a change in any parameter, and what each does to a region's amplitudes t."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_SAME_B = 0.05  # relative; shells that are as close need more than b to be named. Judgement


@dataclass(frozen=True)
class Artefact:
    """One way in which whole scans can differ.

    Attributes:
        usual: its standard deviation over a term's span, where it is present at all.
        unevenness: how much it varies between regions, as a share of its size.
        inexactness: the relative error of its signature in each amplitude.
        words: for a size {} below 0, and above. One without words only comes with others.
        brings: the names of those that come with it.
    """

    name: str
    usual: float
    unevenness: float
    inexactness: float
    words: tuple[str, ...] = ()
    brings: tuple[str, ...] = ()

    def described(self, size: float) -> str:
        return self.words[int(size > 0)].format(abs(size))


def _gain(name: str, lower: str, higher: str) -> Artefact:
    return Artefact(name, usual=0.01, unevenness=0.2, inexactness=0, words=(lower, higher))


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
        gains.append(_gain(shell, shell + " that is {:.1%} darker", shell + " that is {:.1%} brighter"))
    return [*gains, *_OTHERS]


def signatures(statistics: np.ndarray, t: np.ndarray, sensitivities: np.ndarray, tissue: float) -> np.ndarray:
    """The change of the amplitudes `t` for a unit of each artefact, [statistics, artefacts].

    A gain multiplies t. The next four have measured `sensitivities`. Immobile water has the mean 1 and no anisotropy,
    and takes the place of some of the region's share of `tissue`. Diffusivities with the relative variance c add
    c t (ln t)²/2 to a shell's mean. The last two multiply the amplitudes of degree 2 and above, and of degree 4.
    """
    degree = statistics[:, 0]
    encodings = np.nan_to_num(statistics[:, 1:])
    is_mean = degree == 0
    gains = t[:, None] * (encodings[:, None] == encodings[is_mean]).all(-1)
    immobile = tissue * (is_mean - t)
    kurtosis = is_mean * t * np.log(t.clip(1e-6)) ** 2 / 2
    return np.column_stack([gains, t, *sensitivities, immobile, kurtosis, t * ~is_mean, t * (degree == 4)])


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
