import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from sbi_dmri import Protocol
from sbi_dmri.simulators import departures
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.summaries.fascicles import N_AXIS_FEATURES, QuickFascicleFits

HCP = Protocol.named("hcp_1200")


def test_a_fan_has_the_signal_of_its_fibres():
    dispersion, fan, sharpness = 0.15, 0.3, 4.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)  # of a standard normal
    x, y = (grid.ravel() for grid in np.meshgrid(np.hypot(dispersion, fan) * nodes, dispersion * nodes))
    fibres = np.column_stack([x, y, np.full_like(x, np.sqrt(1 - 2 * dispersion**2 - fan**2))])
    gradients = HCP.bvecs[~HCP.is_b0][:30]
    inputs = gradients[:, 2], gradients[:, 0], dispersion, fan, sharpness
    cosine_squared = departures.fanned_cosine(*map(torch.tensor, inputs)).numpy()
    summed = np.average(np.exp(-sharpness * (fibres @ gradients.T) ** 2), 0, np.outer(weights, weights).ravel())
    np.testing.assert_allclose(np.exp(-sharpness * cosine_squared), summed, atol=1e-6)


@pytest.mark.parametrize("name", ["diamond", "diamond_m2", "multitensor"])
@pytest.mark.parametrize("isotropic", ["free", "restricted"])
def test_fractions_sum_to_one_and_departures_of_no_size_change_nothing(name, isotropic):
    model = built_in(name)(HCP, options={"isotropic": isotropic}).with_departures()
    tissue = model.draw(500, torch.Generator().manual_seed(0))
    total = sum(values for key, values in tissue.items() if key.startswith("f_"))
    np.testing.assert_allclose(total, 1, atol=1e-5)
    ideal, gap = tissue[departures.KEY + "any"] == 0, (model.real_signal(tissue) - model.signal(tissue)).abs().amax(1)
    assert gap[ideal].max() < 1e-3 and gap[~ideal].median() > 0.01


def test_the_fits_to_a_thinned_protocol_turn_with_the_table():
    model = built_in("diamond")(HCP, {"n_fascicles": 2})
    turn = Rotation.random(rng=np.random.default_rng(0)).as_matrix()
    signal = model.signal(model.draw(100, torch.Generator().manual_seed(0)))
    signal = signal + 0.01 * torch.randn(signal.shape, generator=torch.Generator().manual_seed(1))
    first, second = (QuickFascicleFits(p)(signal).numpy() for p in (HCP, Protocol(HCP.bvals, HCP.bvecs @ turn.T)))
    assert np.median(np.abs(first - second)[:, N_AXIS_FEATURES:].max(1)) < 0.01
    assert np.median(np.abs((first[:, 3:6] @ turn.T * second[:, 3:6]).sum(1))) > 0.9999
