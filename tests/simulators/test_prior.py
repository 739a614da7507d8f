import numpy as np
import pytest
import torch
from scipy import stats

from sbi_dmri import Fractions, InputError, Parameter, Protocol, simulate
from sbi_dmri.simulators.prior import Prior

PROTOCOL = Protocol([0, 1000, 3000], small_delta=12.9, big_delta=21.8)


def cube(n, size):
    return torch.rand(n, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.mark.parametrize("bounds", [{}, {"b": (0.1, 0.3)}, {"a": (0.2, 0.7), "c": (0.1, 0.5)}])
def test_fractions_match_rejection_sampling(bounds):
    ours = Prior([Fractions("a", "b", "c", **bounds)]).from_unit(cube(60_000, 2))
    theirs = dict(zip("abc", np.random.default_rng(0).dirichlet([1, 1, 1], 300_000).T, strict=True))
    kept = np.all([(low <= theirs[k]) & (theirs[k] <= high) for k, (low, high) in (bounds or {"a": (0, 1)}).items()], 0)
    np.testing.assert_allclose(sum(ours.values()), 1, atol=1e-9)
    for name in "abc":  # by chance, the statistic passes 0.015 less than once in 10⁵
        assert stats.ks_2samp(ours[name], theirs[name][kept], method="asymp").statistic < 0.015


def test_the_map_inverts_and_its_jacobian_is_the_density():
    scales = [Parameter("x", 1, 150, scale="log"), Parameter("y", 0, 1, scale="cubic"), Parameter("z", 2, 5)]
    prior = Prior([Fractions("a", "b", "c", b=(0, 0.6)), Fractions("d", "e", "g", e=(0.2, 0.2)), *scales])
    u = cube(5, 6)
    back, log_density = prior.to_unit(prior.from_unit(u))
    np.testing.assert_allclose(back, u, atol=1e-8)
    for point, expected in zip(u, log_density.tolist(), strict=True):
        jacobian = torch.autograd.functional.jacobian(
            lambda v: torch.cat([prior.from_unit(v[None])[p.name] for p in prior.coordinates]), point
        )
        assert -jacobian.slogdet()[1] == pytest.approx(expected, abs=5e-3)


def test_default_priors():
    # By chance, the statistic of n draws passes d with the probability 2 exp(−2nd²), which is 2 · 10⁻⁵ here.
    standard, sandix = (simulate(PROTOCOL, name, 40_000).truth for name in ("standard", "sandix"))
    assert stats.kstest(np.cbrt(standard["f_w"]), "uniform").statistic < 0.012
    assert stats.kstest(sandix["t_ex"], stats.loguniform(1, 150).cdf).statistic < 0.012
    assert stats.kstest(sandix["C_s"], stats.uniform(sandix["C_s"].min(), np.ptp(sandix["C_s"])).cdf).statistic < 0.012
    assert (sandix["r_s"].min(), sandix["r_s"].max()) == pytest.approx((2, 30), abs=0.3)


def test_priors_on_derived_quantities_are_translated():
    radius = simulate(PROTOCOL, "sandi", 10_000, prior={"r_s": (5, 12), "f_s": 0.2}).truth
    assert (radius["r_s"].min(), radius["r_s"].max(), radius["C_s"].max()) == pytest.approx((5, 12, 616.8), rel=0.01)
    np.testing.assert_allclose(radius["f_n"] + radius["f_e"], 0.8, atol=1e-6)
    assert simulate(PROTOCOL, "noddida", 1, prior={"odi": 0.2}).truth["odi"] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "prior", "cause"),
    [
        ("standard", {"Da": (1, 2)}, "no prior on 'Da'"),
        ("standard", {"f": (0.5, 0.2)}, "LO ≤ HI"),
        ("standard", {"f": (0, 2)}, "from 0 to 1"),
        ("standard", {"D_a": (-1, 2)}, "at or above 0"),
        ("standard", {"D_a": (500, 3000)}, "units"),
        ("noddi", {"d_par": 0.0011}, "µm²/ms"),
        ("nexi", {"t_ex": (0, 10)}, "log scale"),
        ("sandi", {"f_n": 0.7, "f_s": 0.7}, "sum to 1"),
        ("sandi", {"C_s": (10, 5000)}, "free water"),
    ],
)
def test_impossible_priors_are_refused(model, prior, cause):
    with pytest.raises(InputError, match=cause):
        simulate(PROTOCOL, model, prior=prior)
