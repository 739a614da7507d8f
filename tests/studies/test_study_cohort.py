"""The simulator that judges group studies gives the models' signals and tells the truth about its tissue."""

import numpy as np
import pytest
from scipy.optimize import brentq

from support.study_cohort import Cohort, attenuation, watson_moments

MODELS = ["standard", "noddi"]
AXES = np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])


def watson_on_sphere(kappa, axis):
    """Points over the sphere, and the share of a Watson lobe at each."""
    z, weights = np.polynomial.legendre.leggauss(48)
    z, azimuth = (part.ravel() for part in np.meshgrid(z, np.arange(96) * np.pi / 48))
    points = np.stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=1)
    shares = np.tile(weights, 96) * np.exp(kappa * (points @ axis) ** 2)
    return points, shares / shares.sum()


@pytest.mark.parametrize(("kappa", "expected"), [(4, [1, 0.556940, 0.206239]), (64, [1, 0.976372, 0.923411])])
def test_watson_moments_match_known_values(kappa, expected):
    np.testing.assert_allclose(watson_moments(kappa)[:3], expected, atol=1e-6)


@pytest.mark.parametrize("p2", [0.1, 0.6, 0.95])
def test_standard_signal_matches_integration_over_the_sphere(p2):
    cohort = Cohort("standard", 3, 0, regions=1)
    b = cohort.bvals / 1000
    kappa = brentq(lambda kappa: watson_moments(kappa)[1] - p2, 0, 100)
    tissue, lobes = 0, []
    for weight, axis in zip([0.7, 0.3], AXES, strict=True):
        points, shares = watson_on_sphere(kappa, axis)
        squares = (points @ cohort.bvecs.T) ** 2
        tissue += weight * shares @ (0.7 * np.exp(-b * 2.9 * squares) + 0.3 * np.exp(-b * (0.5 + 1.3 * squares)))
        lobes.append((np.array([weight]), axis[None]))
    values = np.array([[0.7, 2.9, 1.8, 0.5, 0.1, p2]])
    signal = attenuation("standard", values, lobes, cohort.bvals, cohort.bvecs, immobile=0.03)
    np.testing.assert_allclose(signal[0], 0.9 * (0.97 * tissue + 0.03) + 0.1 * np.exp(-3 * b), atol=3e-4)


@pytest.mark.parametrize("odi", [0.03, 0.2, 0.9])
def test_noddi_signal_matches_integration_over_the_sphere(odi):
    cohort = Cohort("noddi", 3, 0, regions=1)
    b = cohort.bvals / 1000
    points, shares = watson_on_sphere(1 / np.tan(np.pi / 2 * odi), AXES[0])
    squares = (points @ cohort.bvecs.T) ** 2
    tissue = 0.6 * shares @ np.exp(-b * 1.7 * squares) + 0.4 * np.exp(-b * 1.7 * (0.4 + 0.6 * shares @ squares))
    signal = attenuation("noddi", np.array([[0.6, odi, 0.1]]), [(np.ones(1), AXES[:1])], cohort.bvals, cohort.bvecs)
    np.testing.assert_allclose(signal[0], 0.9 * tissue + 0.1 * np.exp(-3 * b), atol=3e-4)


@pytest.mark.parametrize("model", MODELS)
def test_a_change_shows_in_the_truth_and_in_its_region_alone(model):
    cohort = Cohort(model, 2, 0)
    change = np.zeros((cohort.regions, len(cohort.parameters)))
    change[3] = 0.04
    before, after = cohort.scan(0), cohort.scan(0, change)
    np.testing.assert_allclose(after.truth - before.truth, change, atol=0.02)
    np.testing.assert_array_equal(np.abs(after.signal - before.signal).max(-1) > 0.1, cohort.atlas == 4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "artefact",
    [{"gains": [1, 0.98]}, {"smoothing": 0.6}, {"immobile": 0.03}, {"spread": 2}, {"snr": 20}, {"noise_seed": 1}],
)
def test_an_artefact_alters_the_signal_and_not_the_truth(model, artefact):
    cohort = Cohort(model, 2, 0, regions=7)
    clean, faulty = cohort.scan(1), cohort.scan(1, **artefact)
    np.testing.assert_allclose(faulty.truth, clean.truth, atol=1e-6)
    assert np.abs(faulty.signal - clean.signal).max() > 1


def test_the_ventricle_is_bright_fluid_and_sigma_is_the_noise():
    cohort = Cohort("standard", 2, 0)
    scan = cohort.scan(0)
    fluid, unweighted = cohort.atlas == cohort.regions + 1, scan.signal[..., cohort.bvals == 0]
    assert scan.signal.dtype == np.float32
    assert 2 < unweighted[fluid].mean() / unweighted[~fluid].mean() < 3
    assert scan.signal[fluid][:, cohort.bvals == 1000].mean() < 0.08 * unweighted[fluid].mean()
    assert unweighted.var(-1, ddof=1).mean() ** 0.5 == pytest.approx(scan.sigma, rel=0.05)
