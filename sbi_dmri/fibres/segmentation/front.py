"""A front that moves out from a seed until it parts two populations of tensors."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from sbi_dmri.fibres.segmentation import manifold
from sbi_dmri.fibres.segmentation.cuts import cheapest_cut, neighbourhood
from sbi_dmri.fibres.segmentation.gaussian import TensorGaussian

# These are judgement.
SMOOTHNESS = 1.0  # ν, in nats for the area of a voxel's face
FEWEST_VOXELS = 8  # a covariance in six dimensions needs seven
FLOODED = 0.5  # of the voxels that have a tensor
MOST_STEPS = 200
_BAND = 2  # voxels from the front, that may change in a step
_SURROUNDINGS = 8  # voxels from the front, that stand for the rest
_SAMPLE = 3000  # voxels; enough for either side's statistics
_RESTING_STEPS = 6
_RESTING_CHANGE = 0.01  # the share of its voxels by which a region at rest may change over those steps

_GOLDEN_RATIO = (5**0.5 - 1) / 2  # the fractions of its multiples are spread evenly

Ending = Literal["settled", "vanished", "strayed", "flooded", "unsettled"]


@dataclass(frozen=True)
class Segmentation:
    region: np.ndarray
    ending: Ending
    steps: int


def segment(
    tensors: np.ndarray, usable: np.ndarray, seed: np.ndarray, spacing: np.ndarray, smoothness: float = SMOOTHNESS
) -> Segmentation:
    """The region Ω, joined to the `seed`, at a local minimum of

        E = ν ∫_∂Ω (1 + g) dA − Σ_Ω ln P₁(D) − Σ_rest ln P₂(D),    g = 1 / (1 + ‖Δβ‖² / 2 tr Λ).

    P₁ is a Gaussian with the region's Karcher mean and covariance Λ, and ν the `smoothness`. P₂ is the Gaussian of the
    voxels near the region, however many tissues they hold: a mixture would learn the part of the structure that the
    front has yet to reach, and halt it. The boundary term g makes the surface cheaper where the tensors on its two
    sides differ by a Δβ that is large for the region. Each step estimates P₁ and P₂, and then minimises E within a
    band around the front.

    Args:
        tensors: [x, y, z, 3, 3], with at least two of x, y and z above 1.
        usable: the voxels that take part, whose tensors must be positive definite.
        spacing: the voxels' three edges, in any unit.
    """
    region = seed & usable
    links = neighbourhood(seed.shape, spacing)
    visited: list[np.ndarray] = []
    for step in range(MOST_STEPS):
        members = np.flatnonzero(region)
        if len(members) < FEWEST_VOXELS:
            return Segmentation(region, "vanished", step)
        if len(members) > FLOODED * usable.sum():
            return Segmentation(region, "flooded", step)
        if _is_at_rest(members, visited):
            return Segmentation(region, "settled", step)
        visited.append(members)
        box = _box(region)
        moved = _moved(tensors[box], usable[box], region[box], links, smoothness)
        pieces = ndimage.label(moved, np.ones((3, 3, 3)))[0]
        region[box] = moved & np.isin(pieces, pieces[seed[box]])
        if moved.sum() >= FEWEST_VOXELS > region.sum():
            return Segmentation(region, "strayed", step + 1)
    return Segmentation(region, "unsettled", MOST_STEPS)


def _is_at_rest(members: np.ndarray, visited: list[np.ndarray]) -> bool:
    """Whether the region repeats itself, or hardly changes: its statistics are from samples, so it may never stop."""
    if any(np.array_equal(members, earlier) for earlier in visited):
        return True
    if len(visited) < _RESTING_STEPS:
        return False
    return len(np.setxor1d(members, visited[-_RESTING_STEPS])) <= _RESTING_CHANGE * len(members)


def _moved(
    tensors: np.ndarray, usable: np.ndarray, region: np.ndarray, links: tuple[np.ndarray, np.ndarray], smoothness: float
) -> np.ndarray:
    """The region after one step."""
    around = _near(region, _SURROUNDINGS) & usable & ~region
    if around.sum() < FEWEST_VOXELS:  # an island of the mask
        return region.copy()
    inside, outside = (TensorGaussian.fitted(_sample(tensors, side)) for side in (region, around))

    band = _near(region, _BAND) & _near(~region, _BAND) & usable
    nodes = _near(band, 1) & usable  # with the fixed voxels that the band touches
    candidates = tensors[nodes].astype(float)
    is_free = band[nodes]
    vectors = manifold.to_tangent(inside.mean, candidates)
    gains = inside.log_density(vectors) - outside.log_density(manifold.to_tangent(outside.mean, candidates))
    gains[~is_free] = np.where(region[nodes][~is_free], np.inf, -np.inf)
    first, second, areas = _pairs(nodes, *links)
    edges = np.square(vectors[first] - vectors[second]).sum(1) / (2 * np.trace(inside.covariance))
    moved = region.copy()
    moved[nodes] = cheapest_cut(gains, first, second, smoothness * areas * (1 + 1 / (1 + edges)))
    return moved


def _pairs(nodes: np.ndarray, steps: np.ndarray, areas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places among the `nodes` of each two that are neighbours, and the area between them."""
    places = np.full(np.add(nodes.shape, 2), -1, np.int32)
    places[1:-1, 1:-1, 1:-1][nodes] = np.arange(nodes.sum())
    strides = np.array(places.strides) // places.itemsize
    neighbours = places.ravel()[np.flatnonzero(places >= 0)[:, None] + steps @ strides]
    first, kinds = np.nonzero(neighbours >= 0)
    return first, neighbours[first, kinds], areas[kinds]


def _near(mask: np.ndarray, voxels: int) -> np.ndarray:
    return ndimage.maximum_filter(mask, 2 * voxels + 1, mode="constant")


def _box(region: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(max(x.min() - _SURROUNDINGS, 0), x.max() + _SURROUNDINGS + 1) for x in np.nonzero(region))


def _sample(tensors: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """By a hash of the voxels' places in the box, so that the sample changes little when the `mask` does."""
    places = np.flatnonzero(mask)
    if len(places) > _SAMPLE:
        places = places[np.argpartition(places * _GOLDEN_RATIO % 1, _SAMPLE)[:_SAMPLE]]
    return tensors[np.unravel_index(places, mask.shape)].astype(float)
