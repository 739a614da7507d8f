"""Mending a series whose b-vectors are flipped or swapped against those of the others."""

from typing import Any, NamedTuple

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault
from sbi_dmri.scan.directions.anisotropy import PATTERN_TERMS, Anisotropy, directional_shells, residual_dof
from sbi_dmri.scan.directions.continuity import SUITS, measure_continuity, t_statistic
from sbi_dmri.scan.directions.flip_search import FEWEST_VOLUMES, FlipSearch
from sbi_dmri.scan.directions.flips import INVERSE, PRODUCT, Frame, frames
from sbi_dmri.scan.scan import Scan, Settings

# All judgement. The null hypothesis is a right table. What a flip explains is counted in residual mean squares, like an
# F statistic, but no level follows: the flip is the best of a search, and the residuals are anatomy more than noise.
_WARN_FROM = 25.0
_MEND_FROM = 40.0
_LEAST_SHARE = 0.05  # of the weaker side's anisotropy; a flip may explain less by mimicking a slight turn of the head
_MOST_LEFT_OVER = 0.15  # the share of a series' disagreement that may remain once it is mended
_FEWEST_VOXELS = 20
_FEWEST_DOF = 10

# Which side is right, in standard errors of the fibres' continuity.
_CONTINUOUS = 4.0  # over the mean of all flips
_CLEARLY_BETTER = 2.0  # over another side; this is low, since one of them has to be chosen anyway


class _Evidence(NamedTuple):
    """What a series' flip explains, over the scatter; and the share of its disagreement that the flip leaves."""

    improvement: float
    left_over: float

    @property
    def is_certain(self) -> bool:
        return self.improvement >= _MEND_FROM and self.left_over <= _MOST_LEFT_OVER


def mend_directions(scan: Scan, settings: Settings) -> Scan:
    rows = scan.sample()
    if len(rows) < _FEWEST_VOXELS or residual_dof(directional_shells(scan.protocol)) < _FEWEST_DOF:
        return scan
    anisotropy = Anisotropy(scan.signal[rows], scan.protocol)
    if not anisotropy.total > 1e-12:
        return scan
    bvecs = np.asarray(scan.protocol.bvecs)[anisotropy.volumes]
    frame, flips = _best_flips(scan, anisotropy, bvecs)
    if not flips.any():
        return scan
    certain = all(_evidence(anisotropy, bvecs, frame, flips, flip).is_certain for flip in _in_use(flips))
    repaired = certain and settings.repair
    flips, side_by = _choose_side(scan, anisotropy, bvecs, frame, flips)
    mended = frame.flipped(bvecs, flips)
    agreement = {
        "agreement_before": _per_volume(scan, anisotropy, anisotropy.agreement(bvecs, flips == 0)),
        "agreement_after": _per_volume(scan, anisotropy, anisotropy.agreement(mended, flips == 0)),
    }
    findings = []
    for flip in _in_use(flips):
        volumes = anisotropy.volumes[flips == flip]
        figures = {
            "volumes": volumes.tolist(),
            "flip": frame.name(flip),
            "matrix": frame.flips[flip].tolist(),
            "side_by": side_by,
            **agreement,
        }
        findings.append(_finding(_described(scan, volumes), figures, certain, repaired))
    protocol = _with_bvecs(scan.protocol, anisotropy.volumes, mended) if repaired else scan.protocol
    return scan.having(*findings, protocol=protocol)


def _in_use(flips: np.ndarray) -> np.ndarray:
    """The distinct ones, without the identity."""
    return np.unique(flips[flips > 0])


def _best_flips(scan: Scan, anisotropy: Anisotropy, bvecs: np.ndarray) -> tuple[Frame, np.ndarray]:
    """The frame, and each volume's flip against the largest series, without those that chance could explain."""
    search = FlipSearch(scan, anisotropy)
    results, scores = [], []
    for frame in frames(scan.image.to_steps):
        flips = search.run(frame)
        commonest = np.bincount(flips).argmax()
        flips = PRODUCT[INVERSE[commonest], flips]
        for flip in _in_use(flips):
            if _evidence(anisotropy, bvecs, frame, flips, flip).improvement < _WARN_FROM:
                flips[flips == flip] = 0
        explained = anisotropy.explained(anisotropy.design(frame.flipped(bvecs, flips)))
        head_start = anisotropy.scatter(explained) if frame.kind == "table" else 0  # so that it wins a tie
        results.append((frame, flips))
        scores.append(explained + head_start)
    return results[int(np.argmax(scores))]


def _evidence(anisotropy: Anisotropy, bvecs: np.ndarray, frame: Frame, flips: np.ndarray, flip: int) -> _Evidence:
    """For the series that has `flip`, by three nested fits: without its flip, with it, and with a pattern of its own.

    The series' disagreement is what the last adds to the first, which no flip can exceed.
    """
    series = flips == flip
    mended = anisotropy.design(frame.flipped(bvecs, flips))
    unmended = np.where(series[:, None], anisotropy.design(bvecs), mended)
    before = anisotropy.explained(unmended)
    after = anisotropy.explained(mended)
    apart = anisotropy.explained(np.hstack([mended, mended * series[:, None]]))
    refitted = anisotropy.explained_with_free_amplitudes(mended) - anisotropy.explained_with_free_amplitudes(unmended)
    improvement = min(after - before, refitted)
    # Degrees above 2 are alike in neighbouring directions, so a flip can explain them by chance, beyond the scatter.
    weaker_side = min(np.square(anisotropy.components[side]).sum() for side in (series, ~series))
    higher_degrees = (1 - after / anisotropy.total) * weaker_side
    if series.sum() < FEWEST_VOLUMES or improvement <= max(higher_degrees, _LEAST_SHARE * weaker_side):
        return _Evidence(0.0, 1.0)
    by_chance = PATTERN_TERMS * anisotropy.scatter(apart)
    return _Evidence(improvement / anisotropy.scatter(after), (apart - after - by_chance) / (apart - before))


def _choose_side(
    scan: Scan, anisotropy: Anisotropy, bvecs: np.ndarray, frame: Frame, flips: np.ndarray
) -> tuple[np.ndarray, str]:
    """The flips that leave alone the series that suits the image ("continuity"), or else the first ("order")."""
    flips = PRODUCT[INVERSE[flips[0]], flips]
    consistent = _with_bvecs(scan.protocol, anisotropy.volumes, frame.flipped(bvecs, flips))
    continuity = measure_continuity(scan, consistent, frame.flips)
    # For each series in order, the flip of the whole table that gives it back its own b-vectors. The first is 0.
    sides = INVERSE[list(dict.fromkeys(flips))]
    if continuity is None or not continuity.tested[sides].all():
        return flips, "order"
    scores = continuity.scores
    totals = scores.sum(1)
    best = sides[totals[sides].argmax()]
    # If no series suits the image, the whole table is flipped too, and it means nothing which comes nearest.
    if totals[best] < SUITS * totals.max() or t_statistic(scores[best]) < _CONTINUOUS:
        return flips, "order"
    plausible = sides[t_statistic(scores[best] - scores[sides]) < _CLEARLY_BETTER]
    if plausible[0] == 0 and len(plausible) > 1:
        return flips, "order"
    return PRODUCT[plausible[0], flips], "continuity"


def _finding(series: str, figures: dict[str, Any], certain: bool, repaired: bool) -> Finding:
    side = {
        "continuity": "The continuity of fibres in the image shows that the others are right.",
        "order": "Nothing shows which side is right, so the first series is trusted; only orientations depend on it.",
    }[figures["side_by"]]
    seen = f"The b-vectors of {series} disagree with those of the other volumes"
    if certain:
        seen += f", and agree after this change: {figures['flip']}. {side}"
        return fault("series_flipped", seen, "The change was made for this run, not in your files.", figures, repaired)
    message = (
        f"{seen}, which biases the maps. They agree better after this change: {figures['flip']}; but not clearly "
        "enough for it to be made. Check how each series was converted, that its b-vectors were rotated with it, "
        "and that any planar encoding is declared with --bshape."
    )
    return Finding("series_flipped", message, figures)


def _described(scan: Scan, volumes: np.ndarray) -> str:
    weighted = np.flatnonzero(~scan.protocol.is_b0)
    for run in scan.image.runs:
        if np.array_equal(np.intersect1d(run.volumes, weighted), volumes):
            return run.name
    shells = [shell for shell in scan.protocol.shells if np.isin(shell.volumes, volumes).all()]
    span = f"{len(volumes)} volumes from {volumes[0]} to {volumes[-1]} (counted from 0)"
    if sum(map(len, shells)) == len(volumes):
        return f"b = {', '.join(dict.fromkeys(f'{shell.bval:.0f}' for shell in shells))}, {span},"
    return span


def _per_volume(scan: Scan, anisotropy: Anisotropy, values: np.ndarray) -> list[float | None]:
    known = dict(zip(anisotropy.volumes.tolist(), values.round(3).tolist(), strict=True))
    return [known.get(volume) for volume in range(len(scan.protocol))]


def _with_bvecs(protocol: Protocol, volumes: np.ndarray, bvecs: np.ndarray) -> Protocol:
    table = np.array(protocol.bvecs)
    table[volumes] = bvecs
    arguments = protocol.to_dict()
    arguments["bvecs"] = table
    return Protocol(**arguments)
