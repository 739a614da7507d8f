import numpy as np
import pytest
import torch

import sbi_dmri
from sbi_dmri import InputError, Protocol
from sbi_dmri.regions.gaussians import Gaussians
from support.fitting import ideal_fit, scores
from support.phantoms import lesioned_phantom
from tests.shortcuts import with_quick_regions  # noqa: F401

HCP = Protocol.named("hcp_1200")


def fit_phantom(signal, mask, learn_prior):
    return ideal_fit(signal, HCP, "standard", mask=mask, sigma=1 / 30, learn_prior=learn_prior)


@pytest.mark.slow
def test_maps_are_sharper_still_covered_and_keep_a_lesion():
    """A phantom's voxels share the error of its prior, so phantoms are the trials.

    Between them, the shares of the error and of the lesion's contrast that are left are 0.37 ± 0.1 and 0.98 ± 0.09.
    Each bound is about four standard errors from the mean of four.
    """
    errors_left, contrasts_left, coverages = [], [], []
    for seed in range(2, 6):
        signal, mask, truth, white, lesion = lesioned_phantom(HCP, seed, departures=False)
        default, learned = (fit_phantom(signal, mask, learn_prior) for learn_prior in (False, True))
        errors = [np.sqrt(np.mean((result["f"] - truth["f"])[white] ** 2)) for result in (default, learned)]
        contrasts = [f[white].mean() - f[lesion].mean() for f in (truth["f"], learned["f"])]
        errors_left.append(errors[1] / errors[0])
        contrasts_left.append(contrasts[1] / contrasts[0])
        coverages.append([each["coverage_90"] for each in scores(learned, truth).values()])
    assert np.mean(errors_left) < 0.6
    assert np.mean(coverages, 0).min() > 85
    assert np.mean(contrasts_left) > 0.8


def test_draws_and_densities_are_those_of_the_maps():
    signal, mask, _, white, lesion = lesioned_phantom(HCP, 2, departures=False)
    learned = fit_phantom(signal, mask, learn_prior=True)
    for voxel in (tuple(np.argwhere(where)[3]) for where in (white, lesion)):
        draws = learned.samples(6000, voxel)
        for name, values in draws.items():
            deviation = float(learned.map(name, "std")[voxel])
            assert values.mean() == pytest.approx(float(learned[name][voxel]), abs=0.2 * deviation)
            assert values.std() == pytest.approx(deviation, rel=0.2)
    # The mean of g/q over draws from q is the mass of g, here the normal that the draws describe.
    draws = learned.samples(6000, voxel := tuple(np.argwhere(white)[3]))
    points = torch.tensor(np.column_stack(list(draws.values()))).double()
    normal = torch.distributions.MultivariateNormal(points.median(0).values, points.T.cov() / 6)
    assert np.exp(normal.log_prob(points).numpy() - learned.log_prob(draws, voxel)).mean() == pytest.approx(1, abs=0.3)


def test_one_gaussian_gives_the_textbook_posterior():
    rng = torch.Generator().manual_seed(0)
    theta = 0.5 + 0.1 * torch.randn(200_000, 1, generator=rng)
    parts, weights = torch.zeros(len(theta), dtype=torch.long), torch.full((len(theta),), 1 / len(theta))
    one = Gaussians.of(theta, 2 * theta, parts, weights, torch.tensor([[4.0]]).double(), torch.zeros(1).double())
    # The noise is 0.2, as large as the signal's deviation.
    log_joint, residuals = one.given(torch.tensor([[1.4]]), torch.tensor([0.01]))
    assert [float(x) for x in one.marginals(residuals, slice(None))] == pytest.approx([0.6, 0.005], rel=0.02)
    assert float(log_joint) == pytest.approx(-(0.4**2 / 0.08 + np.log(0.08)) / 2, abs=0.02)


@pytest.mark.slow
def test_a_parameter_that_is_usually_fixed_is_learned(brief):
    made = sbi_dmri.simulate(
        HCP, "noddi", 400, snr=40, prior={"d_par": 1.25, "ndi": (0.4, 0.6), "odi": (0.1, 0.2), "fwf": (0, 0.1)}
    )
    result = sbi_dmri.fit(
        made.signal, HCP, "noddi", sigma=made.sigma, prior={"d_par": (1, 2.5)}, learn_prior=True, progress=False
    )
    (figures,) = (finding.figures for finding in result.findings if finding.code == "learned_parameter")
    assert figures["mean"] == pytest.approx(1.25, abs=0.1)
    assert figures["q95"] < 1.6


def test_what_cannot_be_learned_from_is_refused():
    made = sbi_dmri.simulate(HCP, "noddi", 12, snr=40)
    with pytest.raises(InputError, match="fewer than 30 voxels"):
        sbi_dmri.fit(made.signal, HCP, "noddi", sigma=made.sigma, learn_prior=True)
    with pytest.raises(InputError, match="fascicles"):
        sbi_dmri.fit(made.signal, HCP, "diamond", learn_prior=True)
