import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, inv, logm, sqrtm
from scipy.stats import ortho_group

from sbi_dmri.fibres.segmentation import manifold


def tensors(n, seed, spread=0.5):
    noise = np.random.default_rng(seed).normal(0, spread, (n, 3, 3))
    return np.array([expm(x + x.T) for x in noise])


def logarithm(base, tensor):
    whitening = inv(sqrtm(base))
    return logm(whitening @ tensor @ whitening)


def test_the_distance_and_its_tangent_vector():
    first, second = tensors(2, 0)
    assert manifold.distance(first, second) == pytest.approx(np.linalg.norm(logarithm(first, second)) / np.sqrt(2))
    np.testing.assert_allclose(manifold.from_tangent(first, manifold.to_tangent(first, second)), second)


def test_the_mean_of_two_is_the_middle_of_their_geodesic():
    first, second = pair = tensors(2, 1)
    np.testing.assert_allclose(manifold.karcher_mean(pair), first @ sqrtm(inv(first) @ second), atol=1e-7)


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")  # SciPy says so far below these tolerances
@pytest.mark.parametrize("spread", [0.1, 1.2])
def test_the_mean_and_covariance_are_those_of_the_chapter(spread):
    """It writes the tangent vectors as M ln(D⁻¹ M), whose inner product is ½ tr(M⁻¹ X M⁻¹ Y)."""
    sample = tensors(12, 2, spread)
    mean = manifold.karcher_mean(sample)
    whitened = np.array([logm(inv(tensor) @ mean) for tensor in sample])
    np.testing.assert_allclose(whitened.mean(0), 0, atol=1e-6)
    gram = np.einsum("ajk,bkj->ab", whitened, whitened) / 2 / 11
    np.testing.assert_allclose(
        np.linalg.eigvalsh(manifold.covariance(mean, sample)), np.linalg.eigvalsh(gram)[-6:], rtol=1e-5
    )


@given(st.integers(0, 10**6), st.lists(st.floats(0.1, 10), min_size=3, max_size=3))
def test_nothing_depends_on_the_frame_or_the_unit(seed, scales):
    left, right = ortho_group.rvs(3, 2, random_state=seed)
    change, sample = left * scales @ right, tensors(9, seed, 0.3)
    changed = change @ sample @ change.T
    np.testing.assert_allclose(manifold.distance(changed[0], changed[1:]), manifold.distance(sample[0], sample[1:]))
    mean, changed_mean = manifold.karcher_mean(sample), manifold.karcher_mean(changed)
    assert manifold.distance(changed_mean, change @ mean @ change.T) < 1e-6
    spectra = [np.linalg.eigvalsh(manifold.covariance(*x)) for x in ((mean, sample), (changed_mean, changed))]
    np.testing.assert_allclose(*spectra, atol=1e-6)


def test_which_tensors_are_on_the_manifold():
    diagonals = [1, 1, 1e-3], [1, 1, 0], [1, -1, -1], [0, 0, 0], [1, np.nan, 1], [np.inf, 1, 1]
    assert manifold.is_positive_definite(np.array([np.diag(x) for x in diagonals])).tolist() == [True] + [False] * 5
