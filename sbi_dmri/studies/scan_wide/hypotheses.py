"""The prior of what all regions share: a mixture of normals, each with one or more causes that stand out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sbi_dmri.studies.artefacts import Artefact

ALL_ARTEFACTS = "all artefacts"

# All are judgement. Sizes are standard deviations over a term's span, each with its probability.
_PRIOR = {"none": 0.5, "one artefact": 0.2, ALL_ARTEFACTS: 0.15, "tissue": 0.1, "tissue and artefacts": 0.05}
_ARTEFACT_SIZES = {0.5: 0.45, 1.5: 0.45, 5: 0.1}  # in their usual sizes
_TISSUE_SIZES = {0.12: 0.5, 0.4: 0.5}  # in the regions' coordinates
_SHARE_OF_ALL_COORDINATES = 0.5  # among the changes of tissue; the others are in one
_BACKGROUND = 0.15  # of an artefact that does not stand out, in its usual size; of a coordinate, in that of the change


@dataclass(frozen=True)
class Hypothesis:
    """`sizes` are those of α and then γ. `lone_artefact` is the index of the one that stands out, if only one does."""

    kind: str
    prior: float
    sizes: np.ndarray
    lone_artefact: int | None = None


def hypotheses_of(artefacts: Sequence[Artefact], coordinates: int) -> Iterator[Hypothesis]:
    def hypothesis(
        kind: str, share: float, alpha: np.ndarray | float, gamma: np.ndarray | float = 0, lone: int | None = None
    ) -> Hypothesis:
        sizes = np.concatenate([np.broadcast_to(alpha, len(artefacts)), np.broadcast_to(gamma, coordinates)])
        return Hypothesis(kind, share * _PRIOR[kind], sizes, lone)

    yield hypothesis("none", 1, 0.0)
    leading = {index: artefact for index, artefact in enumerate(artefacts) if artefact.words}
    for size, share in _ARTEFACT_SIZES.items():
        yield hypothesis(ALL_ARTEFACTS, share, size)
        for index, lone in leading.items():
            stands_out = [artefact is lone or artefact.name in lone.brings for artefact in artefacts]
            yield hypothesis("one artefact", share / len(leading), np.where(stands_out, size, _BACKGROUND), lone=index)

    patterns = [(np.ones(coordinates), _SHARE_OF_ALL_COORDINATES)]
    for alone in np.maximum(np.eye(coordinates), _BACKGROUND):
        patterns.append((alone, (1 - _SHARE_OF_ALL_COORDINATES) / coordinates))
    for size, share in _TISSUE_SIZES.items():
        for pattern, chance in patterns:
            yield hypothesis("tissue", share * chance, _BACKGROUND, size * pattern)
            yield hypothesis("tissue and artefacts", share * chance, 1, size * pattern)
