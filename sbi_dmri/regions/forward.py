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
# All of these are judgement.
_HIGHEST_COHERENCE = 1.02  # so that parallel fibres lie inside the prior
_AT_ONCE = 2**18  # values of a kernel; they stay in the processor's cache
_FEWEST_AT_ONCE = 256  # voxels


class Forward:
    """From points z, which are standard normal under the prior.

    Φ(z) is a point of the prior's cube. For a model with any ODF, two more coordinates are that ODF's p₂ and p₄,
    which are all of it that the amplitudes depend on.

    Attributes:
        size: the number of coordinates.
        simulator: the model, on a protocol that is quick to simulate.
    """

    def __init__(self, model: Model, amplitudes: Amplitudes) -> None:
        self.model = model
        self.amplitudes = amplitudes
        self.simulator = model.on(model.protocol.rounded())
        self.size = len(model.prior.coordinates) + 2 * model.has_any_odf
        shells = model.protocol.shells
        highest_b = max(shell.b for shell in shells) * b_scale(model)
        nodes = math.ceil(2.2 + 2.1 * math.sqrt(highest_b))  # judgement; a stick's signal narrows as 1/√b
        self._rows = max(_FEWEST_AT_ONCE, _AT_ONCE // (nodes * len(shells)))
        # Where the signal is a convolution, its harmonics are had directly, without any direction.
        is_convolution = type(model).signal is Model.signal or (is_built_in(type(model)) and model.sums_convolutions)
        self._harmonics = None
        if is_convolution:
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
        u = torch.special.ndtr(z)
        cube = len(self.model.prior.coordinates)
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
        shells = len(protocol.shells)
        # [coefficients, shells and then references, voxels]
        signal = self._harmonics.real_signal(tissue).T.unflatten(0, (-1, shells + len(protocol.echoes)))
        s0 = signal[0, [shells + echo for echo in self.amplitudes.echo]]
        y = (signal[:, :shells] / s0).transpose(0, 1)
        components = [1 if _AXIAL in tissue else 2 * degree + 1 for degree in DEGREES]
        return self.amplitudes.of_harmonics(y.split(components, 1))

    def _at(self, z: Tensor, departures: Tissue, seed: int) -> Tensor:
        tissue = self.tissue(z.flatten(0, 1))
        if not self.model.has_any_odf:
            tissue |= self._orientations(tissue, len(z), seed)
        elif KEY + "lobe_fraction" in departures:
            # This departure needs two lobes. The second is isotropic, and by judgement is larger where p₂ is lower.
            first = (0.6 + 0.4 * tissue["p2"] ** 2).clamp_max(0.98)
            tissue["odf_weight"] = torch.stack([first, 1 - first], 1)
            tissue[_FIRST] = first[:, None]
        tissue |= {name: x.repeat(len(z)) for name, x in departures.items()}
        return self.of_tissue(tissue).unflatten(0, z.shape[:2])

    def _orientations(self, tissue: Tissue, points: int, seed: int) -> Tissue:
        """With common random numbers at each of the `points`, so that differences between those are the parameters'."""
        by_point = {name: values.chunk(points) for name, values in tissue.items()}
        drawn = []
        for point in range(points):
            at_point = {name: chunks[point] for name, chunks in by_point.items()}
            drawn.append(self.model.orientation(at_point, torch.Generator().manual_seed(seed)))
        return {name: torch.cat([each[name] for each in drawn]) for name in drawn[0]}


class _Harmonics:
    """In a convolution's place: y = √(4π) K_l p_lm for l ≤ 4, in each shell and then each echo time's references."""

    def __init__(self, model: Model, kernel: Kernel, nodes: int) -> None:
        protocol = model.protocol
        shells, references = protocol.shells, protocol.references
        b = torch.tensor([*(shell.b for shell in shells), *(protocol.b[volumes].mean() for volumes in references)])
        shape = torch.tensor([shell.bshape for shell in shells] + [0] * len(protocol.echoes))
        xi, weights = odf.legendre_quadrature(nodes, DEGREES[-1])
        along = (b * (shape * xi[:, None] ** 2 + (1 - shape) / 3)).float()  # [nodes, encodings]
        pulses = None
        if model.needs_timing:
            timed = [*shells, *[shells[0]] * len(protocol.echoes)]  # any timing serves the references
            pulses = tuple((shell.small_delta or 0.0, shell.big_delta or 0.0) for shell in timed)
        te = None
        if model.needs_te:
            groups = [shell.volumes for shell in shells] + references
            te = torch.tensor([[np.asarray(protocol.te)[volumes].mean()] for volumes in groups]).float()
        # Voxels along the last axis are several times faster, but a user's kernel is promised them along the first.
        self._voxels_last = is_built_in(type(model))
        self._encoding = Encoding(b[:, None].float(), along[..., None] if self._voxels_last else along.T, pulses, te)
        self._kernel = kernel
        self._weights = weights.T.float()
        self._shape = along.shape

    def __call__(self, tissue: Tissue, kernel: Kernel | None = None) -> Tensor:
        """[voxels, coefficients · encodings]."""
        moments = torch.tensordot(self._weights, self._at_nodes(tissue, kernel or self._kernel), 1)
        if _AXIAL in tissue:
            axial = tissue[_AXIAL].T
            if _FIRST in tissue:
                axial = torch.cat([axial[:1], axial[1:] * (tissue["odf_weight"][:, :1] / tissue[_FIRST]).T])
            return (moments * axial[:, None]).flatten(0, 1).T
        coefficients = np.sqrt(4 * np.pi) * odf.coefficients(tissue, DEGREES[-1]).T.contiguous()
        return (moments.repeat_interleave(2 * torch.tensor(DEGREES) + 1, 0) * coefficients[:, None]).flatten(0, 1).T

    def _at_nodes(self, tissue: Tissue, kernel: Kernel) -> Tensor:
        """[nodes, encodings, voxels]."""
        scalars = {name: x for name, x in tissue.items() if x.ndim == 1}
        voxels = len(next(iter(scalars.values())))
        if self._voxels_last:
            values = kernel({name: x[None, None] for name, x in scalars.items()}, self._encoding)
            return values.expand(*self._shape, voxels)
        values = kernel({name: x[:, None, None] for name, x in scalars.items()}, self._encoding)
        return values.expand(voxels, *self._shape[::-1]).permute(2, 1, 0)
