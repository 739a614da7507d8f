"""How far fibres continue in the direction in which they point, under each flip of the b-vectors.

With t the signal's pattern of degree 2 as a traceless tensor, and e its principal axis, a flip F scores the mean length
of short streamlines r ← r + F e(r), which end at a sharp turn, in isotropic tissue, or outside the mask. Flipping
the table turns every t alike, so one field of tensors serves all flips.
"""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.directions.anisotropy import directional_shells
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import blocks

FITS = 0.8  # of the best flip's score; a table that reaches it is not blamed
_FEWEST_VOXELS, _SAMPLE, _FEWEST_TILES = 300, 3000, 20
_SEED_SHARE = 0.4  # the most anisotropic of the sample
_STEPS = 12  # of one voxel, ahead and behind
_SHARPEST_TURN = np.cos(np.radians(35))
_TILE, _MOST_TILES_ACROSS = 3, 10  # voxels at least; tiles along an axis
_PARALLEL = 0.9  # the largest eigenvalue of the mean of e eᵀ


@dataclass(frozen=True, eq=False)
class Continuity:
    """`scores` is [flips, tiles], above the mean over flips. Tiles of the image are nearly independent.

    A thin image cannot judge a flip that turns its plane; those are false in `tested` [flips], and score 0.
    """

    scores: np.ndarray
    tested: np.ndarray


def significance(scores: np.ndarray) -> np.ndarray:
    """Student's t of the mean over tiles, the last axis."""
    return scores.mean(-1) * np.sqrt(scores.shape[-1] - 1) / (scores.std(-1) + 1e-12)


def measure_continuity(scan: Scan, protocol: Protocol, flips: np.ndarray) -> Continuity | None:
    """`flips` is [flips, 3, 3], all those of one frame or more. None if the image or the protocol cannot show any."""
    if scan.image.to_steps is None or scan.mask.ndim != 3 or (fit := _tensor_fit(protocol)) is None:
        return None
    usable, rng = scan.usable_mask, np.random.default_rng(0)
    # A slab of a few slices is taken slice by slice.
    is_wide = np.array([usable.any(tuple({0, 1, 2} - {axis})).sum() >= 6 for axis in range(3)])
    if is_wide.sum() < 2 or usable.sum() < _FEWEST_VOXELS:
        return None
    in_mask, rows = np.flatnonzero(scan.mask), np.flatnonzero(scan.usable)
    rows = np.sort(rng.choice(rows, min(len(rows), _SAMPLE), replace=False))
    tensors = _tensors(scan, rows, fit)
    values, vectors = np.linalg.eigh(tensors)
    seeds = np.argsort(values[:, 2] - values[:, 1])[-int(_SEED_SHARE * len(rows)) :]
    axes, weakest = vectors[seeds, :, 2], 0.5 * float(np.median(np.linalg.norm(tensors[seeds], axis=(1, 2))))
    # Where all fibres are parallel, the scores would only show along which axis the tissue happens to change.
    if not weakest > 0 or np.linalg.eigvalsh(axes.T @ axes / len(axes))[2] > _PARALLEL:
        return None
    places = np.column_stack(np.unravel_index(in_mask[rows[seeds]], usable.shape))

    # From anywhere in the seed's voxel, so that rounding favours no direction.
    starts = places + rng.uniform(-0.49, 0.49, places.shape)
    field, to_steps = _Field(scan, fit, weakest), scan.image.to_steps
    normals = to_steps[~is_wide] / np.linalg.norm(to_steps[~is_wide], axis=1, keepdims=True)
    tested = (np.abs(np.einsum("na,fab,nb->fn", normals, flips, normals)) > 0.9).all(1)
    lengths = np.array([_lengths(field, starts, axes, to_steps @ flip, is_wide) for flip in flips[tested]])
    by_seed = lengths - lengths.mean(0)

    places -= places.min(0)
    sizes = np.maximum(_TILE, places.max(0) // _MOST_TILES_ACROSS + 1)
    tile = np.unique(np.ravel_multi_index(tuple((places // sizes).T), usable.shape), return_inverse=True)[1]
    # Tiles are brought closer in size, so that a few of dense white matter do not make up all the scatter.
    sums = np.array([np.bincount(tile, row) for row in by_seed])
    spread, scores = sums.std(0), np.zeros((len(flips), sums.shape[1]))
    scores[tested] = sums / (spread + np.median(spread)).clip(1e-12)
    return Continuity(scores, tested) if scores.shape[1] >= _FEWEST_TILES else None


class _Field:
    """The principal axes of a scan, each worked out when a streamline first reaches it; 0 where there is none."""

    def __init__(self, scan: Scan, fit: np.ndarray, weakest: float) -> None:
        self._scan, self._fit, self._weakest = scan, fit, weakest
        self._rows = np.full(np.add(scan.mask.shape, 2), -1, np.int32)  # with a border of empty voxels
        self._rows[1:-1, 1:-1, 1:-1][scan.usable_mask] = np.flatnonzero(scan.usable)
        self._axes, self._pending = np.zeros((len(scan.status) + 1, 3), np.float32), np.append(scan.usable, False)

    def at(self, places: np.ndarray) -> np.ndarray:
        rows = self._rows.take(np.ravel_multi_index(tuple(np.rint(places + 1).astype(int).T), self._rows.shape, "clip"))
        if len(new := np.unique(rows[self._pending[rows]])):
            self._pending[new] = False
            tensors = _tensors(self._scan, new, self._fit)
            strong = np.einsum("iab,iab->i", tensors, tensors) > self._weakest**2
            self._axes[new[strong]] = np.linalg.eigh(tensors[strong])[1][:, :, 2]
        return self._axes.take(rows, 0)


def _lengths(
    field: _Field, starts: np.ndarray, axes: np.ndarray, to_steps: np.ndarray, is_wide: np.ndarray
) -> np.ndarray:
    """In steps, [seeds]. Steps are equal in mm, and stay within a thin image."""
    to_mm = np.linalg.inv(to_steps)
    size, within = np.linalg.norm(to_mm, axis=0)[is_wide].mean(), to_steps.T * is_wide
    seeds, places, headings = np.tile(np.arange(len(axes)), 2), np.vstack([starts, starts]), np.vstack([axes, -axes])
    lengths = np.zeros(len(axes))
    for _ in range(_STEPS):
        steps = headings @ within
        places = places + steps * (size / np.linalg.norm(steps @ to_mm.T, axis=1, keepdims=True).clip(1e-9))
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
        bvecs, b = np.asarray(protocol.bvecs)[shell], protocol.b[shell].mean()
        outer = (bvecs[:, :, None] * bvecs[:, None]).reshape(-1, 9)
        # Tissue's contrast between directions rises with b, and levels off near 1 ms/µm².
        design[shell] = -protocol.bshape[shell, None] * min(b, 1) * (outer - outer.mean(0))
    return np.linalg.pinv(design, 1e-6).T if np.linalg.matrix_rank(design, 1e-3) == 5 else None
