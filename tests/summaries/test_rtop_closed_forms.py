import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.special import erf

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators.catalogue import built_in
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.exchange import karger
from sbi_dmri.simulators.odf import legendre_quadrature
from sbi_dmri.summaries.rtop_exchange import RtopExchange, exchange_statistics
from sbi_dmri.summaries.rtop_lemonade import RtopLemonade, sandi_statistics

TIME = 17.5  # ms, as in hcp_mgh
SOMA = 1 / (4 * math.pi**2 * TIME)  # from C_s to an apparent diffusivity
MGH = Protocol.named("hcp_mgh")


def tensors(*values):
    return [torch.tensor([value], dtype=torch.float64) for value in values]


def tissue(**values):
    return dict(zip(values, tensors(*values.values()), strict=True))


# f_s, the neurites' share, D_n, D_s′, D_e, t/t_ex
EXCHANGING = tensors(0.33, 0.5, 2, 1000 * SOMA, 1, TIME / 20)


def exact_average(b):
    f_s, share, neurite, soma, outside, _ = EXCHANGING
    xi, weights = legendre_quadrature(200, 0)
    size, t_ex = tensors(b, 20)
    encoding = Encoding(size[None], b * xi[None] ** 2, ((12.9, 21.8),))
    pool = karger(encoding, share, neurite, outside, t_ex, finite=False) @ weights
    return float((1 - f_s) * pool + f_s * torch.exp(-b * soma))


def test_the_thesis_example():
    theta = tissue(D_n=2.5, C_s=617, p2=0.5, f_s=0.15, f_n=0.45, f_e=0.4, D_e=1)
    found = RtopLemonade(MGH).closed_form(built_in("sandi")(MGH), theta)
    assert found[0].tolist() == pytest.approx([2.7269, 0.5625, 5.4107, 1.4062, 0.0117, 0.2522], abs=6e-5)
    printed = sandi_statistics(*tensors(0.45, 0.15, 2.5, 617 * SOMA, 1, 0.5), as_printed=True)
    assert printed[0].tolist() == pytest.approx([2.7269, 0.5625, 5.4107, 1.4062, 0.0130, 0.2522], abs=6e-5)
    assert 1 - found[0, 4] / printed[0, 4] == pytest.approx(0.10, abs=0.005)


def test_rtop_is_the_integral_of_the_direction_average():
    def integrand(q):
        b = (2 * np.pi * q) ** 2
        stick = np.sqrt(np.pi / (4 * b * 2.5)) * erf(np.sqrt(b * 2.5))
        return 4 * np.pi * q**2 * (0.45 * stick + 0.15 * np.exp(-0.6 * b) + 0.4 * np.exp(-1.2 * b))

    a, b = sandi_statistics(*tensors(0.45, 0.15, 2.5, 0.6, 1.2, 0.5))[0, 4:].tolist()
    assert quad(integrand, 0, 2)[0] == pytest.approx(a + 4 * b, abs=1e-8)


def test_the_exchange_example():
    model = built_in("sandix")(MGH, options={"pulses": "short"})
    example = tissue(f_s=0.33, f_n=0.335, f_e=0.335, D_n=2, D_e=1, C_s=1000, t_ex=20)
    found = RtopExchange(MGH).closed_form(model, example)[0]
    assert found[:2].tolist() == pytest.approx([1.035990, 0.56612], abs=6e-6)
    assert torch.allclose(found, exchange_statistics(*EXCHANGING)[0])


@pytest.mark.parametrize(("b", "percent_low"), [(3, 7.5), (5, 3.2), (10, 0.7)])
def test_the_expansion_behind_the_truncated_rtop_is_as_low_as_stated(b, percent_low):
    # Moving the lower limit of the integral changes a by the integrand there.
    q, step = math.sqrt(b) / (2 * math.pi), 1e-5
    before, after = (
        float(exchange_statistics(*EXCHANGING, start=(2 * math.pi * x) ** 2)[0, 2]) for x in (q - step, q + step)
    )
    expansion = (before - after) / (2 * step) / (4 * math.pi * q**2)
    assert 100 * (1 - expansion / exact_average(b)) == pytest.approx(percent_low, abs=0.06)


def test_b_and_c_are_the_tail_of_the_exchanging_signal():
    b, c = exchange_statistics(*EXCHANGING)[0, 3:].tolist()
    q = math.sqrt(1000) / (2 * math.pi)
    assert 4 * math.pi * q**3 * exact_average(1000) - 2 * b * q**2 == pytest.approx(c, rel=0.01)


def test_very_slow_exchange_is_none_even_in_float32():
    still = sandi_statistics(*tensors(0.335, 0.33, 2, 1000 * SOMA, 1, 0))[0].tolist()
    found = exchange_statistics(*(x.float() for x in (*EXCHANGING[:5], *tensors(1e-7))))[0]
    kurtosis = 3 * (still[2] / 5 / (still[0] / 3) ** 2 - 1)
    assert found[[1, 3, 4]].tolist() == pytest.approx([kurtosis, still[5], 0], abs=1e-5)


def test_models_without_a_closed_form_are_refused():
    with pytest.raises(InputError, match="not for nexi"):
        RtopLemonade(MGH).closed_form(built_in("nexi")(MGH), {})
    with pytest.raises(InputError, match="not for sandi"):
        RtopExchange(MGH).closed_form(built_in("sandi")(MGH), {})
    with pytest.raises(InputError, match="pulses=short"):
        RtopExchange(MGH).closed_form(built_in("nexi")(MGH), {})
