"""Quicker routes for the few operations that take most of a fit's time on a processor.

torch hands products and logarithms to MKL, which leaves AVX-512 unused on AMD. oneDNN and NumPy use it.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

_FEWEST_ROWS = 512  # oneDNN's set-up would outweigh its gain


def linear(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """x Wᵀ + b."""
    if suits_onednn(x):
        return torch.ops.mkldnn._linear_pointwise(x, weight.contiguous(), bias, "none", [], "")
    return functional.linear(x, weight, bias)


def linear_then(operation: str, other: Tensor, x: Tensor, layer: torch.nn.Linear) -> Tensor:
    """`other` times ("mul") or plus ("add") the layer's output, in one pass. Only where `suits_onednn`."""
    return torch.ops.mkldnn._linear_pointwise.binary(x, other, layer.weight, layer.bias, operation)


def suits_onednn(x: Tensor) -> bool:
    is_table = x.is_cpu and x.dtype == torch.float32 and x.ndim == 2 and len(x) >= _FEWEST_ROWS
    return is_table and not torch.is_grad_enabled() and _has_onednn()


@cache
def _has_onednn() -> bool:
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return is_wide and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def log(x: Tensor) -> Tensor:
    """ln x, for x > 0 and without gradients."""
    return torch.from_numpy(np.log(x.detach().numpy())) if x.is_cpu else x.log()
