import copy

import numpy as np
import pytest
import torch
from nflows import distributions, flows

from sbi_dmri import Protocol, fit, load_posterior, simulate
from sbi_dmri.training.published import fitting, thesis
from sbi_dmri.training.published.maf import MaskedAutoregressive
from sbi_dmri.training.published.thesis import ThesisMaf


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
        made.autoregressive_net.final_layer.bias[::2] = 0.9  # scales above 1, so that little mass leaks
        made.autoregressive_net.final_layer.bias[1::2] = 0.02 * torch.arange(5)
    u = torch.quasirandom.SobolEngine(5, scramble=True, seed=0).draw(2**16)
    density = maf.log_prob(u, context.expand(len(u), -1)).exp()
    assert density.mean() == pytest.approx(1, abs=0.05)
    draws = maf.sample(context, torch.rand(1, 10_000, 2, 5))[0]
    np.testing.assert_allclose(draws.mean(0), density @ u / density.sum(), atol=0.01)


def test_a_short_run_of_the_recipe_is_stored_and_reads_signals(command, tmp_path):
    small = ("closed_form_size=20000", "max_epochs=8", "steps=5", "check_size=100", "batch_size=32")
    settings = ("recipe=thesis", "protocol=hcp_mgh", f"out={tmp_path / 'run'}", *(f"trainer.{s}" for s in small))
    status, _, messages = command("train", *settings)
    assert status == 0 and "published recipe ignores noise" in messages
    made = simulate(Protocol.named("hcp_mgh"), "sandi", 200, snr=1000)
    draws = fit(made.signal, made.protocol, posterior=load_posterior(tmp_path / "run"), sigma=made.sigma).samples(30)
    assert np.corrcoef(draws["f_n"].mean(1), made.truth["f_n"])[0, 1] > 0.6
    corners = load_posterior(tmp_path / "run")._inner.network.joint.corners
    np.testing.assert_allclose(corners, [[0, 0, 0], [1, 1750 / 2450, 0.99]], atol=1e-6)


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
