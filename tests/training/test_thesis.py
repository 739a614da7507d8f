import copy

import numpy as np
import pytest
import torch
from nflows import distributions, flows
from scipy import stats

from sbi_dmri import Protocol, fit, load_posterior, simulate
from sbi_dmri.training.published import fitting, thesis
from sbi_dmri.training.published.maf import MaskedAutoregressive
from sbi_dmri.training.published.thesis import ThesisMaf
from tests.shortcuts import cut_training_short


def _order_of_rows(n):
    """As `fit` draws it with the seed 0, whatever the seed of the tests."""
    return np.random.Generator(np.random.PCG64(0)).permutation(n)


def _problem(n):
    torch.manual_seed(0)
    features = torch.randn(n, 2)
    return MaskedAutoregressive(3, 2, 12), features[:, [0, 1, 0]] + 0.3 * torch.randn(n, 3), features


def test_the_loop_takes_adams_steps_on_the_density_that_nflows_gives():
    maf, z, features = _problem(100)  # one batch an epoch, so that shuffling does not matter
    reference = flows.Flow(copy.deepcopy(maf.transform), distributions.StandardNormal([3]))
    losses = fitting.fit(maf, z, features, 15, seed=0)
    held_out, rows = np.split(_order_of_rows(100), [10])
    optimizer, expected = torch.optim.Adam(reference.parameters(), 5e-4), []
    for _ in losses:
        optimizer.zero_grad()
        (-reference.log_prob(z[rows], features[rows]).mean()).backward()
        torch.nn.utils.clip_grad_norm_(reference.parameters(), 5.0)
        optimizer.step()
        expected.append(-reference.log_prob(z[held_out], features[held_out]).mean().item())
    np.testing.assert_allclose(losses, expected, rtol=1e-5)
    torch.testing.assert_close(maf.log_density(z, features), reference.log_prob(z, features))


def test_training_stops_with_the_validation_loss_and_keeps_the_best_epoch():
    maf, z, features = _problem(30)
    held_out = _order_of_rows(30)[:3]
    z[held_out] *= -3  # against the trend of the others, so that their loss soon rises
    losses = fitting.fit(maf, z, features, 5000, seed=0)
    assert len(losses) == np.argmin(losses) + 21
    assert -maf.log_density(z[held_out], features[held_out]).mean().item() == pytest.approx(min(losses), abs=1e-4)


def test_the_statistics_of_theta0_are_those_of_the_printed_equations():
    theta0 = {"f_n": 0.45, "f_s": 0.15, "D_n": 2.5, "C_s": 617.0, "p2": 0.5}
    statistics = thesis.statistics({name: torch.tensor([value]) for name, value in theta0.items()}, 17.5)
    np.testing.assert_allclose(statistics[0], [2.7269, 0.5625, 5.4107, 1.4062, 0.0130, 0.2522], atol=1e-4)


def test_no_parameter_is_first_in_two_mades():
    order, firsts = np.arange(5), set()
    for permutation in ThesisMaf(6, 8).permutations:
        firsts.add(order[0])
        order = order[permutation.numpy()]
    assert len(firsts) == 5


@torch.no_grad()
def test_draws_follow_the_density_on_a_narrower_prior():
    torch.manual_seed(0)
    maf, context = ThesisMaf(6, 8), torch.zeros(1, 6)
    maf.corners.copy_(torch.tensor([[0.1, 0.0, 0.2], [1.0, 0.8, 0.9]]))
    for made in maf.transform._transforms[::2]:
        made.autoregressive_net.final_layer.weight *= 0.3  # or random shifts would move up to 5% out of the prior
        made.autoregressive_net.final_layer.bias[::2] = 0.9  # scales above 1, so that little mass leaks
        made.autoregressive_net.final_layer.bias[1::2] = 0.02 * torch.arange(5)
    # Importance sampling, since few uniform points would fall where the density is.
    proposal = stats.truncnorm(-2.5, 2.5, loc=0.5, scale=0.2)
    points = proposal.ppf(stats.qmc.Sobol(5, rng=np.random.default_rng(0)).random(2**15))
    u = torch.tensor(points, dtype=torch.float32)
    weights = maf.log_prob(u, context.expand(len(u), -1)).exp().numpy() / proposal.pdf(points).prod(1)
    assert weights.mean() == pytest.approx(1, abs=0.05)
    draws = maf.sample(context, torch.rand(1, 10_000, 2, 5))[0]
    np.testing.assert_allclose(draws.mean(0), weights @ points / weights.sum(), atol=0.01)


def _short_run(command, out, closed_forms, epochs):
    small = (f"closed_form_size={closed_forms}", f"max_epochs={epochs}", "steps=5", "check_size=100", "batch_size=32")
    status, _, messages = command(
        "train", "recipe=thesis", "protocol=hcp_mgh", f"out={out}", *(f"trainer.{s}" for s in small)
    )
    assert status == 0 and "published recipe ignores noise" in messages
    return load_posterior(out)


def test_a_run_of_the_recipe_stores_the_priors_corners(command, tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    corners = _short_run(command, tmp_path, closed_forms=500, epochs=1)._inner.network.joint.corners
    np.testing.assert_allclose(corners, [[0, 0, 0], [1, 1750 / 2450, 0.99]], atol=1e-6)


@pytest.mark.slow
def test_a_short_run_of_the_recipe_reads_signals(command, tmp_path, monkeypatch):
    cut_training_short(monkeypatch)
    posterior = _short_run(command, tmp_path, closed_forms=20_000, epochs=3)
    made = simulate(Protocol.named("hcp_mgh"), "sandi", 200, snr=1000)
    draws = fit(made.signal, made.protocol, posterior=posterior, sigma=made.sigma).samples(30)
    assert np.corrcoef(draws["f_n"].mean(1), made.truth["f_n"])[0, 1] > 0.6


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("model.prior.C_s=[10,900]", "C_s 50"),
        ("+model.prior.f_s=[0,0.5]", "fractions"),
        ("protocol=multi_delta model.prior.C_s=[50,500]", "one diffusion"),
    ],
)
def test_what_the_thesis_does_not_cover_is_refused(refused, tmp_path, setting, cause):
    assert cause in refused("train", "recipe=thesis", "protocol=hcp_mgh", f"out={tmp_path / 'run'}", *setting.split())
