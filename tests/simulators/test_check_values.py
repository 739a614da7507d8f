"""Published values, and other people's simulations."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sbi_dmri import Noise, Protocol, simulate
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.exchange import karger
from sbi_dmri.simulators.soma import soma_constant, soma_radius
from support import reference


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize(
    ("kappa", "p2", "p4", "c2"), [(4, 0.556940, 0.206239, 0.704627), (64, 0.976372, 0.923411, 0.984248)]
)
def test_watson(kappa, p2, p4, c2):
    assert odf.watson_moments(double(kappa), 4)[0].tolist() == pytest.approx([1, p2, p4], abs=1e-6)
    assert odf.mean_square_cosine(double(kappa)).item() == pytest.approx(c2, abs=1e-6)
    assert odf.kappa_from_p2(double(p2)).item() == pytest.approx(kappa, rel=1e-4)
    assert odf.kappa_from_odi(odf.odi_from_kappa(double(kappa))).item() == pytest.approx(kappa)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("radius", "diffusivity", "pulse", "constant"),
    [
        (12, 3, (12.9, 21.8), 616.81),
        (11.3, 2, (12.9, 21.8), 520.53),
        (16.7, 3, (12.9, 21.8), 994.29),
        (10.8, 3, (12.9, 21.8), 501.48),
        (12, 3, (10.6, 43.1), 815.29),
    ],
)
def test_soma(radius, diffusivity, pulse, constant, dtype):
    r, d, c = torch.tensor([radius, diffusivity, constant], dtype=dtype)
    assert soma_constant(r, d, *pulse).item() == pytest.approx(constant, abs=0.01)
    assert soma_radius(c, d, *pulse).item() == pytest.approx(radius, abs=1e-3)


def test_soma_limits():
    narrow = soma_constant(double(10), double(3), 0.01, 2000).item()
    assert narrow == pytest.approx(4 * np.pi**2 * 100 / 5, rel=2e-3)
    large = soma_constant(double(280), double(1), 1, 2).item()
    assert large == pytest.approx(4 * np.pi**2 * (2 - 1 / 3), rel=0.01)


@pytest.mark.parametrize(("small_delta", "largest"), [(1, 0.0052), (30, 0.00074)])
def test_spheres_match_misst(shared, small_delta, largest):
    theirs = np.loadtxt(shared / f"misst/misst_sphere_signal_smalldelta_{small_delta}ms_bigdelta_40ms_radius_5um.txt")
    protocol = Protocol(np.linspace(0, 3000, 100), small_delta=small_delta, big_delta=40)
    ours = simulate(protocol, "sandi", 1, prior={"f_s": 1, "r_s": 5}, free_water_diffusivity=2).signal[0]
    assert np.abs(ours - theirs).max() == pytest.approx(largest, rel=0.03)


def exchanged(b, xi, tissue, pulse, finite):
    encoding = Encoding(torch.tensor([[b]]), torch.tensor([[b * xi**2]]), (pulse,))
    return karger(encoding, *torch.tensor(tissue), finite).item()


def test_karger_check_value():
    assert exchanged(3.0, 0.4, (0.4, 2, 1, 20), (12.9, 21.8), False) == pytest.approx(0.16502724, abs=1e-6)


@given(
    st.floats(0, 10),
    st.floats(0, 1),
    st.tuples(st.floats(0, 1), st.floats(0.1, 3), st.floats(0.1, 3), st.floats(1, 150)),
)
def test_karger_matches_the_matrix_exponential_and_the_integrated_waveform(b, xi, tissue):
    short, finite = (exchanged(b, xi, tissue, (12.9, 21.8), finite) for finite in (False, True))
    assert short == pytest.approx(reference.karger_short(b, xi, *tissue, 17.5), abs=1e-5)
    assert finite == pytest.approx(reference.karger_finite(b, xi, *tissue, 12.9, 21.8), abs=7e-4)


@pytest.mark.parametrize("signal", [0.0, 0.5, 3.0])
@pytest.mark.parametrize("noise", [Noise("rician"), Noise("ncchi", 8), Noise("gaussian")], ids=lambda n: n.kind)
def test_noise_follows_scipy(noise, signal):
    # By chance, the statistic of n draws passes d with the probability 2 exp(−2nd²), which is 10⁻⁶ here.
    draws = noise.apply(torch.full((50_000,), signal), torch.tensor(0.5), torch.Generator().manual_seed(0)).numpy()
    cdf = {
        "rician": stats.rice(signal / 0.5, scale=0.5).cdf,
        "ncchi": lambda x: stats.ncx2(16, (signal / 0.5) ** 2).cdf((x / 0.5) ** 2),
        "gaussian": stats.norm(signal, 0.5).cdf,
    }
    assert stats.kstest(draws, cdf[noise.kind]).statistic < 0.012
