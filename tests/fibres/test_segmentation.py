import itertools

import numpy as np
import pytest

from sbi_dmri.fibres.segmentation import manifold
from sbi_dmri.fibres.segmentation.cuts import cheapest_cut, neighbourhood
from sbi_dmri.fibres.segmentation.front import segment

X, Y, Z = np.indices((36, 30, 1))
SEED = (abs(X - 18) < 3) & (abs(Y - 15) < 2)


def fibres(angles):
    axes = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], -1)
    return 0.4 * np.eye(3) + 1.2 * axes[..., None] * axes[..., None, :]


def noisy(tensors, spread=0.08):
    return manifold.from_tangent(tensors, np.random.default_rng(0).normal(0, spread, (*tensors.shape[:3], 6)))


def grown(tensors, seed=SEED, spacing=(1, 1, 1), **options):
    return segment(tensors, manifold.is_positive_definite(tensors), seed, np.array(spacing, float), **options)


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def test_the_cut_is_the_cheapest_of_all():
    rng = np.random.default_rng(0)
    first, second = np.triu_indices(8, 1)
    choices = np.array(list(itertools.product([False, True], repeat=8)))
    for _ in range(10):
        gains, costs = rng.integers(-12, 13, 8) / 2, rng.integers(0, 4, len(first)) / 4
        every = np.vstack([cheapest_cut(gains, first, second, costs), choices])
        energies = (every[:, first] != every[:, second]) @ costs - every @ gains
        assert energies[0] == energies.min()


@pytest.mark.parametrize(("shape", "spacing"), [((40, 40, 20), (1, 1, 2)), ((40, 1, 20), (1, 7, 2))])
def test_a_cut_measures_the_area_of_a_ball(shape, spacing):
    ball = np.linalg.norm((np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * spacing, axis=-1) < 15.5
    steps, areas = neighbourhood(shape, np.array(spacing, float))
    area = areas @ [np.sum(ball != np.roll(ball, step, (0, 1, 2))) for step in steps]
    expected = 2 * np.pi * 15.5 / 2**0.5 if shape[1] == 1 else 4 * np.pi * 15.5**2 / 2 ** (2 / 3)
    assert area == pytest.approx(expected, rel=0.03)


def test_a_bending_bundle_among_several_tissues_and_missing_tensors():
    bundle = abs(Y - 15 - 3 * np.sin((X - 18) / 6)) < 3.5
    tensors = fibres(np.where(bundle, np.arctan(np.cos((X - 18) / 6) / 2), 1.3))
    tensors[~bundle & (Y > 15)], tensors[~bundle & (X > 26)] = 3 * np.eye(3), 0.8 * np.eye(3)
    tensors = noisy(tensors)
    tensors[::7, ::5], tensors[3::7, 2::5] = np.nan, 0
    usable, outcome = manifold.is_positive_definite(tensors), grown(tensors)
    assert outcome.ending == "settled" and dice(outcome.region, bundle & usable) > 0.98
    assert not outcome.region[~usable].any()
    change = np.array([[2, 1, 0], [0, -1, 3], [1, 0, 1]]) * 1e-3
    np.testing.assert_array_equal(grown(change @ tensors @ change.T).region, outcome.region)


def test_a_volume_without_noise_gives_only_the_bundle_that_was_seeded():
    x, y, z = np.indices((24, 24, 8))
    seeded, other = np.hypot(y - 6, 2 * (z - 4)) < 4.5, np.hypot(y - 17, 2 * (z - 4)) < 4.5
    outcome = grown(fibres(np.where(seeded | other, 0.0, 1)), seeded & (x == 12), (1, 1, 2))
    np.testing.assert_array_equal(outcome.region, seeded)


def test_smoothness_helps_where_voxels_are_ambiguous():
    bundle = abs(Y - 15) < 5
    tensors, seed = noisy(fibres(np.where(bundle, 0, 0.25)), 0.15), (abs(X - 18) < 7) & (abs(Y - 15) < 4)
    assert dice(grown(tensors, seed).region, bundle) > 0.95 > dice(grown(tensors, seed, smoothness=0).region, bundle)
