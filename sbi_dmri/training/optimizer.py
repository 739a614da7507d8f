"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of each weight matrix's gradient covariance.

For a gradient G, with Q_L and Q_R the eigenvectors of running means of GGᵀ and GᵀG, the step is
Q_L Adam(Q_Lᵀ G Q_R) Q_Rᵀ.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.9  # Adam's β₁; its usual value
_VARIANCE_DECAY = 0.99  # Adam's β₂; judgement
_COVARIANCE_DECAY = 0.95  # at each update of the covariances; judgement
_COVARIANCE_EVERY = 4  # steps; judgement
_BASIS_EVERY = 40  # steps; judgement
_EARLY_BASES = (1, 3, 6, 10, 20)  # further steps with a new basis, while the covariances change fast; judgement

_Slot = dict[str, Tensor]  # the state of one parameter


class Soap:
    """Vectors, and everything if `rotate` is false, get plain Adam. All state is in `state`, as tensors."""

    def __init__(self, parameters: Iterable[Tensor], rotate: bool = True) -> None:
        self._parameters = list(parameters)
        self._slots = [_new_slot(p, rotate) for p in self._parameters]
        self.state = {f"{i}.{name}": value for i, slot in enumerate(self._slots) for name, value in slot.items()}

    @torch.no_grad()
    def step(self, count: int, rate: float) -> None:
        """Take the `count`-th step, counted from 1."""
        rate *= math.sqrt(1 - _VARIANCE_DECAY**count) / (1 - _MOMENTUM**count)  # Adam's bias correction
        for p, slot in zip(self._parameters, self._slots, strict=True):
            if (gradient := p.grad) is None:
                continue
            rotated = "left" in slot
            if rotated:
                if count % _COVARIANCE_EVERY == 0 or count < _EARLY_BASES[-1]:
                    _update_covariances(slot, gradient)
                if count % _BASIS_EVERY == 0 or count in _EARLY_BASES:
                    _update_bases(slot)
                gradient = slot["left"].mT @ gradient @ slot["right"]
            slot["mean"].lerp_(gradient, 1 - _MOMENTUM)
            slot["variance"].lerp_(gradient.square(), 1 - _VARIANCE_DECAY)
            update = slot["mean"] / (slot["variance"].sqrt() + 1e-8)
            p.sub_(slot["left"] @ update @ slot["right"].mT if rotated else update, alpha=rate)


def _new_slot(p: Tensor, rotate: bool) -> _Slot:
    slot = {"mean": torch.zeros_like(p), "variance": torch.zeros_like(p)}
    if rotate and p.ndim >= 2 and min(p.shape[-2:]) > 1:
        for side, size in (("left", p.shape[-2]), ("right", p.shape[-1])):
            slot[side] = torch.eye(size).to(p).repeat(*p.shape[:-2], 1, 1)
            slot[f"{side}_covariance"] = torch.zeros_like(slot[side])
    return slot


def _update_covariances(slot: _Slot, gradient: Tensor) -> None:
    slot["left_covariance"].lerp_(gradient @ gradient.mT, 1 - _COVARIANCE_DECAY)
    slot["right_covariance"].lerp_(gradient.mT @ gradient, 1 - _COVARIANCE_DECAY)


def _update_bases(slot: _Slot) -> None:
    """One step of power iteration, Q ← qr((C + εI)Q), and the momentum in the new bases."""
    mean = slot["left"] @ slot["mean"] @ slot["right"].mT
    for side in ("left", "right"):
        product = slot[f"{side}_covariance"] @ slot[side]
        shift = 1e-6 * product.abs().amax() + 1e-20  # keeps directions that no gradient has reached
        shifted = (product + shift * slot[side]).cpu()  # not every device has a QR decomposition
        slot[side].copy_(torch.linalg.qr(shifted).Q)
    slot["mean"].copy_(slot["left"].mT @ mean @ slot["right"])
