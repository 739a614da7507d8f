"""Voxels that no tissue explains. A network that has never met one strays far from any fit when it does.

Such a voxel has no true parameters, so it is given those that fit it best, as a least-squares method would.
"""

import torch
from torch import Tensor

from sbi_dmri.simulators.measurement import shell_members
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue

KEY = "departure.unexplained"

# All judgement.
SHARE = 0.12  # of the voxels, where a network is trained to expect them
SIZES = (0.02, 0.25)  # of S₀: the range of the error's standard deviation, before the fit takes most of it
_STEP = 0.02  # of the finite differences, in the prior's cube
_DAMPING = 0.005**2  # the mean square of S/S₀ that it costs the fit to cross the cube
_AT_A_BOUND = 0.6  # the share of fits that end at one
_INSIDE = 0.03  # how far inside the cube they may then lie, since a density has no atoms


def added(model: Model, tissue: Tissue, count: int, rng: torch.Generator) -> Tissue:
    """`tissue`, of which the first `count` rows are such voxels, with their residuals [n, volumes] under `KEY`.

    A tissue is the best fit if no allowed change δ of its parameters or of S₀ lowers the residual. So that is e − Jδ,
    for a random error e, the signal's Jacobian J, and the δ that minimises |e − Jδ|² without passing a bound.
    """
    u = model.prior.to_unit({name: values[:count] for name, values in tissue.items()})[0].clamp(0, 1)
    chance, which, side, margin = torch.rand(4, count, 1, generator=rng, device=rng.device)
    bounded = (chance < _AT_A_BOUND) & ((which * u.shape[1]).long() == torch.arange(u.shape[1], device=u.device))
    u = torch.where(bounded, torch.where(side < 0.5, _INSIDE * margin, 1 - _INSIDE * margin), u)
    inward = torch.where(u < 0.5, _STEP, -_STEP)
    seed = int(torch.randint(2**31, (), generator=rng, device=rng.device))

    def tissue_at(points: Tensor) -> Tissue:
        """With the same random axes at every call."""
        moved = model.prior.from_unit(points)
        moved |= model.derived(moved)
        return moved | model.orientation(moved, torch.Generator(rng.device).manual_seed(seed))

    fitted = tissue_at(u)
    probes = [tissue_at(u + inward * axis) for axis in torch.eye(u.shape[1], device=u.device)]
    signals = model.signal({name: torch.cat([x, *(probe[name] for probe in probes)]) for name, x in fitted.items()})
    signals = signals.unflatten(0, (-1, count)).transpose(0, 1)
    jacobian = torch.cat([(signals[:, 1:] - signals[:, :1]) / _STEP, signals[:, :1]], 1)  # by steps inward, and by S₀
    residuals = _residuals(jacobian, _errors(model, u, rng), torch.nn.functional.pad(bounded, (0, 1)))
    # Their other departures go, since the fit knows none.
    changed = {name: torch.cat([fitted.get(name, 0 * x[:count]), x[count:]]) for name, x in tissue.items()}
    n_explained = len(next(iter(tissue.values()))) - count
    return changed | {KEY: torch.nn.functional.pad(residuals, (0, 0, 0, n_explained))}


def _errors(model: Model, like: Tensor, rng: torch.Generator) -> Tensor:
    """[n, volumes]: one for each shell, mostly smooth in b."""
    b = like.new_tensor([shell.b for shell in model.protocol.shells])
    waves = torch.sin(torch.pi * (b / b.max()).sqrt() * like.new_tensor([[0.5], [1], [1.5], [2]])) * 0.5**0.5
    size, roughness = torch.rand(2, len(like), 1, generator=rng, device=rng.device)
    rough, smooth = torch.randn(len(like), len(b) + 4, generator=rng, device=rng.device).split([len(b), 4], 1)
    errors = SIZES[0] * (SIZES[1] / SIZES[0]) ** size * (smooth @ waves + 0.5 * roughness**2 * rough)
    return errors @ shell_members(model.protocol).to(like)


def _residuals(jacobian: Tensor, errors: Tensor, bounded: Tensor) -> Tensor:
    """e − Jδ. Where the best δ is negative in a `bounded` coordinate, that is held at 0, and the rest solved again."""

    def best(columns: Tensor) -> Tensor:
        system = columns @ columns.mT + _DAMPING * errors.shape[1] * torch.eye(columns.shape[1]).to(errors)
        return torch.linalg.solve(system, columns @ errors[..., None])

    free = jacobian * ~(bounded[..., None] & (best(jacobian) < 0))
    return errors - (free * best(free)).sum(1)
