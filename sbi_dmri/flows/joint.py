"""The joint conditional flow on the unit cube."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from sbi_dmri.flows.mixture import Mixture

_FRAME_WEIGHT = 0.2  # of the frame's own loss beside the density's; judgement
_FRAME_DOF = 4  # degrees of freedom of the Student's t that the frame is fitted as; judgement


class JointFlow(nn.Module):
    """A density over [0, 1]^size, given a context: the embedding, or the features themselves if it `reads_features`."""

    reads_features: ClassVar[bool] = False

    def log_prob(self, u: Tensor, context: Tensor) -> Tensor:
        """[n] from u [n, size] and context [n, width]."""
        raise NotImplementedError

    def sample(self, context: Tensor, uniform: Tensor) -> Tensor:
        """[n, draws, size] from context [n, width] and uniform numbers [n, draws, 2, size]."""
        raise NotImplementedError

    def loss(self, u: Tensor, context: Tensor, free: Tensor | None) -> tuple[Tensor, Tensor]:
        """What to minimise, and the mean negative log density."""
        value = -self.log_prob(u, context).mean()
        return value, value


class AutoregressiveMixture(JointFlow):
    """q(u) = Π_d q(u_d | u_<d), each factor a `Mixture` from a small perceptron of its own.

    The perceptrons work in units of the *frame*, a rough location and scale of each coordinate, so that the shape
    of a ridge is as easy to learn when it is narrow as when it is wide. Where `free` [n, size] is given, the
    other coordinates are left out of the density. Voxels are the last axis of all tensors within.
    """

    mask: Tensor

    def __init__(self, size: int, width: int, hidden: int, components: int) -> None:
        super().__init__()
        self.size = size
        self.frame = nn.Linear(width, 2 * size)
        self.context = nn.Linear(width, size * hidden)
        self.register_buffer("mask", torch.ones(size, size).tril(-1).repeat(1, 2)[:, None], persistent=False)
        self.earlier = nn.Parameter(0.3 * torch.randn(size, hidden, 2 * size))
        self.middle = nn.Parameter(torch.randn(size, hidden, hidden) / math.sqrt(hidden))
        self.middle_bias = nn.Parameter(torch.zeros(size, hidden, 1))
        self.last = nn.Parameter(0.01 * torch.randn(size, 3 * components, hidden))
        self.last_bias = nn.Parameter(spread_components(components).repeat(size, 1)[..., None])
        nn.init.zeros_(self.frame.weight)

    def log_prob(self, u: Tensor, context: Tensor) -> Tensor:
        return self._log_factors(u.T, context, *self._frame(context), 1.0).sum(0)

    def loss(self, u: Tensor, context: Tensor, free: Tensor | None) -> tuple[Tensor, Tensor]:
        weight = 1.0 if free is None else free.T.to(u)
        location, scale = self._frame(context)
        value = -(weight * self._log_factors(u.T, context, location, scale, weight)).sum(0).mean()
        # Fitting a Student's t holds the frame in place; the density is normalised whatever the frame is.
        residual = (u.T - location) / scale
        student_loss = (_FRAME_DOF + 1) / 2 * torch.log1p(residual**2 / _FRAME_DOF) + scale.log()
        return value + _FRAME_WEIGHT * (weight * student_loss).sum(0).mean(), value

    def sample(self, context: Tensor, uniform: Tensor, free: Tensor | None = None) -> Tensor:
        n, draws = uniform.shape[:2]
        pick, position = uniform.flatten(0, 1).permute(1, 2, 0).contiguous()  # [size, n · draws] each
        location, scale = (x[..., None].expand(-1, -1, draws).flatten(1).contiguous() for x in self._frame(context))
        from_context = self._from_context(context).unflatten(0, (self.size, -1))
        u = torch.empty_like(pick)
        inputs = pick.new_zeros(2 * self.size, n * draws)  # those of later coordinates stay 0, in place of the mask
        for d in range(self.size):
            hidden = (self.earlier[d] @ inputs).unflatten(1, (n, draws)).add_(from_context[d, :, :, None])
            raw = self._outputs(hidden.flatten(1)[None], slice(d, d + 1))[0]
            weight = 1.0 if free is None else free[:, d].repeat_interleave(draws)
            u[d] = Mixture.from_raw(raw, location[d], scale[d]).sample(pick[d], position[d])
            inputs[d], inputs[self.size + d] = _inputs(u[d], location[d], scale[d], weight)
        return u.T.unflatten(0, (n, draws))

    @torch.no_grad()
    def inherit(self, other: "AutoregressiveMixture", ours: list[int], theirs: list[int]) -> None:
        """Give our coordinates `ours` the factors of the other's `theirs`."""
        for (name, weights), others in zip(self.named_parameters(), other.parameters(), strict=True):
            groups = 2 if name.startswith("frame") else 1  # locations, then scales
            mine = weights.view(groups, self.size, -1)
            given = others.view(groups, other.size, -1)
            if name == "earlier":  # its columns are coordinates too
                inputs = torch.zeros_like(mine[:, ours]).unflatten(2, (-1, self.size))
                inputs[..., ours] = given[:, theirs].unflatten(2, (-1, other.size))[..., theirs]
                mine[:, ours] = inputs.flatten(2)
            else:
                mine[:, ours] = given[:, theirs]

    def _frame(self, context: Tensor) -> tuple[Tensor, Tensor]:
        offset, log_scale = self.frame(context).T.chunk(2)
        return 0.5 + 0.25 * offset, 0.25 * torch.exp(log_scale.clamp(-7, 1))

    def _from_context(self, context: Tensor) -> Tensor:
        """The context's part of every perceptron's first layer, [size · hidden, n]."""
        return torch.addmm(self.context.bias[:, None], self.context.weight, context.T)

    def _log_factors(
        self, u: Tensor, context: Tensor, location: Tensor, scale: Tensor, weight: Tensor | float
    ) -> Tensor:
        """ln q(u_d | u_<d) as [size, n], all in one pass."""
        inputs = torch.cat(_inputs(u, location, scale, weight))
        hidden = torch.addmm(self._from_context(context), (self.earlier * self.mask).flatten(0, 1), inputs)
        raw = self._outputs(hidden.unflatten(0, (self.size, -1)), slice(None))
        return Mixture.from_raw(raw.transpose(0, 1), location, scale).log_prob(u)

    def _outputs(self, hidden: Tensor, which: slice) -> Tensor:
        """[coordinates, 3·components, n] from [coordinates, hidden, n]."""
        hidden = silu(hidden)
        hidden = hidden + silu(torch.baddbmm(self.middle_bias[which], self.middle[which], hidden))
        return torch.baddbmm(self.last_bias[which], self.last[which], hidden)


def _inputs(u: Tensor, location: Tensor, scale: Tensor, weight: Tensor | float) -> tuple[Tensor, Tensor]:
    """A coordinate as later factors read it: in units of the prior, and in those of the frame."""
    return weight * (4 * u - 2), weight * ((u - location) / scale).clamp(-8, 8)


def spread_components(components: int) -> Tensor:
    """Raw mixture parameters to start from: equal weights, and centres apart."""
    return torch.cat([torch.zeros(components), torch.linspace(-1, 1, components), torch.full((components,), -0.5)])
