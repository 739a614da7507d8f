"""The search for series of volumes whose b-vectors fit the others' better once they are flipped."""

import itertools

import numpy as np

from sbi_dmri.scan.directions.anisotropy import Anisotropy
from sbi_dmri.scan.directions.flips import PRODUCT, Frame
from sbi_dmri.scan.scan import Scan

# All judgement.
FEWEST_VOLUMES = 6  # of a series
_COARSE_PARTS = 12  # stretches first end at about so many evenly spaced places, and at the seams
_MOST_SEAMS = 16  # of one kind; more, as from interleaved shells or a b = 0 every few volumes, mark nothing
_LEAST_SEAM_SPACING = 5  # volumes on average, for the same reason
_MOST_MOVES = 12
_BORDER_REACH = 3  # volumes, by which a border may be shifted at the end
# In units of the scatter:
_LEAST_IMPROVEMENT = 6.0  # for a move to be made
_LEAST_COARSE_IMPROVEMENT = 3.0  # for its ends to be refined
_TIE = 2  # between flips


class FlipSearch:
    """Greedy: each move makes the best flip of a shell or a stretch of volumes, until none helps.

    Volumes are counted among those of `anisotropy`. A seam is a place where series are likely to meet: at the start of
    a file or a shell, or after b = 0. It wins a tie with other places.
    """

    def __init__(self, scan: Scan, anisotropy: Anisotropy) -> None:
        self._anisotropy = anisotropy
        self._bvecs = np.asarray(scan.protocol.bvecs)[anisotropy.volumes]
        self._seams = _seams(scan, anisotropy)
        count = len(self._bvecs)
        self._spacing = count // _COARSE_PARTS + 1
        grid = [end for end in range(0, count, self._spacing) if np.abs(self._seams - end).min() > self._spacing // 2]
        self._coarse_ends = np.array(list(itertools.combinations(sorted([*self._seams, *grid]), 2)))

    def run(self, frame: Frame) -> np.ndarray:
        """For each volume, the flip that brings it into line."""
        flips = np.zeros(len(self._bvecs), int)
        for _ in range(_MOST_MOVES):
            if (move := self._best_move(frame, flips)) is None:
                break
            series, flip = move
            flips[series] = PRODUCT[flip, flips[series]]
        return self._with_borders_refined(frame, flips)

    def _best_move(self, frame: Frame, flips: np.ndarray) -> tuple[np.ndarray, int] | None:
        """Which volumes to flip on top of `flips`, and how."""
        anisotropy = self._anisotropy
        bvecs = frame.flipped(self._bvecs, flips)
        tables = bvecs @ frame.flips.transpose(0, 2, 1)
        # An earlier move may have ended in the wrong place, or have been a compromise between two series. So each
        # stretch that the moves have left is tried again, and so are all the volumes that share a flip.
        borders = [0, *(np.flatnonzero(np.diff(flips)) + 1)[:_MOST_SEAMS], len(flips)]
        ends = np.vstack([self._coarse_ends, list(itertools.pairwise(borders))])
        flipped_alike = flips == np.unique(flips)[:, None]
        candidates = np.vstack([self._stretches(ends), anisotropy.shells, flipped_alike])
        coarse = anisotropy.explained_with(bvecs, tables, candidates)
        before = coarse[0, 0]
        scatter = anisotropy.scatter(coarse.max())
        if coarse.max() - before < _LEAST_COARSE_IMPROVEMENT * scatter:
            return None
        best = coarse.max(0).argmax()
        series = candidates[best]
        if best < len(ends):
            series = self._refined_stretch(bvecs, tables[coarse[:, best].argmax()], ends[best], scatter)

        explained = anisotropy.explained_with(bvecs, tables, series[None])[:, 0]
        scatter = anisotropy.scatter(explained.max())
        if explained.max() - before < _LEAST_IMPROVEMENT * scatter:
            return None
        # Flips tie if all fibres lie in a plane. Take one that is in use already, or else the simplest.
        ties = np.flatnonzero(explained >= explained.max() - _TIE * scatter)
        current = np.bincount(flips[series]).argmax()
        in_use = np.isin(PRODUCT[ties, current], flips[~series])
        return series, int(ties[in_use.argmax()])

    def _refined_stretch(self, bvecs: np.ndarray, table: np.ndarray, ends: np.ndarray, scatter: float) -> np.ndarray:
        """The stretch that best takes its b-vectors from `table`, by coordinate ascent on its two `ends`."""
        shifts = np.arange(-self._spacing, self._spacing + 1)
        for side in (0, 1, 0, 1):
            trials = np.tile(ends, (len(shifts), 1))
            trials[:, side] += shifts
            starts, stops = trials.T
            trials = trials[(starts >= 0) & (starts < stops) & (stops <= len(bvecs))]
            explained = self._anisotropy.explained_with(bvecs, table[None], self._stretches(trials))[0]
            ends = trials[self._best_place(explained, trials[:, side], scatter)]
        return self._stretches(ends[None])[0]

    def _with_borders_refined(self, frame: Frame, flips: np.ndarray) -> np.ndarray:
        """With each border between two series placed again, now that both have their flips."""
        anisotropy = self._anisotropy
        borders = [0, *(np.flatnonzero(np.diff(flips)) + 1), len(flips)]
        for start, border, end in zip(borders, borders[1:], borders[2:], strict=False):
            if min(border - start, end - border) < FEWEST_VOLUMES:  # interleaved shells have no borders
                continue
            places = border + np.arange(-_BORDER_REACH, _BORDER_REACH + 1)
            nearby = places[:-1]
            trials = np.tile(flips, (len(places), 1))
            trials[:, nearby] = np.where(nearby < places[:, None], flips[border - 1], flips[border])
            designs = [anisotropy.design(frame.flipped(self._bvecs, trial)) for trial in trials]
            explained = np.array([anisotropy.explained(design) for design in designs])
            flips = trials[self._best_place(explained, places, anisotropy.scatter(explained.max()))]
        return flips

    def _best_place(self, explained: np.ndarray, places: np.ndarray, scatter: float) -> int:
        return int(np.argmax(explained + scatter * np.isin(places, self._seams)))

    def _stretches(self, ends: np.ndarray) -> np.ndarray:
        """From starts and stops [stretches, 2] to members [stretches, volumes]."""
        places = np.arange(len(self._bvecs))
        return (places >= ends[:, :1]) & (places < ends[:, 1:])


def _seams(scan: Scan, anisotropy: Anisotropy) -> np.ndarray:
    volumes = anisotropy.volumes
    new_file = np.searchsorted(volumes, [run.volumes[0] for run in scan.image.runs if len(run.volumes)])
    after_b0 = np.flatnonzero(np.diff(volumes) > 1) + 1
    new_shell = np.flatnonzero(np.diff(anisotropy.shells.argmax(0))) + 1
    most = min(_MOST_SEAMS, len(volumes) // _LEAST_SEAM_SPACING)
    telling = [places for places in (new_file, after_b0, new_shell) if len(places) <= most]
    return np.unique(np.concatenate([[0, len(volumes)], *telling])).astype(int)
