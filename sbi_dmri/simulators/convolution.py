"""A kernel convolved with an ODF: S(g) = 4π Σ_l K_l Σ_m p_lm Y_lm(g), with K_l = ∫₀¹ K(ξ)P_l(ξ)dξ."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.prior import Tissue

TRUNCATION_ERROR = 3e-4  # of S₀, for parallel fibres, which are the worst case; judgement
HIGHEST_ORDER = 96  # judgement

Kernel = Callable[[Tissue, Encoding], Tensor]


class Convolution:
    """Signals on one protocol. Each encoding's order is the lowest that serves all of `extremes`."""

    def __init__(
        self, protocol: Protocol, kernel: Kernel, extremes: Tissue, timed: bool, relaxed: bool = False
    ) -> None:
        """If `relaxed`, the kernel gets echo times, and signals are shares of S₀ at the references' time."""
        self._kernel = kernel
        columns = [protocol.b, np.where(protocol.b > 0, protocol.bshape, 0)]
        if timed:
            columns += [np.asarray(protocol.small_delta), np.asarray(protocol.big_delta)]
        if relaxed:
            columns.append(np.asarray(protocol.te))
        table, member = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
        self._b, self._shape = torch.tensor(table[:, :1]), torch.tensor(table[:, 1:2])
        self._pulses = tuple((float(row[2]), float(row[3])) for row in table) if timed else None
        self._te = torch.tensor(table[:, -1:]) if relaxed else None
        self._member = torch.tensor(member.ravel())
        self._reference = int(self._member[protocol.reference_groups[0][0]]) if relaxed else 0

        self._orders = self._needed_orders(extremes)
        # Exact for K·P_l when K has no degree above the order; the plain average needs half as many.
        self._nodes = max(self._orders) // (4 if protocol.bvecs is None else 2) + 2
        self._bases = None
        if protocol.bvecs is not None:
            groups = [np.flatnonzero(member.ravel() == e) for e in range(len(table))]
            self._bases = [
                torch.tensor(4 * np.pi * harmonics.basis(protocol.bvecs[volumes], order).T)
                for volumes, order in zip(groups, self._orders, strict=True)
            ]
            self._unsort = torch.tensor(np.argsort(np.concatenate(groups)))

    def __call__(self, tissue: Tissue, kernel: Kernel | None = None) -> Tensor:
        """[voxels, volumes]. Another `kernel` may be given, if it is about as sharp."""
        order = 0 if self._bases is None else max(self._orders)
        moments = self._moments(tissue, self._nodes, order, kernel)
        if self._bases is None:
            return moments[:, self._member.to(moments.device), 0]
        p = odf.coefficients(tissue, order)
        parts = []
        for e, (shell_order, basis) in enumerate(zip(self._orders, self._bases, strict=True)):
            response = odf.per_coefficient(moments[:, e, : shell_order // 2 + 1], shell_order)
            parts.append((response * p[:, : len(basis)]) @ basis.to(p))
        return torch.cat(parts, 1).index_select(1, self._unsort.to(p.device))

    def volume_moments(self, tissue: Tissue, order: int, draws: int) -> Tensor:
        moments = self._moments(tissue, (max(self._orders) + order) // 4 + 2, order).unflatten(0, (-1, draws)).mean(1)
        return moments[:, self._member.to(moments.device)]

    def _moments(self, tissue: Tissue, nodes: int, order: int, kernel: Kernel | None = None) -> Tensor:
        """K_l as [voxels, encodings, even l]."""
        scalars = {name: value[:, None, None] for name, value in tissue.items() if value.ndim == 1}
        like = next(iter(scalars.values()))
        xi, weights = odf.legendre_quadrature(nodes, order)
        along = self._b * (self._shape * xi**2 + (1 - self._shape) / 3)
        kernel = kernel or self._kernel
        te = None if self._te is None else self._te.to(like)
        values = kernel(scalars, Encoding(self._b.to(like), along.to(like), self._pulses, te))
        if te is not None:
            reference = slice(self._reference, self._reference + 1)
            pulses = None if self._pulses is None else self._pulses[reference]
            zero = like.new_zeros(1, 1)
            values = values / kernel(scalars, Encoding(zero, zero, pulses, te[reference]))
        return values.expand(len(like), *along.shape) @ weights.to(like)

    def _needed_orders(self, extremes: Tissue) -> list[int]:
        """For each encoding, the lowest order L with Σ_(l > L) (2l + 1)|K_l| ≤ `TRUNCATION_ERROR` in all `extremes`."""
        with torch.no_grad():
            moments = self._moments(extremes, HIGHEST_ORDER // 2 + 2, HIGHEST_ORDER)
        if not moments.isfinite().all():
            raise InputError("The model's signal is not finite everywhere in its prior. Narrow the prior.")
        terms = moments.abs() * (2 * torch.arange(0, HIGHEST_ORDER + 1, 2) + 1)
        tails = terms.flip(-1).cumsum(-1).flip(-1).amax(0)
        if (tails[:, -1] > TRUNCATION_ERROR).any():
            raise InputError(
                f"At b = {1000 * float(self._b.max()):.0f} s/mm² the signal is too sharp to simulate. Check "
                "the units of b and of the prior; for fixed tissue, lower --free-water-diffusivity."
            )
        return [2 * int(count) for count in (tails[:, 1:] > TRUNCATION_ERROR).sum(1)]
