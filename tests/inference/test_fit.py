"""The Python API."""

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.mixture import GaussianMixture

import sbi_dmri
from sbi_dmri import InputError, Protocol, fit, simulate
from sbi_dmri.defaults import STATISTICS
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.inference.marginals import QUANTILES
from sbi_dmri.posteriors.runs import blank
from sbi_dmri.simulators.catalogue import MODELS, built_in
from sbi_dmri.training import loop
from sbi_dmri.training.config import TrainerConfig
from support.fitting import scores
from support.margins import mean_margin
from tests.shortcuts import as_if_trained_for, cut_checks_short

PROTOCOL = Protocol.named("demo")
NO_REPEATS = Protocol([0, 1000, 2500, 5000, 1000, 2500, 5000], small_delta=5, big_delta=[12] * 4 + [35] * 3)


@pytest.fixture(scope="module")
def voxels():
    return simulate(PROTOCOL, "standard", 300, snr=50, seed=1)


@pytest.fixture(scope="module")
def rough():
    """A posterior of the protocol's own, for what must hold however well it is trained."""
    untrained = blank(built_in("standard")(PROTOCOL).with_departures(), sbi_dmri.Noise(), None, FlowConfig(width=32))
    return loop.train(untrained, TrainerConfig(steps=48, batch_size=128, round_size=16, check_size=200))


@pytest.fixture(scope="module")
def result(rough, voxels):
    return fit(voxels.signal, PROTOCOL, posterior=rough, sigma=voxels.sigma)


@pytest.mark.parametrize("snr", [20, 50, 100])
def test_intervals_cover_and_estimates_beat_the_prior(posterior, snr):
    made = simulate(PROTOCOL, "standard", 10_000, snr=snr, departures=True, seed=snr)
    found = scores(fit(800 * made.signal, PROTOCOL, posterior=posterior, sigma=800 / snr), made.truth)
    for name, row in found.items():
        assert (row["coverage_50"], row["coverage_90"]) == pytest.approx((50, 90), abs=3), name
        assert row["rmse"] < 0.85 * made.truth[name].std()


def test_marginal_flows_agree_with_joint_draws(voxels):
    result = fit(voxels.signal[:150], PROTOCOL, posterior=as_if_trained_for(PROTOCOL), sigma=voxels.sigma)
    for name, draws in result.samples(1000).items():
        for statistic, level in QUANTILES.items():
            below = (draws < result.map(name, statistic)[:, None]).mean(1)
            assert np.abs(below - level).mean() < 0.05, (name, statistic)


def test_chunks_threads_and_units_do_not_matter(rough, voxels, result):
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(3 - min(threads, 2))
        other = fit(1e4 * voxels.signal, PROTOCOL, posterior=rough, sigma=200, chunk_size=47)
        draws = other.samples(100)["f"]
    finally:
        torch.set_num_threads(threads)
    for name in result.parameters:
        for statistic in STATISTICS:
            tolerance = 0.1 if statistic in ("uncertainty", "ambiguity") else 2e-3
            np.testing.assert_allclose(other.map(name, statistic), result.map(name, statistic), atol=tolerance)
    few, many = result.samples(100)["f"], draws
    assert np.mean(np.abs(few - many) < 1e-4) > 0.999


def test_bad_voxels_get_a_status_and_leave_the_others_alone(rough, voxels, result):
    signal, sigma, mask = voxels.signal.copy(), np.full(300, voxels.sigma), np.arange(300) > 0
    signal[1, 50], signal[2, 0], signal[3], signal[4, 6:] = np.nan, np.inf, 0, 0
    signal[5] *= -1
    sigma[6], sigma[7] = 1, np.nan
    found = fit(signal, PROTOCOL, posterior=rough, sigma=sigma, mask=mask)
    assert found.status[:9].tolist() == [0, 2, 2, 3, 3, 3, 4, 5, 1]
    assert found["f"][0] == 0 and np.isnan(found["f"][1:8]).all() and np.isnan(found.samples(2)["f"][1:8]).all()
    np.testing.assert_allclose(found["f"][8:], result["f"][8:], atol=1e-4)
    assert any("7 of 299 voxels" in warning for warning in found.warnings)
    with pytest.raises(InputError, match="no signal"):
        found.samples(10, 3)


def test_a_voxels_density_is_normalised_in_the_parameters_own_units(monkeypatch):
    """By Gauss–Legendre quadrature, which has no sampling error. Any weights must give a normalised density."""
    cut_checks_short(monkeypatch)
    model = built_in("standard")(PROTOCOL, {"D_e_par": 1.5, "D_e_perp": 0.5})
    posterior = blank(model, sbi_dmri.Noise(), None, FlowConfig(width=32))
    rng = torch.Generator().manual_seed(0)
    for weights in posterior.network.joint.parameters():
        weights.data += 0.02 * torch.randn(weights.shape, generator=rng)
    made = simulate(PROTOCOL, "standard", 200, snr=20, seed=3)
    posterior.network.adapt(posterior.features(torch.tensor(made.signal), torch.tensor([[0.05, 0]]).expand(200, 2)))
    found = fit(made.signal[0], PROTOCOL, posterior=posterior, sigma=made.sigma)
    assert found["f"].shape == ()

    nodes, weights = np.polynomial.legendre.leggauss(18)
    x, dx = (nodes + 1) / 2, weights / 2
    rules = {
        "f": (0.02 + 0.96 * x, 0.96 * dx),
        "D_a": (0.5 + 2.5 * x, 2.5 * dx),
        "f_w": (x**3, 3 * x**2 * dx),  # its density has a pole at 0
        "p2": (x, dx),
    }
    points, lengths = (np.meshgrid(*axes, indexing="ij") for axes in zip(*rules.values(), strict=True))
    values = dict(zip(rules, points, strict=True))
    assert np.sum(np.exp(found.log_prob(values, ())) * np.prod(lengths, 0)) == pytest.approx(1, abs=0.01)
    assert found.log_prob(values | {"D_a": 3.5}, ()).max() == -np.inf


def test_a_trained_density_is_normalised_in_all_six_parameters(monkeypatch):
    """By importance sampling, in z = Φ⁻¹ of each parameter's share of its range. The proposal is a Gaussian mixture
    around the voxel's draws. Any proposal would give the same integral, so it need not be right."""
    cut_checks_short(monkeypatch)
    made = simulate(PROTOCOL, "standard", 1, snr=5, seed=3)
    found = fit(made.signal[0], PROTOCOL, posterior=as_if_trained_for(PROTOCOL), sigma=made.sigma)
    low, high = np.array([[0.02, 0.5, 0.5, 0.05, 0, 0], [0.98, 3, 3, 1.5, 1, 1]])
    draws = np.column_stack(list(found.samples(4000, ()).values()))
    shares = ((draws - low) / (high - low)).clip(1e-6, 1 - 1e-6)
    mixture = GaussianMixture(12, reg_covar=0.05, random_state=0).fit(stats.norm.ppf(shares))
    z = mixture.sample(2**17)[0]
    values = low + (high - low) * stats.norm.cdf(z)
    log_proposal = mixture.score_samples(z) - (stats.norm.logpdf(z) + np.log(high - low)).sum(1)
    weights = np.exp(found.log_prob(dict(zip(found.parameters, values.T, strict=True)), ()) - log_proposal)
    assert mean_margin(weights) < 0.03
    assert weights.mean() == pytest.approx(1, abs=0.03)


def test_corner_plot(result):
    figure = result.corner(4, ["f", "D_a"], truth={"f": 0.5, "D_a": 2}, n=500)
    assert {"f", "D_a (µm²/ms)"} <= {panel.get_xlabel() for panel in figure.axes}


def test_one_posterior_serves_another_free_water_diffusivity_at_scaled_b(rough, voxels, result):
    stronger = Protocol(**PROTOCOL.to_dict() | {"bvals": PROTOCOL.bvals * 1.5})
    cold = fit(voxels.signal, stronger, posterior=rough, sigma=voxels.sigma, free_water_diffusivity=2)
    np.testing.assert_allclose(cold["D_a"], result["D_a"] * 2 / 3, rtol=1e-4)
    np.testing.assert_allclose(cold["f"], result["f"], atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"free_water_diffusivity": 2}, "another protocol"),
        ({"prior": {"D_a": (1, 3)}}, "D_a from 0.5 to 3"),
        ({"model": "noddi"}, "for the model standard"),
        ({"noise": "gaussian"}, "rician noise"),
        ({"summary": "cumulants"}, "summary invariants"),
        ({"sigma": 0}, "positive"),
        ({"sigma": 30}, "image's units"),
        ({"mask": np.ones(7)}, "shape"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_settings_that_the_posterior_was_not_trained_for_are_refused(rough, voxels, settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(voxels.signal, PROTOCOL, posterior=rough, **settings)


@pytest.mark.slow
def test_without_repeats_the_posterior_averages_over_sigma():
    snrs = np.geomspace(10, 1000, 17)[1::2]
    made = [simulate(NO_REPEATS, "nexi", 500, snr=snr, noise="gaussian", seed=i) for i, snr in enumerate(snrs)]
    found = fit(np.concatenate([m.signal for m in made]), NO_REPEATS, "nexi", steps=400, progress=False)
    assert any("averages over SNRs" in warning for warning in found.warnings) and np.isnan(found.sigma).all()
    assert found.misfit[:500].mean() < 0.02
    truth = {name: np.concatenate([m.truth[name] for m in made]) for name in found.parameters}
    assert [row["coverage_90"] for row in scores(found, truth).values()] == pytest.approx([90] * 4, abs=4)


def test_without_repeats_sigma_is_unknown_and_a_warning_says_so(monkeypatch):
    cut_checks_short(monkeypatch)
    made = simulate(NO_REPEATS, "nexi", 20, snr=50, noise="gaussian")
    found = fit(made.signal, NO_REPEATS, "nexi")
    assert any("averages over SNRs" in warning for warning in found.warnings) and np.isnan(found.sigma).all()


@pytest.mark.parametrize("name", [name for name in MODELS if built_in(name).summary == "invariants"])
def test_no_tensor_is_tied_to_the_cpu(name):
    """The meta device holds no values, but refuses to mix with tensors left elsewhere, as a GPU does."""
    posterior = blank(built_in(name)(built_in(name).example_protocol()), sbi_dmri.Noise(), "invariants", FlowConfig())
    tissue = {key: value.to("meta") for key, value in posterior.model.draw(4, torch.Generator()).items()}
    features = posterior.features(posterior.model.signal(tissue), torch.ones(4, 2, device="meta"))
    posterior.network.to("meta")
    uniform = torch.ones(4, 3, 2, len(posterior.model.coordinates), device="meta")
    outputs = [*posterior.sample(features, uniform).values(), *posterior.network.marginals(features).quadrature()]
    assert {output.device.type for output in outputs} == {"meta"}


def test_every_promised_name_exists():
    assert all(getattr(sbi_dmri, name) for name in sbi_dmri.__all__)
