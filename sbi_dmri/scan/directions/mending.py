"""Mending a series whose b-vectors are flipped or swapped against those of the others."""

from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault
from sbi_dmri.scan.directions.anisotropy import Anisotropy, directional_shells
from sbi_dmri.scan.directions.continuity import FITS, measure_continuity, significance
from sbi_dmri.scan.directions.flip_search import FEWEST_VOLUMES, FlipSearch, flipped
from sbi_dmri.scan.directions.flips import INVERSE, PRODUCT, Frame, frames
from sbi_dmri.scan.scan import Scan, Settings

SUSPECT, OVERWHELMING = 25.0, 40.0  # what a flip explains, in units of the scatter
_MATTERS = 0.05  # the same, as a share of the anisotropy of the series, or of the rest if that is less
_LEFT_OVER = 0.15  # the share of a series' disagreement that may remain once it is mended
_FEWEST_VOXELS, _FEWEST_FREEDOM = 20, 10
_CONTINUOUS = 4.0  # standard errors
_SIDE_CLEAR = 2.0  # standard errors; one side or the other has to be chosen anyway


def mend_directions(scan: Scan, settings: Settings) -> Scan:
    rows, shells = scan.sample(), directional_shells(scan.protocol)
    if len(rows) < _FEWEST_VOXELS or sum(len(shell) - 1 for shell in shells) - 5 < _FEWEST_FREEDOM:
        return scan
    anisotropy = Anisotropy(scan.signal[rows], scan.protocol)
    if not anisotropy.total > 1e-12:
        return scan
    bvecs = np.asarray(scan.protocol.bvecs)[anisotropy.volumes]
    frame, flips = _best_flips(scan, anisotropy, bvecs)
    if not flips.any():
        return scan
    evidence = [_evidence(anisotropy, bvecs, frame, flips, flip) for flip in np.unique(flips[flips > 0])]
    certain = all(gain >= OVERWHELMING and left_over <= _LEFT_OVER for gain, left_over in evidence)
    flips, reason = _oriented(scan, anisotropy, frame, flips)
    mended = flipped(bvecs, frame, flips)
    before, after = (
        _per_volume(scan, anisotropy, anisotropy.agreement(table, flips == 0)) for table in (bvecs, mended)
    )
    repaired, findings = certain and settings.repair, []
    for flip in np.unique(flips[flips > 0]):
        volumes, name = anisotropy.volumes[flips == flip], frame.name(flip)
        figures = {"volumes": volumes.tolist(), "flip": name, "matrix": frame.flips[flip].tolist(), "side_by": reason}
        figures |= {"agreement_before": before, "agreement_after": after}
        findings.append(_finding(_described(scan, volumes), figures, certain, repaired))
    protocol = _with_bvecs(scan.protocol, anisotropy.volumes, mended) if repaired else scan.protocol
    return scan.having(*findings, protocol=protocol)


def _best_flips(scan: Scan, anisotropy: Anisotropy, bvecs: np.ndarray) -> tuple[Frame, np.ndarray]:
    """The frame, and each volume's flip against the largest series, without those that chance could explain."""
    search, results = FlipSearch(scan, anisotropy), []
    for frame in frames(scan.image.to_steps):
        flips = search.run(frame)
        flips = PRODUCT[INVERSE[np.bincount(flips).argmax()], flips]
        for flip in np.unique(flips[flips > 0]):
            if _evidence(anisotropy, bvecs, frame, flips, flip)[0] < SUSPECT:
                flips[flips == flip] = 0
        explained = anisotropy.explained(anisotropy.design(flipped(bvecs, frame, flips)))
        # The table's own frame wins a tie.
        results.append((explained + (frame.kind == "table") * anisotropy.scatter(explained), frame, flips))
    return max(results, key=lambda result: result[0])[1:]


def _evidence(
    anisotropy: Anisotropy, bvecs: np.ndarray, frame: Frame, flips: np.ndarray, flip: int
) -> tuple[float, float]:
    """What one series' flip gains over the scatter, and the share of its disagreement that the flip leaves.

    The disagreement is what a pattern of the series' own would explain in addition, which no flip can exceed.
    """
    series = flips == flip
    design = anisotropy.design(flipped(bvecs, frame, flips))
    unmended = np.where(series[:, None], anisotropy.design(bvecs), design)
    before = anisotropy.explained(unmended)
    after, apart = anisotropy.explained(design), anisotropy.explained(np.hstack([design, design * series[:, None]]))
    gain = min(after - before, anisotropy.explained_at_best(design) - anisotropy.explained_at_best(unmended))
    # Degrees above 2 are alike in neighbouring directions, so a flip can gain by them what the scatter does not allow.
    weaker_side = min(np.square(anisotropy.components[side]).sum() for side in (series, ~series))
    if series.sum() < FEWEST_VOLUMES or gain <= max(_MATTERS, 1 - after / anisotropy.total) * weaker_side:
        return 0.0, 1.0
    return gain / anisotropy.scatter(after), (apart - after - 5 * anisotropy.scatter(apart)) / (apart - before)


def _oriented(scan: Scan, anisotropy: Anisotropy, frame: Frame, flips: np.ndarray) -> tuple[np.ndarray, str]:
    """The flips that leave alone the series that suits the image, or else the first; and which of these it was."""
    flips = PRODUCT[INVERSE[flips[0]], flips]
    table = flipped(np.asarray(scan.protocol.bvecs)[anisotropy.volumes], frame, flips)
    continuity = measure_continuity(scan, _with_bvecs(scan.protocol, anisotropy.volumes, table), frame.flips)
    sides = INVERSE[list(dict.fromkeys(flips))]
    if continuity is None or not continuity.tested[sides].all():
        return flips, "order"
    scores = continuity.scores
    totals = scores.sum(1)
    best = sides[totals[sides].argmax()]
    # If no series suits the image, the whole table is flipped too, and the lesser evil means nothing.
    if totals[best] < FITS * totals.max() or significance(scores[best]) < _CONTINUOUS:
        return flips, "order"
    rivals = sides[significance(scores[best] - scores[sides]) < _SIDE_CLEAR]
    return PRODUCT[rivals[0], flips], "continuity" if len(rivals) == 1 or rivals[0] else "order"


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
