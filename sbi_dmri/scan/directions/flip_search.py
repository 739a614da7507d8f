"""The search for series of volumes whose b-vectors fit the others' better once they are flipped."""

import itertools

import numpy as np

from sbi_dmri.scan.directions.anisotropy import Anisotropy
from sbi_dmri.scan.directions.flips import PRODUCT, Frame
from sbi_dmri.scan.scan import Scan

FEWEST_VOLUMES = 6  # of a series
_PARTS, _MOST_SEAMS, _MOST_STEPS = 12, 16, 12
_WORTH_A_STEP = 6.0  # in units of the scatter


def flipped(bvecs: np.ndarray, frame: Frame, flips: np.ndarray) -> np.ndarray:
    """`flips` has an index into `FLIPS` for each of `bvecs`."""
    return np.einsum("iab,ib->ia", frame.flips[flips], bvecs)


class FlipSearch:
    """Greedy: the best flip of a file, a shell or a stretch of volumes is made, until none helps."""

    def __init__(self, scan: Scan, anisotropy: Anisotropy) -> None:
        self._anisotropy, volumes = anisotropy, anisotropy.volumes
        self._bvecs, self._places = np.asarray(scan.protocol.bvecs)[volumes], np.arange(len(volumes))
        count = len(volumes)
        files = np.searchsorted(volumes, [run.volumes[0] for run in scan.image.runs if len(run.volumes)])
        after_b0 = np.flatnonzero(np.diff(volumes) > 1) + 1
        new_shell = np.flatnonzero(np.diff(anisotropy.shells.argmax(0))) + 1
        # Where series are likely to meet. Interleaved shells, or b = 0 every few volumes, mark nothing.
        marks = [places for places in (files, after_b0, new_shell) if len(places) <= min(_MOST_SEAMS, count // 5)]
        self._seams = np.unique(np.concatenate([[0, count], *marks])).astype(int)
        self._reach = count // _PARTS + 1
        even = [end for end in range(0, count, self._reach) if np.abs(self._seams - end).min() > self._reach // 2]
        self._ends = np.array(list(itertools.combinations(sorted([*self._seams, *even]), 2)))

    def run(self, frame: Frame) -> np.ndarray:
        """For each volume, the index of the flip that brings it into line."""
        flips = np.zeros(len(self._bvecs), int)
        for _ in range(_MOST_STEPS):
            if (step := self._step(flipped(self._bvecs, frame, flips), frame, flips)) is None:
                break
            series, flip = step
            flips[series] = PRODUCT[flip, flips[series]]
        return self._polished(frame, flips)

    def _polished(self, frame: Frame, flips: np.ndarray) -> np.ndarray:
        """With each border between two series placed again, now that both have their flips."""
        anisotropy, cuts = self._anisotropy, [0, *(np.flatnonzero(np.diff(flips)) + 1), len(flips)]
        for start, cut, end in zip(cuts, cuts[1:], cuts[2:], strict=False):
            if min(cut - start, end - cut) < FEWEST_VOLUMES:  # interleaved shells have no borders
                continue
            places, sides = cut + np.arange(-3, 4), flips[[cut - 1, cut]]
            trials = np.tile(flips, (len(places), 1))
            trials[:, cut - 3 : cut + 3] = np.where(places[:-1] < places[:, None], *sides)
            scores = np.array([anisotropy.explained(anisotropy.design(flipped(self._bvecs, frame, t))) for t in trials])
            flips = trials[np.argmax(scores + anisotropy.scatter(scores.max()) * np.isin(places, self._seams))]
        return flips

    def _step(self, bvecs: np.ndarray, frame: Frame, flips: np.ndarray) -> tuple[np.ndarray, int] | None:
        anisotropy, tables = self._anisotropy, bvecs @ frame.flips.transpose(0, 2, 1)
        # An earlier step may have ended in the wrong place, or have been a compromise between two series.
        cuts = [0, *(np.flatnonzero(np.diff(flips)) + 1)[:_MOST_SEAMS], len(flips)]
        ends = np.vstack([self._ends, list(itertools.pairwise(cuts))])
        series = np.vstack([self._stretches(ends), anisotropy.shells, flips == np.unique(flips)[:, None]])
        scores = anisotropy.explained_with(bvecs, tables, series)
        before, best = scores[0, 0], scores.max(0).argmax()
        members, flip = series[best], int(scores[:, best].argmax())
        if scores.max() - before < 0.5 * _WORTH_A_STEP * anisotropy.scatter(scores.max()):
            return None
        if best < len(ends):
            members = self._refined(bvecs, tables[flip], ends[best], anisotropy.scatter(scores.max()))
        scores = anisotropy.explained_with(bvecs, tables, members[None])[:, 0]
        scatter = anisotropy.scatter(scores.max())
        if scores.max() - before < _WORTH_A_STEP * scatter:
            return None
        # Flips tie if all fibres lie in a plane. Take one that is in use already, or else the simplest.
        ties = np.flatnonzero(scores >= scores.max() - 2 * scatter)
        in_use = np.isin(PRODUCT[ties, np.bincount(flips[members]).argmax()], flips[~members])
        return members, int(ties[in_use.argmax()])

    def _refined(self, bvecs: np.ndarray, table: np.ndarray, ends: np.ndarray, scatter: float) -> np.ndarray:
        """The stretch with its ends moved to the best volume; a seam wins a tie."""
        for side in (0, 1, 0, 1):
            trials = np.tile(ends, (2 * self._reach + 1, 1))
            trials[:, side] += np.arange(-self._reach, self._reach + 1)
            trials = trials[(trials[:, 0] >= 0) & (trials[:, 0] < trials[:, 1]) & (trials[:, 1] <= len(bvecs))]
            scores = self._anisotropy.explained_with(bvecs, table[None], self._stretches(trials))[0]
            ends = trials[np.argmax(scores + scatter * np.isin(trials[:, side], self._seams))]
        return self._stretches(ends[None])[0]

    def _stretches(self, ends: np.ndarray) -> np.ndarray:
        return (self._places >= ends[:, :1]) & (self._places < ends[:, 1:])
