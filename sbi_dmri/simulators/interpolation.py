"""Differentiable table look-up."""

import torch
from torch import Tensor


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Piecewise-linear through (`knots`, `values`), which rise; the end pieces extend outwards."""
    knots, values = knots.to(x), values.to(x)
    right = torch.searchsorted(knots, x.detach().contiguous()).clamp(1, len(knots) - 1)
    x0, x1, y0, y1 = knots[right - 1], knots[right], values[right - 1], values[right]
    return y0 + (y1 - y0) * (x - x0) / (x1 - x0).clamp_min(1e-20)
