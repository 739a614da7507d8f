import pytest

import sbi_dmri
from sbi_dmri import Fractions, InputError, Parameter, Protocol, ball, fit, simulate, stick, train

PROTOCOL = Protocol.named("coelho_sde")


def model(kernel=None, derived=None):
    class Mine(sbi_dmri.Model):
        def parameters(self):
            return [Fractions("a", "b", "c"), Parameter("D", 0.5, 3, "um2/ms")]

        def kernel(self, p, encoding):
            return (
                kernel(p, encoding)
                if kernel
                else p["a"] * stick(encoding, p["D"]) + p["b"] * ball(encoding, 1) + p["c"]
            )

        def derived(self, p):
            return {"t": derived(p)} if derived else {}

    return Mine


def test_a_ratio_that_is_undefined_in_a_corner_still_gets_its_range():
    ratio = model(derived=lambda p: p["a"] / (p["a"] + p["b"]))(PROTOCOL).reported[-1]
    assert (ratio.name, ratio.low, ratio.high) == ("t", 0, 1)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        ({"kernel": lambda p, encoding: p["A"]}, r"test_own_model.py, line \d+, with KeyError"),
        ({"kernel": lambda p, encoding: p["a"] * stick(encoding, p["D"])}, "not 1 at b = 0"),
        ({"derived": lambda p: p["a"] / (1 - p["a"] + 1e-6)}, "something bounded"),
    ],
)
def test_slips_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        train(PROTOCOL, model(**mistake), steps=1, progress=False)


def test_a_posterior_is_not_used_for_a_model_that_was_edited_since():
    posterior, signal = train(PROTOCOL, model(), steps=1, progress=False), simulate(PROTOCOL, model(), 3, snr=50).signal
    assert fit(signal, PROTOCOL, model(), posterior=posterior).status.all()
    edited = model(lambda p, encoding: p["a"] * ball(encoding, p["D"]) + p["b"] + p["c"])
    with pytest.raises(InputError, match="has changed"):
        fit(signal, PROTOCOL, edited, posterior=posterior)
