"""Each voxel's fibre ODF, deconvolved with its own posterior kernel, and kept from going negative.

The constraint is that of Tournier et al. 2007. All shells take part, each volume weighted by the noise.
"""

import numpy as np
import torch
from torch import Tensor

from sbi_dmri._runtime.threads import in_chunks
from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.fibres.peaks import find_peaks
from sbi_dmri.inference.maps import Measurements
from sbi_dmri.inference.prediction import TYPICAL_NOISE, odf_spread
from sbi_dmri.simulators import odf

ORDER = 8
_DRAWS, _CHUNK, _CONSTRAINTS, _ITERATIONS = 16, 512, 200, 8
_NEGATIVE = 0.03  # the amplitude below zero that costs as much as one σ of misfit
_LOOSENESS = 2.0  # the prior's widths over the training ODFs', since it has only to keep unmeasured degrees small


def fibre_odfs(voxels: Measurements, to_scanner: np.ndarray) -> dict[str, np.ndarray]:
    """`fod` [voxels, 45] in MRtrix's basis and the scanner's frame; `peaks` [voxels, 3, 3] and `cones` [voxels, 3].

    The signal of volume i is linear in the ODF's harmonics c [44] above l = 0: S_i/S₀ = m_i + (A c)_i, with
    A_i,lm = 4π K_l(i) Y_lm(g_i). Here m [volumes] is the spherical mean of the kernel and K_l its Legendre moment,
    both averaged over posterior draws. With c₀₀ = 1/√(4π), the ODF is F(u) = 1/4π + Σ c_lm Y_lm(u), and c minimises

        Σ_i (y_i − floor_i − m_i − (A c)_i)² / s_i²  +  Σ (c_lm / τ_l)²  +  Σ_{u: F(u) < 0} (F(u) / ε)²

    over the weighted volumes, where y = S/S₀, s = σ/S₀, τ is the prior's width and ε is `_NEGATIVE`. Each iteration
    solves the normal equations, and then updates the noise floor and the directions u where F is negative
    (Tournier et al. 2007). F is then scaled to integrate to the sticks' share of the voxel, f (1 − f_w).
    """
    posterior, protocol = voxels.posterior, voxels.posterior.protocol
    model, weighted = posterior.model.on(protocol.rounded()), torch.tensor(~protocol.is_b0, device=posterior.device)
    basis = posterior.tensor(4 * np.pi * harmonics.basis(np.asarray(protocol.bvecs) @ to_scanner.T, ORDER))
    sphere = posterior.tensor(harmonics.basis(spread_directions(_CONSTRAINTS), ORDER))
    outer = (sphere[:, 1:, None] * sphere[:, None, 1:]).flatten(1) / _NEGATIVE**2
    prior = torch.diag(posterior.tensor(_LOOSENESS * odf_spread(ORDER)[1:]) ** -2)
    points = torch.quasirandom.SobolEngine(2 * posterior.network.coordinates).draw(_DRAWS) + 0.5 / _DRAWS
    uniform, level_of_sphere = points.view(_DRAWS, 2, -1).to(posterior.device), 1 / (4 * np.pi)

    def work(part: slice) -> list[Tensor]:
        signal, sigma = inputs = voxels.inputs(part)
        n, s0 = len(signal), posterior.features.per_volume(posterior.features.s0(signal))
        level = (TYPICAL_NOISE + 0 * s0 if sigma is None else (sigma[:, :1] / s0).clamp_min(3e-3)).expand_as(signal)
        tissue = posterior.tissues(voxels.features(part, inputs), uniform.expand(n, -1, -1, -1))
        moments = model.mean_moments(tissue, ORDER, _DRAWS)
        clean, design = moments[..., 0], (odf.per_coefficient(moments, ORDER) * basis)[..., 1:]
        scaled = design * (weighted / level)[..., None]
        information, negative = scaled.mT @ scaled + prior, signal.new_zeros(n, _CONSTRAINTS)
        for _ in range(_ITERATIONS):
            floor = 0 if sigma is None else posterior.noise.expected(clean, level) - clean
            pull = (((signal / s0 - floor - moments[..., 0]) / level)[:, None] @ scaled)[:, 0]
            pull -= level_of_sphere / _NEGATIVE**2 * negative @ sphere[:, 1:]
            factor = torch.linalg.cholesky_ex(information + (negative @ outer).view_as(information)).L
            shape = torch.cholesky_solve(pull[..., None], factor)
            clean = moments[..., 0] + (design @ shape)[..., 0]
            negative = (level_of_sphere + shape[..., 0] @ sphere[:, 1:].T < 0).to(signal)
        unit = torch.nn.functional.pad(shape[..., 0], (1, 0), value=level_of_sphere**0.5).nan_to_num()
        peaks, cones = find_peaks(unit, factor, ORDER)
        sticks = (tissue["f"] * (1 - tissue["f_w"])).view(n, -1).mean(1, keepdim=True)
        return [(sticks * unit).cpu(), (sticks[..., None] * peaks).cpu(), cones.cpu()]

    chunks = zip(*in_chunks(work, len(voxels), _CHUNK, posterior.device), strict=True)
    return {name: torch.cat(parts).numpy() for name, parts in zip(("fod", "peaks", "cones"), chunks, strict=True)}
