"""How far fibres continue in the direction in which they point, under each flip of the b-vectors.

With t the signal's pattern of degree 2 as a traceless tensor, and e its principal axis, a flip F scores the mean length
of short streamlines r ← r + F e(r), which end at a sharp turn, in isotropic tissue, or outside the mask. Flipping
the table turns every t alike, so one field of tensors serves all flips.
"""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.directions.anisotropy import PATTERN_TERMS, directional_shells
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import blocks

# All judgement.
SUITS = 0.8  # of the best flip's score; a table that reaches it is not blamed
_FEWEST_VOXELS = 300
_FEWEST_SLICES = 6  # along an axis; a thinner slab is tracked slice by slice
_KEEPS_PLANE = 0.9  # the least |cos| between a slab's normal and its flipped self

# Seeds and streamlines.
_SAMPLE = 3000  # voxels
_SEED_SHARE = 0.4  # the most anisotropic of the sample
_ISOTROPIC = 0.5  # of the seeds' median |t|; a streamline ends in weaker anisotropy
_PARALLEL = 0.9  # the largest eigenvalue of the seeds' mean e eᵀ, above which all fibres count as parallel
_STEPS = 12  # of one voxel, ahead and behind
_SHARPEST_TURN = np.cos(np.radians(35))
_SATURATION = 1  # ms/µm²; tissue's contrast between directions rises with b, and levels off near this

# Tiles.
_LEAST_TILE_WIDTH = 3  # voxels
_MOST_TILES_ACROSS = 10
_FEWEST_TILES = 20


@dataclass(frozen=True, eq=False)
class Continuity:
    """`scores` is [flips, tiles], above the mean over flips. Tiles of the image are nearly independent.

    A thin image cannot judge a flip that turns its plane; those are false in `tested` [flips], and score 0.
    """

    scores: np.ndarray
    tested: np.ndarray


def t_statistic(scores: np.ndarray) -> np.ndarray:
    """Student's t of the mean over tiles, the last axis."""
    return scores.mean(-1) * np.sqrt(scores.shape[-1] - 1) / (scores.std(-1) + 1e-12)


def measure_continuity(scan: Scan, protocol: Protocol, flips: np.ndarray) -> Continuity | None:
    """`flips` is [flips, 3, 3], all those of one frame or more. None if the image or the protocol cannot show any."""
    to_steps = scan.image.to_steps
    if to_steps is None or scan.mask.ndim != 3:
        return None
    fit = _tensor_fit(protocol)
    usable = scan.usable_mask
    is_wide = np.array([usable.any(others).sum() >= _FEWEST_SLICES for others in ((1, 2), (0, 2), (0, 1))])
    if fit is None or is_wide.sum() < 2 or usable.sum() < _FEWEST_VOXELS:
        return None
    rng = np.random.default_rng(0)
    rows, axes, strength = _seeds(scan, fit, rng)
    # Where all fibres are parallel, the scores would only show along which axis the tissue happens to change.
    if not strength > 0 or np.linalg.eigvalsh(axes.T @ axes / len(axes))[2] > _PARALLEL:
        return None
    places = np.column_stack(np.unravel_index(np.flatnonzero(scan.mask)[rows], usable.shape))
    # From anywhere in the seed's voxel, so that rounding favours no direction.
    starts = places + rng.uniform(-0.49, 0.49, places.shape)
    field = _AxisField(scan, fit, _ISOTROPIC * strength)
    normals = to_steps[~is_wide] / np.linalg.norm(to_steps[~is_wide], axis=1, keepdims=True)
    tested = (np.abs(np.einsum("na,fab,nb->fn", normals, flips, normals)) > _KEEPS_PLANE).all(1)
    lengths = np.array([_lengths(field, starts, axes, to_steps @ flip, is_wide) for flip in flips[tested]])

    by_tile = _tile_scores(lengths - lengths.mean(0), places, usable.shape)
    if by_tile.shape[1] < _FEWEST_TILES:
        return None
    scores = np.zeros((len(flips), by_tile.shape[1]))
    scores[tested] = by_tile
    return Continuity(scores, tested)


def _seeds(scan: Scan, fit: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of the most anisotropic voxels in a sample, their principal axes, and their median |t|."""
    rows = np.flatnonzero(scan.usable)
    rows = np.sort(rng.choice(rows, min(len(rows), _SAMPLE), replace=False))
    tensors = _tensors(scan, rows, fit)
    values, vectors = np.linalg.eigh(tensors)
    seeds = np.argsort(values[:, 2] - values[:, 1])[-int(_SEED_SHARE * len(rows)) :]
    return rows[seeds], vectors[seeds, :, 2], float(np.median(np.linalg.norm(tensors[seeds], axis=(1, 2))))


def _tile_scores(by_seed: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From [flips, seeds] at `places` in an image of that `shape`, to [flips, tiles]."""
    places = places - places.min(0)
    widths = np.maximum(_LEAST_TILE_WIDTH, places.max(0) // _MOST_TILES_ACROSS + 1)
    _, tile = np.unique(np.ravel_multi_index(tuple((places // widths).T), shape), return_inverse=True)
    sums = np.array([np.bincount(tile, scores) for scores in by_seed])
    # Tiles are brought closer in size, so that a few of dense white matter do not make up all the scatter.
    spread = sums.std(0)
    return sums / (spread + np.median(spread)).clip(1e-12)


class _AxisField:
    """The principal axes of a scan, each worked out when a streamline first reaches it; 0 where there is none."""

    def __init__(self, scan: Scan, fit: np.ndarray, weakest: float) -> None:
        self._scan = scan
        self._fit = fit
        self._weakest = weakest
        # The row −1 stands for all unusable voxels, and for a border around the image.
        self._rows = np.full(np.add(scan.mask.shape, 2), -1, np.int32)
        self._rows[1:-1, 1:-1, 1:-1][scan.usable_mask] = np.flatnonzero(scan.usable)
        self._axes = np.zeros((len(scan.status) + 1, 3), np.float32)
        self._pending = np.append(scan.usable, False)

    def at(self, places: np.ndarray) -> np.ndarray:
        nearest = np.rint(places + 1).astype(int)
        rows = self._rows.take(np.ravel_multi_index(tuple(nearest.T), self._rows.shape, "clip"))
        new = np.unique(rows[self._pending[rows]])
        if len(new):
            self._pending[new] = False
            tensors = _tensors(self._scan, new, self._fit)
            strong = np.einsum("iab,iab->i", tensors, tensors) > self._weakest**2
            self._axes[new[strong]] = np.linalg.eigh(tensors[strong])[1][:, :, 2]
        return self._axes.take(rows, 0)


def _lengths(
    field: _AxisField, starts: np.ndarray, axes: np.ndarray, to_steps: np.ndarray, is_wide: np.ndarray
) -> np.ndarray:
    """In steps, [seeds]. Steps are equal in mm, and stay within a thin image."""
    to_mm = np.linalg.inv(to_steps)
    step_mm = np.linalg.norm(to_mm, axis=0)[is_wide].mean()
    to_steps_in_plane = to_steps.T * is_wide
    # Each seed is followed both ways.
    seeds = np.tile(np.arange(len(axes)), 2)
    places = np.vstack([starts, starts])
    headings = np.vstack([axes, -axes])
    lengths = np.zeros(len(axes))
    for _ in range(_STEPS):
        steps = headings @ to_steps_in_plane
        places = places + steps * (step_mm / np.linalg.norm(steps @ to_mm.T, axis=1, keepdims=True).clip(1e-9))
        ahead = field.at(places)
        cosines = np.einsum("ia,ia->i", ahead, headings)
        going = np.abs(cosines) > _SHARPEST_TURN
        seeds, places, headings = seeds[going], places[going], (ahead * np.sign(cosines)[:, None])[going]
        lengths += np.bincount(seeds, minlength=len(axes))
    return lengths


def _tensors(scan: Scan, rows: np.ndarray, fit: np.ndarray) -> np.ndarray:
    """t, [rows, 3, 3]. Not divided by S₀, which would make air and bone look anisotropic."""
    weights = fit.astype(np.float32)
    return np.concatenate([scan.signal[part] @ weights for part in blocks(rows)], dtype=float).reshape(-1, 3, 3)


def _tensor_fit(protocol: Protocol) -> np.ndarray | None:
    """[volumes, 9], from a signal to t, by least squares; None if the directions do not determine it."""
    design = np.zeros((len(protocol), 9))
    for shell in directional_shells(protocol):
        bvecs = np.asarray(protocol.bvecs)[shell]
        contrast = min(protocol.b[shell].mean(), _SATURATION)
        outer = (bvecs[:, :, None] * bvecs[:, None]).reshape(-1, 9)
        design[shell] = -protocol.bshape[shell, None] * contrast * (outer - outer.mean(0))
    return np.linalg.pinv(design, 1e-6).T if np.linalg.matrix_rank(design, 1e-3) == PATTERN_TERMS else None
