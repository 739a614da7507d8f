"""From summary features to the context that both flows are conditioned on."""

import math

import torch
from torch import Tensor, nn

from sbi_dmri._runtime.kernels import linear, linear_then, suits_onednn

_TAILS = (0.002, 0.998)  # the quantiles at which each feature is winsorised before it is whitened; judgement
_INPUT_REACH = 2  # times the span of those quantiles, beyond which an input is clipped; judgement
_RIDGE = 0.03  # judgement: the weakest directions hold little but noise, so they are not whitened in full


class Embedding(nn.Module):
    """Whitening, then a residual perceptron: [n, features] → [n, width]."""

    centre: Tensor
    whitening: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, features: int, width: int, blocks: int, gated: bool = False) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(features))
        self.register_buffer("whitening", torch.eye(features))
        self.register_buffer("low", torch.full((features,), -1e6))
        self.register_buffer("high", torch.full((features,), 1e6))
        self.entry = nn.Linear(features, width)
        self.blocks = nn.ModuleList(_Gated(width) if gated else _plain(width) for _ in range(blocks))

    def adapt(self, features: Tensor) -> None:
        """Set the whitening from a sample of training features [n, features].

        This is regularised ZCA whitening. Each feature is winsorised, so that heavy tails do not set its scale, and
        standardised. All are then multiplied by (R + ridge I)^(−1/2), where R is their correlation matrix.
        """
        x = features.cpu().double()  # not every device has float64 or `eigh`
        low, high = torch.quantile(x, x.new_tensor(_TAILS), dim=0)
        reach = _INPUT_REACH * (high - low)
        self.low.copy_((low - reach).float())
        self.high.copy_((high + reach).float())
        x = x.clamp(low, high)
        spread = x.std(0)
        spread = torch.where(spread > 1e-9, spread, 1.0)
        z = (x - x.mean(0)) / spread
        values, vectors = torch.linalg.eigh(z.T @ z / len(z))
        whitening = vectors * (values + _RIDGE).rsqrt() @ vectors.T / spread[:, None]
        self.whitening.copy_(whitening.float())
        self.centre.copy_(x.mean(0).float())

    def forward(self, features: Tensor) -> Tensor:
        x = features.clamp(self.low, self.high) - self.centre
        if suits_onednn(x):
            x = linear(x, self.entry.weight @ self.whitening.T, self.entry.bias)
        else:
            x = self.entry(x @ self.whitening)
        for block in self.blocks:
            x = block.added_to(x) if isinstance(block, _Gated) else x + block(x)
        return nn.functional.silu(x)


def _plain(width: int) -> nn.Module:
    return nn.Sequential(nn.SiLU(), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))


class _Gated(nn.Module):
    """SwiGLU (Shazeer 2020). Its products let the protocol's features decide how the signal's are read."""

    def __init__(self, width: int) -> None:
        super().__init__()
        inner = math.ceil(3 * width / 4)
        self.gate = nn.Linear(width, inner)
        self.value = nn.Linear(width, inner)
        self.out = nn.Linear(inner, width)

    def added_to(self, x: Tensor) -> Tensor:
        """x + out(silu(gate(y)) · value(y)), with y = x/√(1 + ⟨x²⟩)."""
        y = x * torch.linalg.vector_norm(x, dim=-1, keepdim=True).square().div(x.shape[-1]).add(1).rsqrt()
        if not suits_onednn(x):
            return x + self.out(nn.functional.silu(self.gate(y)) * self.value(y))
        gate = nn.functional.silu(linear(y, self.gate.weight, self.gate.bias), inplace=True)
        return linear_then("add", x, linear_then("mul", gate, y, self.value), self.out)
