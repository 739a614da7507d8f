import numpy as np
import pytest
from scipy.integrate import lebedev_rule
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct

from sbi_dmri import Protocol
from sbi_dmri.acquisition import gaussian_process as gp

PROTOCOL = Protocol.named("coelho_dde").take(np.arange(5, 65, 2))
AXIAL, RADIAL = np.array([1.0, 2.0, 3.0]), np.array([0.5, 0.1, 3.0])
ORDER, NOISE = 24, 0.05


def covariance(axes, odf_power):
    return gp.signal_covariance(gp.zeppelin_moments(PROTOCOL.b, PROTOCOL.bshape, AXIAL, RADIAL, ORDER), axes, odf_power)


@pytest.fixture(scope="module")
def signals():
    """[volumes, bank, fibres]: each zeppelin's along every axis of a quadrature; and the quadrature's weights."""
    fibres, weights = lebedev_rule(53)
    along = np.einsum("vij,if,jf->vf", PROTOCOL.btensors / 1000, fibres, fibres)
    exponents = PROTOCOL.b[:, None, None] * RADIAL[:, None] + along[:, None] * (AXIAL - RADIAL)[:, None]
    return np.exp(-exponents), weights / weights.sum()


def test_the_covariance_is_the_mean_product_of_signals_over_the_bank_and_the_sphere(signals):
    values, weights = signals
    parallel = np.einsum("vkf,wkf,f->vw", values, values, weights) / len(AXIAL)
    np.testing.assert_allclose(covariance(PROTOCOL.bvecs, np.ones(ORDER // 2 + 1)), parallel, atol=1e-10)
    averages = (values @ weights) @ (values @ weights).T / len(AXIAL)
    np.testing.assert_allclose(covariance(None, [1]), averages, atol=1e-10)
    np.testing.assert_allclose(covariance(PROTOCOL.bvecs, [0.5, 0, 0]), 0.5 * averages, atol=1e-10)


def test_every_form_of_the_regression_matches_scikit_learn(signals):
    values, weights = signals
    # The dot products of these rows are the covariance.
    rows = (values * np.sqrt(weights / len(AXIAL))).reshape(len(PROTOCOL), -1)
    signal = values[:, 1, 7] + np.random.default_rng(0).normal(0, NOISE, len(PROTOCOL))

    def theirs(known):
        regressor = GaussianProcessRegressor(DotProduct(0, "fixed"), alpha=NOISE**2)
        return regressor.fit(rows[known], signal[known]).predict(rows)

    prior = covariance(PROTOCOL.bvecs, np.ones(ORDER // 2 + 1))
    smoothed = theirs(slice(None))
    np.testing.assert_allclose(signal @ gp.regression_weights(prior, NOISE, prior), smoothed, atol=1e-7)

    powers, modes = gp.principal_modes(prior, len(prior))
    assert (np.diff(powers) <= 0).all()
    np.testing.assert_allclose(modes @ (signal @ modes * powers / (powers + NOISE**2)), smoothed, atol=1e-7)

    precision = gp.residual_operator(prior, NOISE)
    np.testing.assert_allclose(signal - precision @ signal, smoothed, atol=1e-7)
    assert signal[0] - precision[0] @ signal / precision[0, 0] == pytest.approx(theirs(slice(1, None))[0], abs=1e-7)
