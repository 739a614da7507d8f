import numpy as np
import pytest
import torch
from scipy import stats

from sbi_dmri import InputError, Protocol, fit, simulate
from sbi_dmri.diagnostics.degeneracy import modes, ridges
from sbi_dmri.simulators.catalogue import built_in
from support.exact import CONVERGED, exact_posterior, is_degenerate
from tests.shortcuts import as_if_trained_for, cut_checks_short


@pytest.mark.parametrize(("distance", "masses"), [(0, [1]), (2, [1]), (8, [0.25, 0.75])])
def test_modes_of_a_known_mixture(distance, masses):
    parts = [stats.multivariate_normal(np.eye(5)[0] * shift) for shift in (0, distance)]
    rng = np.random.default_rng(0)
    points = np.concatenate([part.rvs(n, random_state=rng) for part, n in zip(parts, (3000, 1000), strict=True)])
    labels = modes(points, np.log(0.75 * parts[0].pdf(points) + 0.25 * parts[1].pdf(points)))
    assert sorted(np.unique(labels, return_counts=True)[1] / 4000) == pytest.approx(masses, abs=0.01)


def test_a_long_curved_ridge_is_one_solution():
    x, noise = np.random.default_rng(0).normal(size=(2, 4000))
    assert len(set(modes(np.column_stack([x, x**2 + 0.05 * noise]), -(x**2 + noise**2) / 2))) == 1


def test_a_ridge_is_given_in_the_parameters_own_names_and_units():
    a, c, noise = np.random.default_rng(0).normal(size=(3, 40_000))
    fixed, free = ridges({"a": 10 * a, "b": 3 - 0.5 * a + 0.01 * noise, "c": c})
    (ridge,) = fixed
    assert set(ridge.weights) == set(free) == {"a", "b"}
    assert (ridge.weights["a"], ridge.value, ridge.std) == pytest.approx(
        ridge.weights["b"] * np.array([0.05, 3, 0.01]), rel=0.03
    )
    assert free["b"] / free["a"] == pytest.approx(-0.05, rel=0.01) and " = " in str(ridge)
    assert ridges({"a": a, "c": c}) == ([], {})


def test_a_mask_of_two_tissues_has_two_solutions():
    demo = Protocol.named("demo")
    tissue = {"f": 0.6, "D_a": 2, "D_e_par": 1.5, "D_e_perp": 0.5, "p2": 0.7}
    made = [simulate(demo, "standard", n, snr=100, prior=tissue | {"f_w": f_w}) for n, f_w in ((6, 0.05), (2, 0.6))]
    result = fit(np.concatenate([m.signal for m in made]), demo, posterior=as_if_trained_for(demo), sigma=0.01)
    found = result.solutions(np.ones(8, bool))
    assert sum(solution.mass for solution in found if solution.mean["f_w"] > 0.4) == pytest.approx(0.25, abs=0.02)
    assert result.solutions(0)[0].mean["f"] == pytest.approx(0.6, abs=0.06)
    with pytest.raises(InputError, match="empty"):
        result.solutions(np.zeros(8, bool))


PROTOCOL = Protocol([0, 0, 1000, 2500, 5000, 2500, 5000], small_delta=4, big_delta=[12] * 5 + [40] * 2)
SETTINGS = {"prior": {"D_n": 2, "t_ex": 20}, "model_options": {"pulses": "short"}}


@pytest.mark.slow
def test_the_exact_reference_matches_a_grid_and_the_flows_match_it(monkeypatch):
    cut_checks_short(monkeypatch)
    model = built_in("nexi")(PROTOCOL, SETTINGS["prior"], options=SETTINGS["model_options"])
    made = simulate(PROTOCOL, "nexi", 3, snr=40, noise="gaussian", **SETTINGS)
    result = fit(made.signal, PROTOCOL, "nexi", sigma=made.sigma, steps=400, progress=False, **SETTINGS)
    axis = (torch.arange(200) + 0.5) / 200
    clean = model.signal(model.prior.from_unit(torch.cartesian_prod(axis, axis))).numpy()
    for voxel, signal in enumerate(made.signal):
        exact = exact_posterior(model, signal, made.sigma, "gaussian")
        # With S₀ integrated out, under a flat prior.
        norm = np.square(clean).sum(1)
        log_l = (clean @ signal) ** 2 / norm / (2 * made.sigma**2) - 0.5 * np.log(norm)
        mass = np.exp(log_l - log_l.max()).reshape(200, 200)
        assert exact.gap < CONVERGED
        ours = model.prior.to_unit({name: torch.tensor(x) for name, x in result.samples(3000, voxel).items()})[0]
        for d, marginal in enumerate((mass.sum(1), mass.sum(0))):
            below = (exact.u[:, d, None] < axis.numpy() + 0.0025).mean(0)
            assert np.abs(below - np.cumsum(marginal) / marginal.sum()).max() < 0.04
            assert stats.ks_2samp(ours[:, d], exact.u[:, d]).statistic < 0.15


def test_the_degenerate_rule_on_draws():
    noise = np.random.default_rng(0).normal(0, 0.05, 3000)
    assert is_degenerate(noise + np.repeat([0.2, 0.8], [600, 2400])) and not is_degenerate(noise + 0.5)
