"""How much the data say about each parameter, in each class of tissue."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.report.tissue import CLASSES, FLUID, GREY, TISSUE, WHITE, tissue_classes
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.model import Model

WELL_INFORMED = 1.0  # bits: as much as halving the prior's range
BARELY_INFORMED = 0.3  # bits; judgement
OFTEN_DEGENERATE = 0.2  # of the voxels; judgement
EVERYWHERE = "all voxels"
_SAMPLE = 20_000  # voxels; judgement
# A smaller class cannot speak for a scan. Both are judgement.
_FEWEST = 20  # voxels
_LEAST_SHARE = 0.05  # of the fitted voxels
_DOUBTS = ("protocol_unsuited", "uninformed", "miscalibrated")  # the codes of findings that name parameters
_MADE_FOR = {
    **dict.fromkeys(("standard", "standard_t2", "noddida", "diamond", "diamond_m2", "multitensor"), WHITE),
    **dict.fromkeys(("sandi", "sandi_radius", "nexi", "sandix"), GREY),
}


@dataclass(frozen=True)
class Reading:
    """One parameter in one class: medians over the voxels that the model explains, and the share of degenerate ones."""

    median: float
    width: float
    bits: float
    degenerate: float
    tone: str
    words: str


@dataclass(frozen=True)
class TissueClass:
    """`share` is of the fitted voxels, and `misfit` of the class's own."""

    name: str
    share: float
    misfit: float
    snr: float | None
    readings: dict[str, Reading]


@dataclass(frozen=True)
class Readings:
    """`judged` is where the model applies. `lacking` is the class that it is made for, if too little was seen."""

    judged: TissueClass
    others: list[TissueClass]
    lacking: str | None


def made_for(model: Model) -> str:
    return _MADE_FOR.get(model.name, TISSUE) if is_built_in(type(model)) else TISSUE


def classes_of(fitted: FittedScan, rows: np.ndarray) -> np.ndarray:
    """For `rows` among the fitted voxels."""
    scan = fitted.scan
    return tissue_classes(scan, np.flatnonzero(scan.usable)[rows], fitted.model.free_water)


def read(fitted: FittedScan) -> Readings:
    """From every fitted voxel, or from 20,000 at random: a regular stride could fall in step with the image's."""
    count = len(fitted.misfit_scores)
    rows = np.sort(np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False))
    classes = classes_of(fitted, rows)
    members = {name: classes == name for name in (WHITE, GREY, FLUID)}
    members |= {TISSUE: classes != FLUID, EVERYWHERE: np.ones(len(rows), bool)}
    snr = fitted.scan.snr()
    doubted = {name for x in fitted.findings if x.code in _DOUBTS for name in x.figures["parameters"]}

    def summary(name: str) -> TissueClass:
        chosen = rows[members[name]]
        misfit = fitted.is_misfit[chosen]
        readings = {p: _reading(fitted.statistics[p], chosen[~misfit], p in doubted) for p in fitted.parameters}
        typical_snr = None if snr is None else float(np.median(snr[chosen]))
        return TissueClass(name, len(chosen) / len(rows), float(misfit.mean()), typical_snr, readings)

    wanted = made_for(fitted.model)
    enough = min(len(rows) / 2, max(_FEWEST, _LEAST_SHARE * len(rows)))
    judged = next(name for name in (wanted, TISSUE, EVERYWHERE) if members[name].sum() >= enough)
    others = [summary(name) for name in CLASSES if name != judged and name in classes]
    return Readings(summary(judged), others, None if judged == wanted else wanted)


def _reading(statistics: dict[str, np.ndarray], rows: np.ndarray, doubted: bool) -> Reading:
    """A parameter that a warning has `doubted` is never called informed."""
    rows = rows[np.isfinite(statistics["std"][rows])]
    if not len(rows):
        return Reading(np.nan, np.nan, np.nan, np.nan, "care", "in no voxel that the model explains")
    median = float(np.median(statistics["mean"][rows]))
    bits = float(np.median(statistics["information"][rows]))
    width = float(np.median(statistics["q95"][rows] - statistics["q05"][rows]))
    degenerate = float(statistics["degenerate"][rows].mean())
    tone, words = "good", "informed"
    if bits < BARELY_INFORMED:
        tone, words = "bad", "mostly the prior"
    elif degenerate > OFTEN_DEGENERATE:
        tone, words = "care", "often degenerate"
    elif bits < WELL_INFORMED:
        tone, words = "care", "leans on the prior"
    elif doubted:
        tone, words = "care", "see the warnings"
    return Reading(median, width, bits, degenerate, tone, words)
