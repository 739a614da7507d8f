"""The amplitudes that tissue gives without noise. Sampling a region takes some 100,000 of these."""

import math

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.flows.posterior import b_scale
from sbi_dmri.regions.amplitudes import Amplitudes
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import is_built_in
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.convolution import Kernel
from sbi_dmri.simulators.departures import KEY
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue
from sbi_dmri.summaries.invariants import DEGREES

_AXIAL = "odf_axial"  # √(2l + 1) p_l [voxels, degrees], in place of an ODF
_FIRST = "odf_first"  # the weight of the lobe that has all of those, [voxels, 1]
_HIGHEST_COHERENCE = 1.02  # so that parallel fibres lie inside the prior
_AT_ONCE = 2**18  # values of a kernel; they stay in the processor's cache


class Forward:
    """From points z, which are standard normal under the prior.

    Φ(z) is a point of the prior's cube. For a model with any ODF, two more coordinates are that ODF's p₂ and p₄,
    which are all of it that the amplitudes depend on.

    Attributes:
        size: the number of coordinates.
        simulator: the model, on a protocol that is quick to simulate.
    """

    def __init__(self, model: Model, amplitudes: Amplitudes) -> None:
        self.model, self.amplitudes, self.simulator = model, amplitudes, model.on(model.protocol.rounded())
        self.size = len(model.prior.coordinates) + 2 * model.has_any_odf
        shells = model.protocol.shells
        highest = max(shell.b for shell in shells) * b_scale(model)
        nodes = math.ceil(2.2 + 2.1 * math.sqrt(highest))
        self._rows = max(256, _AT_ONCE // (nodes * len(shells)))
        self._harmonics = None
        if type(model).signal is Model.signal or (is_built_in(type(model)) and model.sums_convolutions):
            self._harmonics = model.convolving_by(lambda kernel: _Harmonics(model, kernel, nodes))

    def __call__(self, z: Tensor, departures: Tissue) -> Tensor:
        """[points, n, statistics] from z [points, n, size]. All points of one of the n share its `departures`."""
        step = max(1, self._rows // len(z))
        parts = [
            self._at(z[:, i : i + step], {name: x[i : i + step] for name, x in departures.items()}, i)
            for i in range(0, z.shape[1], step)
        ]
        return torch.cat(parts, 1)

    def tissue(self, z: Tensor) -> Tissue:
        """Its parameters, from z [n, size]."""
        u, cube = torch.special.ndtr(z), len(self.model.prior.coordinates)
        tissue = self.model.prior.from_unit(u[:, :cube])
        tissue |= self.model.derived(tissue)
        if self.model.has_any_odf:
            coherence = _HIGHEST_COHERENCE * u[:, cube:]
            moments = torch.cat([torch.ones_like(u[:, :1]), coherence], 1)
            tissue |= {"p2": coherence[:, 0], _AXIAL: moments * (2 * torch.tensor(DEGREES) + 1).sqrt()}
        return tissue

    def reported(self, z: Tensor) -> Tensor:
        """[..., reported parameters] from z [..., size]."""
        tissue = self.tissue(z.reshape(-1, self.size))
        if self.model.reports_p2 and "p2" not in tissue:
            tissue |= self.model.orientation(tissue, torch.Generator().manual_seed(0))
        return torch.stack([tissue[p.name] for p in self.model.reported], 1).view(*z.shape[:-1], -1)

    def of_tissue(self, tissue: Tissue) -> Tensor:
        """[voxels, statistics] of whole tissues, which have their orientations."""
        if self._harmonics is None:
            return self.amplitudes(self.simulator.real_signal(tissue))
        protocol = self.model.protocol
        y = self._harmonics.real_signal(tissue).T.unflatten(0, (-1, len(protocol.shells) + len(protocol.echoes)))
        echo = [len(protocol.shells) + index for index in self.amplitudes.echo]
        y = (y[:, : len(echo)] / y[0, echo]).transpose(0, 1)
        return self.amplitudes.of_harmonics(y.split([1 if _AXIAL in tissue else 2 * n + 1 for n in DEGREES], 1))

    def _at(self, z: Tensor, departures: Tissue, seed: int) -> Tensor:
        tissue = self.tissue(z.flatten(0, 1))
        if not self.model.has_any_odf:
            # The same random orientation at every point, so that differences between points are the parameters'.
            each = [
                self.model.orientation(dict(zip(tissue, values, strict=True)), torch.Generator().manual_seed(seed))
                for values in zip(*(x.chunk(len(z)) for x in tissue.values()), strict=True)
            ]
            tissue |= {name: torch.cat([one[name] for one in each]) for name in each[0]}
        elif KEY + "lobe_fraction" in departures:
            # Bundles that differ need a crossing: the second holds no anisotropy, and is the larger the lower p₂ is.
            first = (0.6 + 0.4 * tissue["p2"] ** 2).clamp_max(0.98)
            tissue["odf_weight"], tissue[_FIRST] = torch.stack([first, 1 - first], 1), first[:, None]
        tissue |= {name: x.repeat(len(z)) for name, x in departures.items()}
        return self.of_tissue(tissue).unflatten(0, z.shape[:2])


class _Harmonics:
    """In a convolution's place: y = √(4π) K_l p_lm for l ≤ 4, in each shell and then each echo time's references."""

    def __init__(self, model: Model, kernel: Kernel, nodes: int) -> None:
        protocol, self._kernel = model.protocol, kernel
        shells = protocol.shells
        b = torch.tensor([*(shell.b for shell in shells), *(protocol.b[x].mean() for x in protocol.references)])
        shape = torch.tensor([shell.bshape for shell in shells] + [0] * len(protocol.echoes))
        timed = (*shells, *shells[:1] * len(protocol.echoes))
        pulses = tuple((shell.small_delta or 0.0, shell.big_delta or 0.0) for shell in timed)
        xi, weights = odf.legendre_quadrature(nodes, DEGREES[-1])
        b, along = b[:, None].float(), (b * (shape * xi[:, None] ** 2 + (1 - shape) / 3)).float()
        groups = [shell.volumes for shell in shells] + protocol.references
        te = torch.tensor([[np.asarray(protocol.te)[x].mean()] for x in groups]).float() if model.needs_te else None
        # Voxels along the last axis are several times faster, but a user's kernel is promised them along the first.
        self._voxels_last = is_built_in(type(model))
        self._encoding = Encoding(
            b, along[..., None] if self._voxels_last else along.T, pulses if model.needs_timing else None, te
        )
        self._weights, self._shape = weights.T.float(), along.shape

    def __call__(self, tissue: Tissue, kernel: Kernel | None = None) -> Tensor:
        """[voxels, coefficients · encodings]."""
        scalars = {
            k: x[None, None] if self._voxels_last else x[:, None, None] for k, x in tissue.items() if x.ndim == 1
        }
        values, n = (kernel or self._kernel)(scalars, self._encoding), next(iter(scalars.values())).numel()
        values = (
            values.expand(*self._shape, n)
            if self._voxels_last
            else values.expand(n, *self._shape[::-1]).permute(2, 1, 0)
        )
        moments = torch.tensordot(self._weights, values, 1)
        if _AXIAL in tissue:
            axial = tissue[_AXIAL].T
            if _FIRST in tissue:
                axial = torch.cat([axial[:1], axial[1:] * (tissue["odf_weight"][:, :1] / tissue[_FIRST]).T])
            return (moments * axial[:, None]).flatten(0, 1).T
        coefficients = np.sqrt(4 * np.pi) * odf.coefficients(tissue, DEGREES[-1]).T.contiguous()
        return (moments.repeat_interleave(2 * torch.tensor(DEGREES) + 1, 0) * coefficients[:, None]).flatten(0, 1).T
