"""Each voxel's fibre ODF, deconvolved with its own posterior kernel, and kept from going negative.

This is constrained spherical deconvolution (Tournier et al. 2007). All shells take part, each volume weighted by the
noise.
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

# All are judgement.
ORDER = 8  # of the harmonics
_DRAWS = 16  # from each voxel's posterior, over which its kernel is averaged
_CHUNK = 512  # voxels
_CONSTRAINTS = 200  # directions in which the ODF is kept from going negative
_ITERATIONS = 8
_NEGATIVE = 0.03  # the amplitude below zero that costs as much as one σ of misfit
_LOOSENESS = 2.0  # the prior's widths over the training ODFs', since it has only to keep unmeasured degrees small
_LEAST_NOISE = 3e-3  # of S₀

_ISOTROPIC = 1 / (4 * np.pi)  # the amplitude of a uniform ODF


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
    model = posterior.model.on(protocol.rounded())
    is_weighted = torch.tensor(~protocol.is_b0, device=posterior.device)
    basis = posterior.tensor(4 * np.pi * harmonics.basis(np.asarray(protocol.bvecs) @ to_scanner.T, ORDER))
    sphere = posterior.tensor(harmonics.basis(spread_directions(_CONSTRAINTS), ORDER))[:, 1:]
    penalties = (sphere[:, :, None] * sphere[:, None, :]).flatten(1) / _NEGATIVE**2  # of each direction, if negative
    prior_precision = torch.diag(posterior.tensor(_LOOSENESS * odf_spread(ORDER)[1:]) ** -2)
    sobol = torch.quasirandom.SobolEngine(2 * posterior.network.coordinates).draw(_DRAWS) + 0.5 / _DRAWS
    uniform = sobol.view(_DRAWS, 2, -1).to(posterior.device)

    def deconvolved(signal: Tensor, sigma: Tensor | None, moments: Tensor) -> tuple[Tensor, Tensor]:
        """c [voxels, 44], and the Cholesky factor of its precision."""
        s0 = posterior.features.per_volume(posterior.features.s0(signal))
        level = torch.full_like(s0, TYPICAL_NOISE) if sigma is None else (sigma[:, :1] / s0).clamp_min(_LEAST_NOISE)
        level = level.expand_as(signal)
        spherical_mean = moments[..., 0]
        design = (odf.per_coefficient(moments, ORDER) * basis)[..., 1:]
        white_design = design * (is_weighted / level)[..., None]
        precision = white_design.mT @ white_design + prior_precision
        predicted = spherical_mean
        is_negative = signal.new_zeros(len(signal), _CONSTRAINTS)
        for _ in range(_ITERATIONS):
            floor = 0 if sigma is None else posterior.noise.expected(predicted, level) - predicted
            white_signal = (signal / s0 - floor - spherical_mean) / level
            right_side = (white_signal[:, None] @ white_design)[:, 0] - _ISOTROPIC / _NEGATIVE**2 * is_negative @ sphere
            factor = torch.linalg.cholesky_ex(precision + (is_negative @ penalties).view_as(precision)).L
            c = torch.cholesky_solve(right_side[..., None], factor)
            predicted = spherical_mean + (design @ c)[..., 0]
            is_negative = (_ISOTROPIC + c[..., 0] @ sphere.T < 0).to(signal)
        return c[..., 0], factor

    def work(part: slice) -> list[Tensor]:
        signal, sigma = voxels.inputs(part)
        tissue = posterior.tissues(voxels.features(part, (signal, sigma)), uniform.expand(len(signal), -1, -1, -1))
        c, factor = deconvolved(signal, sigma, model.mean_moments(tissue, ORDER, _DRAWS))
        unit_odf = torch.nn.functional.pad(c, (1, 0), value=_ISOTROPIC**0.5).nan_to_num()
        peaks, cones = find_peaks(unit_odf, factor, ORDER)
        sticks = (tissue["f"] * (1 - tissue["f_w"])).view(len(signal), -1).mean(1, keepdim=True)
        return [(sticks * unit_odf).cpu(), (sticks[..., None] * peaks).cpu(), cones.cpu()]

    chunks = zip(*in_chunks(work, len(voxels), _CHUNK, posterior.device), strict=True)
    return {name: torch.cat(parts).numpy() for name, parts in zip(("fod", "peaks", "cones"), chunks, strict=True)}
