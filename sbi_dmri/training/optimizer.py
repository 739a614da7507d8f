"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariance."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _VARIANCE_DECAY, _COVARIANCE_DECAY = 0.9, 0.99, 0.95
_COVARIANCE_EVERY, _BASIS_EVERY, _EARLY_BASES = 4, 40, (1, 3, 6, 10, 20)


class Soap:
    """Vectors, and everything if `rotate` is false, get plain Adam. All state is in `state`, as tensors."""

    def __init__(self, parameters: Iterable[Tensor], rotate: bool = True) -> None:
        self._parameters = list(parameters)
        self._slots: list[dict[str, Tensor]] = []
        for p in self._parameters:
            slot = {"mean": torch.zeros_like(p), "variance": torch.zeros_like(p)}
            if rotate and p.ndim >= 2 and min(p.shape[-2:]) > 1:
                for side, size in (("left", p.shape[-2]), ("right", p.shape[-1])):
                    slot[side] = torch.eye(size).to(p).repeat(*p.shape[:-2], 1, 1)
                    slot[f"{side}_covariance"] = torch.zeros_like(slot[side])
            self._slots.append(slot)
        self.state = {f"{i}.{name}": value for i, slot in enumerate(self._slots) for name, value in slot.items()}

    @torch.no_grad()
    def step(self, count: int, rate: float) -> None:
        """Take the `count`-th step, counted from 1."""
        rate *= math.sqrt(1 - _VARIANCE_DECAY**count) / (1 - _MOMENTUM**count)
        for p, slot in zip(self._parameters, self._slots, strict=True):
            if (gradient := p.grad) is None:
                continue
            rotated = "left" in slot
            if rotated:
                _track(slot, gradient, count)
                gradient = slot["left"].mT @ gradient @ slot["right"]
            slot["mean"].lerp_(gradient, 1 - _MOMENTUM)
            slot["variance"].lerp_(gradient.square(), 1 - _VARIANCE_DECAY)
            update = slot["mean"] / (slot["variance"].sqrt() + 1e-8)
            p.sub_(slot["left"] @ update @ slot["right"].mT if rotated else update, alpha=rate)


def _track(slot: dict[str, Tensor], gradient: Tensor, count: int) -> None:
    if count % _COVARIANCE_EVERY == 0 or count < _EARLY_BASES[-1]:
        slot["left_covariance"].lerp_(gradient @ gradient.mT, 1 - _COVARIANCE_DECAY)
        slot["right_covariance"].lerp_(gradient.mT @ gradient, 1 - _COVARIANCE_DECAY)
    if count % _BASIS_EVERY and count not in _EARLY_BASES:
        return
    mean = slot["left"] @ slot["mean"] @ slot["right"].mT
    for side in ("left", "right"):
        # One step of power iteration; the shift keeps directions that no gradient has reached.
        product = slot[f"{side}_covariance"] @ slot[side]
        slot[side].copy_(torch.linalg.qr(product + (1e-6 * product.abs().amax() + 1e-20) * slot[side])[0])
    slot["mean"].copy_(slot["left"].mT @ mean @ slot["right"])
