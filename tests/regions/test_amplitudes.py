import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import eval_legendre

from sbi_dmri import Model, Noise, Parameter, Protocol, stick
from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.regions.floor import without_floor
from sbi_dmri.regions.forward import Forward
from sbi_dmri.simulators.lookup import model_type
from support.fitting import rician

HCP = Protocol.named("hcp_1200")


@pytest.mark.parametrize(("coils", "lowest"), [(1, 0.8), (4, 1.5)])
def test_the_floor_is_gone_from_an_average(coils, lowest):
    truth = np.array([lowest, 2, 3, 6, 15, 40, 200.0])
    levels = (np.arange(2000)[:, None] + 0.5) / 2000  # even quantiles have no sampling error
    noisy = torch.tensor(np.sqrt(stats.ncx2.ppf(levels, 2 * coils, truth**2)), dtype=torch.float32)
    mended = without_floor(noisy, torch.ones(()), Noise() if coils == 1 else Noise("ncchi", coils))
    assert noisy.mean(0)[0] - lowest > 0.5
    assert float(mended.mean(0)[0]) == pytest.approx(lowest, abs=1 / 7)
    assert mended.mean(0)[1:].numpy() == pytest.approx(truth[1:], abs=0.075)  # the method's own bias is up to 0.072


def test_mean_amplitudes_hardly_move_with_the_noise():
    cosines = HCP.bvecs @ [0.6, 0, 0.8]
    clean = np.exp(-HCP.b * (0.4 + 0.6 * cosines**2))
    amplitudes = Amplitudes(model_type("standard")(HCP), Noise())
    exact = amplitudes(torch.tensor(clean[None]).float())[0].numpy()
    noisy = torch.from_numpy(rician(np.tile(clean, (4000, 1)), 1 / 15, 0))
    assert np.abs(amplitudes(noisy).mean(0).numpy() - exact).max() > 0.015
    assert amplitudes(noisy, torch.full((4000, 1), 1 / 15)).mean(0).numpy() == pytest.approx(exact, abs=0.003)


def test_a_stick_has_the_amplitudes_of_its_legendre_series():
    model = model_type("standard")(HCP, {"f": 1, "D_a": 2, "f_w": 0})
    forward = Forward(model, Amplitudes(model, Noise()))
    z = torch.tensor([[[0, 0, 9, 9.0]]])  # p₂ = p₄ = 1.02
    xi = (np.arange(4000) + 0.5) / 4000
    moments = {n: np.exp(-2 * np.outer([1, 2, 3], xi**2)) @ eval_legendre(n, xi) / len(xi) for n in (0, 2)}
    ours = forward(z, {})[0, 0].numpy()
    assert ours[:3] == pytest.approx(moments[0], abs=1e-4)
    assert ours[3:6] == pytest.approx(-1.02 * np.sqrt(5) * np.abs(moments[2]), rel=0.02)  # less what softening takes


@pytest.mark.parametrize(
    ("name", "protocol"),
    [
        ("standard", "demo"),
        ("noddi", "hcp_1200"),
        ("noddida", "hcp_1200"),
        ("sandix", "multi_delta"),
        ("sandi", "hcp_mgh"),
    ],
)
def test_the_quick_amplitudes_are_those_of_the_whole_signal(name, protocol):
    model = model_type(name)(Protocol.named(protocol)).with_departures()
    forward, tissue = Forward(model, Amplitudes(model, Noise())), model.draw(200, torch.Generator().manual_seed(0))
    difference = forward.of_tissue(tissue) - forward.amplitudes(model.real_signal(tissue))
    assert difference.mean(0).abs().max() < 5e-4
    assert difference.std(0).max() < 0.006  # aliasing


def test_a_users_kernel_gets_the_layout_that_it_is_promised():
    class Powder(Model):
        def parameters(self):
            return [Parameter("D", 0.5, 3, "um2/ms")]

        def kernel(self, p, encoding):
            assert p["D"].shape[1:] == (1, 1) and encoding.along.ndim == 2
            return stick(encoding, p["D"])

    model = Powder(HCP)
    forward, tissue = Forward(model, Amplitudes(model, Noise())), model.draw(50, torch.Generator().manual_seed(0))
    assert (forward.of_tissue(tissue) - forward.amplitudes(model.signal(tissue))).abs().max() < 0.005
