"""A small brain-like slice: cortex, white matter with a crossing, and ventricles. Its values are judgement."""

from typing import cast

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from sbi_dmri.simulators import odf
from sbi_dmri.simulators.fascicles import MOST, SMALLEST_SHARE, FascicleModel
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Tissue

SHAPE = (56, 68, 1)
# Where each parameter lies in its prior, from 0 to 1, in white matter, cortex and fluid.
_POSITIONS = {
    "f": (0.62, 0.25, 0.2),
    "D_a": (0.7, 0.55, 0.6),
    "D_e_par": (0.5, 0.3, 0.6),
    "D_e_perp": (0.33, 0.52, 0.7),
    "f_w": (0.35, 0.48, 0.97),
    "f_n": (0.8, 0.45, 0.1),
    "D_n": (0.7, 0.6, 0.6),
    "c2": (0.8, 0.2, 0.1),
    "ndi": (0.62, 0.32, 0.1),
    "odi": (0.15, 0.55, 0.7),
    "fwf": (0.06, 0.12, 0.93),
    "fa": (0.7, 0.15, 0.06),
    "cAD": (0.55, 0.15, 0.5),
    "cRD": (0.3, 0.75, 0.6),
    "ad": (0.33, 0.2, 0.68),
}
_ELSEWHERE = (0.3, 0.5, 0.85)  # for any other parameter
_LOBE_P2 = (0.85, 0.15, 0.05)  # in the same three tissues
_TEXTURE = 0.035  # smooth variation within a tissue, as a share of the prior


def anatomy() -> tuple[np.ndarray, np.ndarray, np.ndarray, Tensor]:
    """x and y from −1 to 1, the mask, and each of its voxels' shares of white matter, cortex and fluid."""
    x, y = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE[:2]), indexing="ij")
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    mask = radius < 0.93
    ventricles = np.hypot((np.abs(x) - 0.13 - 0.7 * y**2) / 0.09, y / 0.36) < 1
    white = (radius < 0.68 + 0.08 * np.cos(12 * angle)) & ~ventricles
    labels = np.stack([white, ~white & ~ventricles, ventricles], -1).astype(float)
    shares = torch.tensor(ndimage.gaussian_filter(labels, (0.6, 0.6, 0))[mask], dtype=torch.float32)
    return x, y, mask, shares


def phantom(model: Model, generator: torch.Generator) -> tuple[np.ndarray, Tissue]:
    """The mask, and the tissue of its voxels."""
    x, y, mask, shares = anatomy()
    angle = np.arctan2(y, x)
    names = [p.name for p in model.prior.coordinates]
    positions = torch.tensor([_POSITIONS.get(name, _ELSEWHERE) for name in names]).view(-1, 3)
    texture = torch.randn(*SHAPE[:2], len(names), generator=generator).numpy()
    texture = ndimage.gaussian_filter(texture, (4, 4, 0))[mask]
    u = shares @ positions.T + torch.tensor(_TEXTURE * texture / texture.std(0))
    tissue = model.prior.from_unit(u.clamp(0.01, 0.99))

    # Fibres circle the ventricles, and a second bundle crosses them from left to right.
    around = np.column_stack([-np.sin(angle[mask]), np.cos(angle[mask]), 0 * angle[mask]])
    axes = torch.tensor(np.stack(np.broadcast_arrays(around, [1.0, 0, 0], [0, 0, 1.0]), 1)).float()
    crossing = 0.45 * torch.tensor(np.exp(-((y[mask] / 0.14) ** 4))).float()
    if model.has_fascicles:
        return mask[..., None], _fascicles(cast(FascicleModel, model), tissue, axes, crossing, shares)
    tissue |= model.derived(tissue)
    tissue |= model.orientation(tissue, generator)
    if "p2" in tissue and "odf_axis" in tissue:
        lobe_p2 = (shares @ torch.tensor(_LOBE_P2))[:, None].expand(-1, 2)
        tissue |= odf.lobes(axes[:, :2], lobe_p2, torch.stack([1 - crossing, crossing], 1))
    return mask[..., None], tissue


def _fascicles(model: FascicleModel, tissue: Tissue, axes: Tensor, crossing: Tensor, tissues: Tensor) -> Tissue:
    """`tissues` is each voxel's shares of white matter, grey matter and fluid."""
    fluid = tissues[:, 2] > 0.8
    if model.has_departures:
        tissue |= {"f_h": 0.02 + 0.6 * tissues[:, 1], "f_w": torch.where(fluid, tissues[:, 2], tissue["f_w"])}
    allowed = model.prior.parameters["n_fascicles"]
    count = (~fluid * (1 + (crossing > SMALLEST_SHARE))).clamp(int(allowed.low), int(allowed.high))
    shares = torch.stack([1 - crossing, crossing.clamp_min(0.3), torch.full_like(crossing, 0.25)], 1)
    shares = shares * (count[:, None] > torch.arange(MOST))
    properties = {p.name: tissue.pop(p.name)[:, None].expand(-1, MOST) for p in model.fascicle_prior}
    return model.assemble(tissue, shares / shares.sum(1, keepdim=True).clamp_min(1e-9), properties, axes)
