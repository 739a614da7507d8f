"""Streamlines along peaks, by dipy's EuDX.

Probabilistic tracking draws the whole field of directions from the posterior, again and again, and follows each
draw. A voxel thus keeps one direction for the length of a streamline, whatever the step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from nibabel.affines import apply_affine

from sbi_dmri.errors import InputError
from sbi_dmri.fibres.peaks import RAYLEIGH_95

_LONGEST = 400.0  # mm, of a streamline; judgement
_SEED_OFFSET = 0.499  # voxels from a voxel's centre, so that a seed never rounds to its neighbour


@dataclass(frozen=True)
class Field:
    """[x, y, z, 3 peaks, ...], in the scanner's frame.

    Attributes:
        peaks: as long as their fraction or amplitude; zero where there is none.
        cones: their 95% half-angles, in degrees.
        chances: the probability that each exists.
    """

    peaks: np.ndarray
    cones: np.ndarray
    chances: np.ndarray
    affine: np.ndarray


@dataclass(frozen=True)
class Rules:
    """`draws` is 0 for deterministic tracking. Lengths are in mm; `angle` is the most degrees a step may turn."""

    draws: int
    density: int
    step: float
    angle: float
    min_length: float
    seed: int

    def __post_init__(self) -> None:
        if not (self.draws >= 0 and 1 <= self.density <= 1000 and self.seed >= 0 and 0 <= self.min_length < _LONGEST):
            raise InputError("Give --draws from 1, --density 1 to 1000, --seed from 0, and --min-length below 400 mm.")
        if not (0.001 <= self.step <= 10 and 0 < self.angle <= 90):
            raise InputError(
                f"A step of {self.step:g} mm and {self.angle:g}° will not do. Give 0.001–10 mm, and up to 90°."
            )


def streamlines(field: Field, seeds: np.ndarray, rules: Rules) -> Iterator[np.ndarray]:
    """[points, 3] in the scanner's mm, from random points in the mask `seeds`, along each peak there.

    Each step is Euler's, x ← x + step · u(x). A draw turns each peak's axis u to u + (I − u uᵀ) ε, normalised, with
    ε ~ N(0, s² I) and s = cone / √(−2 ln 0.05). It keeps the peaks whose chance exceeds one uniform number a voxel.
    """
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import eudx_tracking

    rng = np.random.default_rng(rules.seed)
    # dipy tracks along the image's own axes, in mm.
    sizes = np.linalg.norm(field.affine[:3, :3], axis=0)
    to_scanner = field.affine / np.append(sizes, 1)
    present = np.linalg.norm(field.peaks, axis=4) > 0
    axes = _unit(field.peaks[present] @ np.linalg.inv(to_scanner[:3, :3]).T)
    deviations = np.radians(field.cones[present])[:, None] / RAYLEIGH_95
    # dipy takes a peak as an index into a list of directions. Here each peak has an entry of its own.
    indices = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1).astype(np.int32)
    inside = BinaryStoppingCriterion(present.any(3).astype(float))
    seed_voxels = np.argwhere(seeds).repeat(rules.density, 0)
    for _ in range(max(rules.draws, 1)):
        drawn, exists = axes, present
        if rules.draws:
            offsets = rng.normal(0, deviations, axes.shape)
            drawn = _unit(axes + offsets - axes * np.sum(offsets * axes, 1, keepdims=True))
            exists = present & (rng.random((*present.shape[:3], 1)) < field.chances)
        order = np.argsort(~exists, axis=3, kind="stable")  # dipy stops at the first empty place
        peak_indices = np.take_along_axis(np.where(exists, indices, -1), order, 3)
        at_seeds = peak_indices[tuple(seed_voxels.T)]
        starts, peaks = np.nonzero(at_seeds >= 0)
        if not len(starts):
            continue
        peak_values = (peak_indices >= 0).astype(float)
        for line in eudx_tracking(
            (seed_voxels[starts] + rng.uniform(-_SEED_OFFSET, _SEED_OFFSET, (len(starts), 3))) * sizes,
            inside,
            np.diag(np.append(sizes, 1)),
            seed_directions=drawn[at_seeds[starts, peaks]],
            pam=SimpleNamespace(peak_indices=peak_indices, peak_values=peak_values, odf_vertices=drawn),
            min_len=rules.min_length,
            max_len=_LONGEST,
            step_size=rules.step,
            max_angle=rules.angle,
            random_seed=1,
            nbr_threads=1,
        ):
            if len(line) > 1 and (len(line) - 1) * rules.step >= rules.min_length:
                yield apply_affine(to_scanner, line).astype(np.float32)


def voxels_of(points: np.ndarray, to_voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The flat index [...] of the voxel round(`to_voxels` x) of each point x [..., 3]; −1 outside the image."""
    index = np.rint(apply_affine(to_voxels, points)).astype(int)
    is_inside = ((index >= 0) & (index < shape)).all(-1)
    return np.where(is_inside, np.ravel_multi_index(np.moveaxis(index, -1, 0), shape, "clip"), -1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
