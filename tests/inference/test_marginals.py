import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sbi_dmri import Parameter
from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.inference.density import Density
from sbi_dmri.inference.marginals import QUANTILES, describe

UNIT = Parameter("x", 0, 1)


def read(components, parameter=UNIT, log_prior=None):
    """`components` has rows of weight, centre and width."""
    weight, centre, width = torch.tensor(components, dtype=torch.float32).T[..., None]
    mixture = Mixture((weight / weight.sum()).log(), centre, width)
    found = describe(mixture, parameter, torch.zeros(64) if log_prior is None else log_prior)
    return {name: value.item() for name, value in found.items()}


component = st.tuples(st.floats(0.02, 1), st.floats(0, 1), st.floats(-6, 0).map(np.exp))


@given(st.lists(component, min_size=4, max_size=4), st.sampled_from(["linear", "log", "cubic"]))
def test_statistics_match_a_dense_grid(components, scale):
    parameter = Parameter("x", 1, 150, scale=scale)
    weight, centre, width = np.array(components).T
    u = (np.arange(100_000) + 0.5) / 100_000
    bells = np.exp(-0.5 * ((u[:, None] - centre) / width) ** 2)
    pdf = (bells / bells.mean(0)) @ weight / weight.sum()
    x, mass = parameter.from_unit(torch.tensor(u)).numpy(), pdf / pdf.sum()
    found = read(components, parameter)
    std = np.sqrt(mass @ (x - mass @ x) ** 2)
    assert found["mean"] == pytest.approx(mass @ x, abs=0.005 * std)
    assert found["std"] == pytest.approx(std, rel=0.01)
    for name, level in QUANTILES.items():
        assert mass[x < found[name]].sum() == pytest.approx(level, abs=0.003)
    assert np.interp(found["map"], x, pdf) > 0.98 * pdf.max()
    assert found["uncertainty"] == pytest.approx(100 * (found["q75"] - found["q25"]) / 149, abs=1e-3)
    least, most = (100 * np.gradient(x)[pdf > share * pdf.max()].sum() / 149 for share in (0.6, 0.4))
    assert 0.97 * least <= found["ambiguity"] <= 1.03 * most
    assert found["information"] == pytest.approx(mass @ np.log2(pdf + 1e-300), abs=0.03)


@given(st.lists(component, min_size=1, max_size=9))
def test_the_grid_is_every_components_points_in_order(components):
    weight, centre, width = torch.tensor(components, dtype=torch.float32).T[..., None]
    points = np.linspace(*((centre + reach * width).clamp(0, 1).numpy() for reach in (-3.4, 3.4)), 7)
    grid = Density(Mixture(weight.log(), centre, width)).grid()
    np.testing.assert_allclose(grid[:, 0], np.sort([0, *points.ravel(), 1]), atol=1e-6)


def test_a_narrow_normal():
    found = read([[1, 0.3, 0.001]])
    assert found["map"] == pytest.approx(0.3, abs=1e-6)
    assert found["ambiguity"] == pytest.approx(0.23548, rel=1e-3)
    assert found["information"] == pytest.approx(-stats.norm(0, 0.001).entropy() / np.log(2), abs=0.01)
    assert (found["stable"], found["degenerate"]) == (1, 0)
    assert read([[1, 0.0, 0.1]])["stable"] == 0


def test_the_prior_itself_carries_no_information():
    prior = torch.tensor(stats.truncnorm.logpdf((np.arange(64) + 0.5) / 64, 0, 2.5, 0, 0.4), dtype=torch.float32)
    assert read([[1, 0, 0.4]], log_prior=prior)["information"] < 0.01 < 0.2 < read([[1, 0, 0.4]])["information"]


@pytest.mark.parametrize(
    ("components", "degenerate"),
    [
        ([[0.5, 0.2, 0.05], [0.5, 0.8, 0.05]], 1),
        ([[0.85, 0.2, 0.001], [0.15, 0.21, 0.001]], 1),
        ([[0.5, 0.0, 0.1], [0.5, 1.0, 0.1]], 1),
        ([[0.95, 0.2, 0.05], [0.05, 0.8, 0.05]], 0),
        ([[0.5, 0.37, 0.1], [0.5, 0.63, 0.1]], 0),
        ([[0.5, 0.5, 0.01], [0.5, 0.5, 0.3]], 0),
    ],
)
def test_degenerate_needs_separate_modes_that_each_hold_mass(components, degenerate):
    assert read(components)["degenerate"] == degenerate


@pytest.mark.parametrize(("mass", "peak"), [(0.05, 0.88), (0.7, 1)])
def test_the_priors_spike_at_a_bound_is_a_peak_only_if_it_holds_most_of_the_mass(mass, peak):
    weight, centre, width = torch.tensor([[1 - mass, 0.88, 0.03], [mass, 1, 1e-3]]).T[..., None]
    described = describe(Mixture(weight.log(), centre, width), UNIT, torch.zeros(64), spike=True)
    assert described["map"].item() == pytest.approx(peak, abs=0.005)
    assert described["degenerate"].item() == (mass > 0.5)
