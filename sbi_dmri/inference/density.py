"""A marginal posterior as a function: its density, distribution, moments and peaks, for many voxels at once.

Arrays are [components or points, voxels]. Most of a fit's time is spent here, so the work is done in place.
"""

import math

import torch
from torch import Tensor

from sbi_dmri.flows.mixture import Mixture
from sbi_dmri.flows.normal import normal_cdf
from sbi_dmri.simulators.prior import Parameter

_GRID_POINTS = 7  # for each component; judgement. The sorting network needs one less than a power of two.
_GRID_REACH = 3.4  # in the component's own widths; 2Φ(−3.4) = 0.0007 of its mass lies beyond
# Distances z are in units in which a normal's bell is 2^(−z²), since powers of 2 take a third of the time of exp.
_PER_WIDTH = math.sqrt(math.log2(math.e) / 2)
_FARTHEST = 7.7  # in those units; the bell is then 10⁻¹⁸, whose square is still clear of subnormal numbers
# Φ(t) ≈ 1/(1 + exp(−1.5976 t − 0.070566 t³)), to within 0.00015 (Page 1977), in those units.
_LINEAR = 1.5976 / _PER_WIDTH
_CUBIC = 0.070566 / _PER_WIDTH**3
_CLIMBING_STEPS = 4  # judgement
_LEAST_CURVATURE = 0.3  # share of a lone component's; judgement: it damps the steps where ln q is flat or convex


class Density:
    """q(x) = Σ_k h_k 2^(−z_k²), with z_k = a_k x + b_k."""

    def __init__(self, mixture: Mixture) -> None:
        self.mixture = mixture
        self._weight = mixture.log_weight.exp()
        self._slope = _PER_WIDTH / mixture.width
        self._intercept = (mixture.centre * self._slope).neg_()
        self._at_bounds = torch.stack([self._intercept, self._intercept + self._slope])
        below, up_to_1 = normal_cdf(self._at_bounds, _PER_WIDTH)
        self._mass = self._weight / (up_to_1 - below)
        self._height = self._mass / mixture.width / math.sqrt(2 * math.pi)
        self._offset = (self._mass * below).sum(0).neg_()

    def grid(self) -> Tensor:
        """Rising points from 0 to 1, which resolve every component, however narrow."""
        centre, width = self.mixture.centre, self.mixture.width
        low, high = (torch.add(centre, width, alpha=side * _GRID_REACH).clamp_(0, 1) for side in (-1, 1))
        # Sorted lists of eight, one for each component, and as many more as make their number a power of two.
        count = 1 << max(len(centre) - 1, 1).bit_length()
        lists = centre.new_ones(count, _GRID_POINTS + 1, centre.shape[1])
        steps = torch.linspace(0, 1, _GRID_POINTS, device=centre.device)[:, None]
        torch.addcmul(low[:, None], steps, (high - low)[:, None], out=lists[: len(centre), :-1])
        lists[0] = lists[0].roll(1, 0)
        lists[0, 0] = 0
        return _merged(lists)[: _GRID_POINTS * len(centre) + 2]

    def moments(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation, in the parameter's units."""
        if parameter.scale != "linear":
            points, weights = self.mixture.quadrature()
            values = parameter.from_unit(points)
            mean = (weights * values).sum(0)
            return mean, values.sub_(mean).square_().mul_(weights).sum(0).sqrt()
        # A truncated normal has those of a whole one, and terms in its density at each bound.
        centre = self.mixture.centre
        variance = self.mixture.width.square()
        at_0, at_1 = _bell(self._at_bounds).mul_(self._height * variance)
        mean = (self._weight * centre + at_0 - at_1).sum(0)
        offset = centre - mean
        spread = self._weight * (variance + offset**2) + (offset - mean) * at_0 - (offset + 1 - mean) * at_1
        return parameter.from_unit(mean), (parameter.high - parameter.low) * spread.sum(0).clamp_min(0).sqrt()

    def at(self, x: Tensor, exact: bool = False) -> tuple[Tensor, Tensor]:
        """The density and the distribution function. Unless `exact`, the second uses Page's Φ, in half the time."""
        pdf = torch.full_like(x, 1e-20)
        cdf = self._offset.expand_as(x).clone()
        z, exponent, logit = x.new_empty(3, *x.shape)
        zero = x.new_zeros(())
        linear = x.new_tensor(_LINEAR)
        for slope, intercept, height, mass in zip(self._slope, self._intercept, self._height, self._mass, strict=True):
            torch.addcmul(intercept, x, slope, out=z).clamp_(-_FARTHEST, _FARTHEST)
            torch.addcmul(zero, z, z, value=-1, out=exponent)
            if exact:
                share = normal_cdf(z, _PER_WIDTH)
            else:
                share = torch.add(linear, exponent, alpha=-_CUBIC, out=logit).mul_(z).sigmoid_()
            cdf.addcmul_(share, mass)
            pdf.addcmul_(exponent.exp2_(), height)
        return pdf, cdf

    def climb(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The peak nearest to `x` [voxels], by damped Newton steps on ln q, and its height.

        With ⟨·⟩ the mean over components, weighted by their shares of q(x), and c = 2 ln 2:

            (ln q)′ = −c⟨az⟩,   −(ln q)″ = c⟨a²⟩ − c² var(az).
        """
        c = 2 * math.log(2)
        squared_slope = self._slope.square()
        terms = x.new_empty(4, *self._slope.shape)  # each component's density, times 1, az, (az)² and a²
        for _ in range(_CLIMBING_STEPS):
            z = torch.addcmul(self._intercept, x, self._slope)
            torch.mul(_bell(z), self._height, out=terms[0])
            torch.mul(terms[0], z.mul_(self._slope), out=terms[1])
            torch.mul(terms[1], z, out=terms[2])
            torch.mul(terms[0], squared_slope, out=terms[3])
            sums = terms.sum(1)
            mean_az, mean_az2, mean_a2 = sums[1:].div_(sums[0].clamp_min_(1e-30))
            variance_az = mean_az2.addcmul_(mean_az, mean_az, value=-1)
            curvature = torch.maximum(torch.add(mean_a2, variance_az, alpha=-c), _LEAST_CURVATURE * mean_a2)
            x = torch.addcdiv(x, mean_az, curvature, value=-1).clamp_(0, 1)
        return x, _bell(torch.addcmul(self._intercept, x, self._slope)).mul_(self._height).sum(0)


def _bell(z: Tensor) -> Tensor:
    return torch.addcmul(z.new_zeros(()), z, z, value=-1).clamp_min_(-(_FARTHEST**2)).exp2_()


def _merged(lists: Tensor) -> Tensor:
    """Rising `lists` [2^i, 2^j, voxels] as one, by Batcher's bitonic network: every voxel takes the same steps."""
    spare = torch.empty_like(lists)
    _, length, voxels = lists.shape
    while length < lists.shape[0] * lists.shape[1]:
        for gap in (length >> shift for shift in range(length.bit_length())):
            first, second = lists.view(-1, 2, gap, voxels).unbind(1)
            low, high = spare.view(-1, 2, gap, voxels).unbind(1)
            if gap == length:
                second = second.flip(1)
            torch.minimum(first, second, out=low)
            torch.maximum(first, second, out=high)
            lists, spare = spare, lists
        length *= 2
    return lists.flatten(0, 1)
