"""Kärger exchange between sticks and an isotropic pool (Kärger 1985; Olesen et al. 2022).

Scaled by the square roots of the fractions, the two magnetisations obey dm/dτ = −A(τ)m with a
symmetric A. The waveform is symmetric too, so the echo is |m|² half-way through it.
"""

from itertools import pairwise

import torch
from torch import Tensor

from sbi_dmri.simulators import departures
from sbi_dmri.simulators.compartments import Encoding, ball, decay
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue

RAMP_STEPS = 3  # in each pulse; judgement


def _ramp(n: int) -> list[tuple[float, float]]:
    """∫(τ/δ)² dτ/δ and the duration/δ of each piece of a pulse.

    Each step is two pieces, weighted to be of fourth order (commutator-free Magnus; Blanes and Moan 2006).
    """
    pieces = []
    for start, end in pairwise(i / n for i in range(n + 1)):
        half = (end**3 - start**3) / 6
        tilt = (end - start) ** 2 * (end + start) / 6
        pieces += [(half - tilt, (end - start) / 2), (half + tilt, (end - start) / 2)]
    return pieces


def karger(encoding: Encoding, share: Tensor, neurite: Tensor, outside: Tensor, t_ex: Tensor, finite: bool) -> Tensor:
    """The signal of the exchanging pool, of which the neurites are the `share`.

    `neurite` and `outside` are the two diffusivities. With `finite` pulses the waveform is integrated
    in steps, each solved exactly; with short ones, q is constant for Δ − δ/3.
    """
    return _exchanged(encoding, share, encoding.along * neurite, encoding.b * outside, t_ex, finite)


def _exchanged(encoding: Encoding, share: Tensor, fast: Tensor, slow: Tensor, t_ex: Tensor, finite: bool) -> Tensor:
    """`fast` and `slow` are −ln S of the neurites and of the pool outside, if they did not exchange.

    A step multiplies m by the exponential of −[[mean + split, −flow], [−flow, mean − split]], which is
    e^(−mean) (cosh r · I − sinh r / r · [[split, −flow], [−flow, −split]]) for r² = split² + flow².
    """
    time, pulse = encoding.diffusion_time, encoding.small_delta
    # Each step is its share of b, and its duration.
    steps = [(torch.full_like(time, 0.5), time / 2)]
    if finite:
        steps = [(pulse * area / time, pulse * length) for area, length in _ramp(RAMP_STEPS)]
        plateau = (encoding.big_delta - pulse) / 2
        steps.append((plateau / time, plateau))
    inner, outer = share.clamp_min(1e-12).sqrt(), (1 - share).clamp_min(1e-12).sqrt()
    coupling = inner * outer
    half_sum, half_difference = (fast + slow) / 2, (fast - slow) / 2
    for weight, duration in steps:
        rate = duration / t_ex
        mean = torch.addcmul(rate / 2, half_sum, weight)
        split = torch.addcmul(rate * (0.5 - share), half_difference, weight)
        flow = rate * coupling
        root = torch.addcmul(flow.square() + 1e-12, split, split).sqrt()
        lasting = decay(mean - root)
        half_gap = lasting * torch.expm1(-2 * root) / -2
        even, odd = lasting - half_gap, half_gap / root
        split, flow = odd * split, odd * flow
        inner, outer = (even - split) * inner + flow * outer, (even + split) * outer + flow * inner
    return inner.square() + outer.square()


class ExchangeModel(Model):
    """A model with a `t_ex`, and the choice between short and finite pulses."""

    needs_timing = True
    options = {"pulses": ("finite", "short")}  # noqa: RUF012 (a ClassVar of Model)

    @property
    def finite_pulses(self) -> bool:
        return self.chosen["pulses"] == "finite"

    def _departed_pool(self, p: Tissue, encoding: Encoding, f_e: Tensor) -> Tensor:
        """The signal of f_n and `f_e` together. The free water among the latter does not exchange."""
        fluid = f_e * p[departures.KEY + "free_water"]
        pool = p["f_n"] + f_e - fluid
        fast = departures.neurite_exponent(p, encoding, p["D_n"], self.free_water)
        slow = departures.spread(encoding.b * p["D_e"], p[departures.KEY + "isotropic_spread"])
        exchanging = _exchanged(encoding, p["f_n"] / pool.clamp_min(1e-9), fast, slow, p["t_ex"], self.finite_pulses)
        return pool * exchanging + fluid * ball(encoding, self.free_water)

    def notes(self) -> list[str]:
        if self.finite_pulses:
            return ["Exchange is integrated over the finite pulses."]
        return ["Exchange is computed for short pulses, at the diffusion time Δ − δ/3."]
