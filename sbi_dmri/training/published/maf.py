"""nflows' masked autoregressive flow, in the shape that Jallais 2022, §5.3.1 gives it."""

import torch
from torch import Tensor

from sbi_dmri.flows.joint import JointFlow
from sbi_dmri.flows.normal import normal_cdf, normal_log_density, probit

_MADES = 5  # the thesis's
_HIDDEN_LAYERS = 2  # in each MADE; the thesis's


class MaskedAutoregressive(JointFlow):
    """T(z; z-scored features) is standard normal, where T is the MAF and z the probit of the cube."""

    reads_features = True

    centre: Tensor
    spread: Tensor

    def __init__(self, size: int, features: int, hidden: int) -> None:
        from nflows import transforms

        super().__init__()
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("spread", torch.ones(features))
        layers = []
        for _ in range(_MADES):
            made = transforms.MaskedAffineAutoregressiveTransform(
                size, hidden, features, num_blocks=_HIDDEN_LAYERS, use_residual_blocks=False, activation=torch.tanh
            )
            layers += [made, transforms.RandomPermutation(size)]
        self.transform = transforms.CompositeTransform(layers)

    @property
    def permutations(self) -> list[Tensor]:
        """How the variables are reordered after each MADE."""
        return [layer._permutation for layer in self.transform._transforms[1::2]]

    def rotate_orders(self) -> None:
        """Put each variable first in turn. A MADE's first output reads nothing, not even the features."""
        for permutation in self.permutations:
            permutation.copy_(torch.arange(len(permutation)).roll(1))

    def adapt(self, features: Tensor) -> None:
        self.centre.copy_(features.mean(0))
        self.spread.copy_(features.std(0).clamp_min(1e-7))

    def standardised(self, features: Tensor) -> Tensor:
        return (features - self.centre) / self.spread

    def log_density(self, z: Tensor, features: Tensor) -> Tensor:
        """ln N(T(z); 0, I) + ln |∂T/∂z| as [n], at the MAF's own variables z [n, size]."""
        noise, log_determinant = self.transform(z, self.standardised(features))
        return log_determinant + normal_log_density(noise)

    def inverse(self, noise: Tensor, features: Tensor) -> Tensor:
        """Draws z = T⁻¹(noise) as [n, size], from standard normal `noise`."""
        return self.transform.inverse(noise, self.standardised(features))[0]

    def log_prob(self, u: Tensor, context: Tensor) -> Tensor:
        z = probit(u)
        return self.log_density(z, context) - normal_log_density(z)

    def sample(self, context: Tensor, uniform: Tensor) -> Tensor:
        noise = probit(uniform[:, :, 1])
        for_each_draw = context.repeat_interleave(noise.shape[1], 0)
        return normal_cdf(self.inverse(noise.flatten(0, 1), for_each_draw)).view_as(noise)
