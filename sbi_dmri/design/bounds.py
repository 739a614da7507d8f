"""Cramér–Rao bounds of any model, by automatic differentiation, for Gaussian noise.

S₀ and the orientation are unknown too. The bound is local: it cannot see a second solution far away.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.acquisition import harmonics
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.fascicles import FascicleModel
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Parameter, Tissue

_UNIFORM = 12  # the precision of a uniform prior, in its own range

# All judgement.
_FLAT = 1e-7  # a precision that only keeps the information invertible
_UNBOUNDED = 30  # ranges; a bound beyond this is one that `_FLAT` has set
_ODF_ORDER = 6  # the degrees above are taken as known
_ODF_RANGE = 0.3  # of each p_lm

Chart = Callable[[Tensor], Tissue]  # the tissues, each moved by its row of [n, unknowns]


def bounded(model: Model) -> list[Parameter]:
    return [p for p in model.reported if not (model.has_fascicles and p.name.endswith("_3"))]


def cramer_rao(model: Model, snr: float, n: int, seed: int, with_prior: bool = False) -> dict[str, np.ndarray]:
    """Each parameter's least standard deviation in `n` tissues from the prior; infinite where it is not identifiable.

    var θ ≥ gᵀ(JJᵀ)⁻¹g, where J = SNR ∂S/∂u is [n, unknowns, volumes] and g = ∂θ/∂u, over the unknowns u.
    `with_prior` adds the information of a normal as wide as the prior, which keeps every bound finite.
    """
    rng = torch.Generator().manual_seed(seed)
    chart, unknowns = _fascicles(cast(FascicleModel, model), n, rng) if model.has_fascicles else _cube(model, n, rng)
    origin = torch.zeros(n, unknowns, dtype=torch.float64)
    present = bounded(model)

    def outputs(shift: Tensor) -> tuple[Tensor, Tensor]:
        tissue = chart(shift)
        return model.signal(tissue), torch.stack([tissue[p.name] for p in present], 1)

    signal, _ = outputs(origin)
    slopes = [torch.func.jvp(outputs, (origin,), (unit.expand_as(origin),))[1] for unit in torch.eye(unknowns).double()]
    of_signal, of_parameters = zip(*slopes, strict=True)
    volumes = np.arange(len(model.protocol))
    by_s0 = [signal * torch.tensor(np.isin(volumes, echo)) for echo in model.protocol.echoes]
    jacobian = snr * torch.stack([*of_signal, *by_s0], 1)
    gradient = torch.nn.functional.pad(torch.stack(of_parameters, 2), (0, len(by_s0)))
    information = jacobian @ jacobian.mT + (_UNIFORM if with_prior else _FLAT) * torch.eye(jacobian.shape[1])
    spread = (gradient * torch.linalg.solve(information, gradient.mT).mT).sum(2).sqrt().numpy()
    return {
        p.name: np.where(values < _UNBOUNDED * (p.high - p.low), values, np.inf)
        for p, values in zip(present, spread.T, strict=True)
    }


def _cube(model: Model, n: int, rng: torch.Generator) -> tuple[Chart, int]:
    """The chart and its number of unknowns: the prior's cube, then the ODF's harmonics or a rotation."""
    size = len(model.prior.coordinates)
    u = _inside(n, size, rng)
    state = rng.get_state()  # so that every call draws the same orientations
    if model.has_any_odf:
        sh = odf.coefficients(odf.random_lobes(u[:, 0], rng), 12)
        free = harmonics.n_coefficients(2 if model.protocol.bvecs is None else _ODF_ORDER) - 1
    else:
        sh, free = None, 3

    def chart(shift: Tensor) -> Tissue:
        tissue = model.prior.from_unit(u + shift[:, :size])
        tissue |= model.derived(tissue)
        if sh is not None:
            moved = sh + _ODF_RANGE * torch.nn.functional.pad(shift[:, size:], (1, sh.shape[1] - 1 - free))
            return tissue | {"odf_sh": moved, "p2": odf.p2_of(moved)}
        oriented = model.orientation(tissue, rng.set_state(state))
        turn = shift[:, None, size:]
        if "odf_axis" in oriented:
            oriented["odf_axis"] = _turned(oriented["odf_axis"], turn)
        if "eigenvectors" in oriented:
            oriented["eigenvectors"] = _turned(oriented["eigenvectors"].mT, turn).mT
        return tissue | oriented

    return chart, size + free


def _fascicles(model: FascicleModel, n: int, rng: torch.Generator) -> tuple[Chart, int]:
    """Voxels of two fascicles, whose number is known."""
    wide = [p for name, p in model.prior.parameters.items() if name in ("f_w", "f_r", "D_r")]
    sizes = [len(wide), 1, 3 * len(model.fascicle_prior)]
    u = _inside(n, sum(sizes), rng)
    axes = model.draw(n, rng)["fascicle_axis"].double()

    def chart(shift: Tensor) -> Tissue:
        shared, split, properties = (u + shift[:, :-9]).split(sizes, 1)
        shares = torch.cat([0.5 + 0.35 * split, 0.5 - 0.35 * split, 0 * split], 1)
        return model.assemble(
            {p.name: p.from_unit(x) for p, x in zip(wide, shared.T, strict=True)},
            shares,
            {p.name: p.from_unit(x) for p, x in zip(model.fascicle_prior, properties.split(3, 1), strict=True)},
            _turned(axes, shift[:, -9:].unflatten(1, (3, 3))),
        )

    return chart, sum(sizes) + 9


def _inside(n: int, size: int, rng: torch.Generator) -> Tensor:
    """Points [n, size] of the unit cube, clear of its faces, where derivatives can vanish."""
    return 0.02 + 0.96 * torch.rand(n, size, generator=rng, dtype=torch.float64)


def _turned(axes: Tensor, turn: Tensor) -> Tensor:
    """To first order, which is all that a derivative sees."""
    return axes + torch.linalg.cross(turn.expand_as(axes), axes)
