"""The check that `fit` runs, at its real size and limits."""

import numpy as np
import pytest

from sbi_dmri import Protocol, simulate
from sbi_dmri.regions.density import Density
from support.fitting import fit

pytestmark = pytest.mark.usefixtures("real_region_check")


def fit_one_region(**options):
    protocol = Protocol.named("coelho_sde")
    made = simulate(protocol, "noddi", 50, snr=30, prior={"ndi": (0.5, 0.62), "odi": (0.15, 0.25), "fwf": (0.02, 0.1)})
    return fit(made.signal, protocol, "noddi", sigma=made.sigma, labels=np.ones(50), **options)


def test_a_shipped_posterior_passes():
    result = fit_one_region()
    check = result.record["region_check"]
    assert check["passed"] and check["regions"] == 30 and list(check["parameters"]) == result.parameters
    assert result.regions().check == check
    assert "region_check_failed" not in [finding.code for finding in result.findings]


@pytest.mark.slow
def test_intervals_that_are_too_narrow_are_warned_of_and_teach_no_prior(monkeypatch):
    true_means = Density.means

    def overconfident(*arguments):
        draws = true_means(*arguments)
        return draws.mean(1, keepdim=True).lerp(draws, 0.15)

    monkeypatch.setattr(Density, "means", overconfident)
    result = fit_one_region(learn_prior=True)
    check = result.record["region_check"]
    (warning,) = (warning for warning in result.warnings if "may be too narrow" in warning)
    assert not check["passed"] and check["failures"][0] in warning
    assert "no prior is learned" in warning and "learned_prior" not in result.record
