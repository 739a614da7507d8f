"""Subjects of a simulated study: phantoms that differ from each other, and patients who differ in one region."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from sbi_dmri.errors import InputError
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.phantom import anatomy, phantom
from sbi_dmri.simulators.prior import Fractions, Tissue

REGIONS = {1: "affected white matter", 2: "other white matter", 3: "cortex"}
AFFECTED = 1
_PURE = 0.8  # the share of one tissue that puts a voxel in a region; judgement


def atlas() -> np.ndarray:
    """The labels of the phantom's voxels, on its grid."""
    x, _, mask, shares = anatomy()
    white, cortex = (shares[:, :2] > _PURE).numpy().T
    labels = np.zeros(mask.shape, np.int16)
    labels[mask] = white * np.where(x[mask] < 0, 1, 2) + 3 * cortex
    return labels[..., None]


def changeable(model: Model) -> list[str]:
    free = [name for name, p in model.prior.parameters.items() if not p.is_fixed]
    return [*free, "p2"] if model.has_any_odf and model.reports_p2 else free


def subject(
    model: Model, effect: Mapping[str, float], scatter: float, rng: torch.Generator
) -> tuple[np.ndarray, Tissue]:
    """The mask and tissue of one who has this `effect` in the affected region.

    Between subjects, each region's parameters differ by a standard deviation of `scatter` times their prior's range.
    """
    mask, tissue = phantom(model, rng)
    labels = torch.from_numpy(atlas()[mask].astype(np.int64))
    unit = model.prior.to_unit(tissue)[0]
    shifts = scatter * torch.randn(len(REGIONS) + 1, unit.shape[1] + 1, generator=rng)[labels]
    tissue |= model.prior.from_unit((unit + shifts[:, :-1]).clamp(0.005, 0.995))
    for name, change in effect.items():
        if name in model.prior.parameters:
            tissue |= changed(model, tissue, name, change * (labels == AFFECTED))
    tissue |= model.derived(tissue)
    if not model.has_any_odf:
        return mask, tissue | model.orientation(tissue, rng)
    wanted = tissue["p2"] * (1 + shifts[:, -1]) + effect.get("p2", 0) * (labels == AFFECTED)
    sharpness = odf.watson_moments(tissue["odf_kappa"], 2)[..., 1] * (wanted / tissue["p2"].clamp_min(1e-6))[:, None]
    return mask, tissue | odf.lobes(tissue["odf_axis"], sharpness.clamp(0, odf.MAX_LOBE_P2), tissue["odf_weight"])


def changed(model: Model, tissue: Tissue, name: str, change: Tensor) -> Tissue:
    """That parameter's new values; and if it is one of fractions that sum to 1, those of the others."""
    p = model.prior.parameters[name]
    values = (tissue[name] + change).clamp(p.low, p.high)
    if (values - tissue[name]).abs().sum() < 0.5 * change.abs().sum():
        raise InputError(f"The effect takes {name} outside its prior, {p.low:g} to {p.high:g}. Give a smaller one.")
    group = next((b.names for b in model.prior.blocks if isinstance(b, Fractions) and name in b.names), ())
    factor = (1 - values) / (1 - tissue[name]).clamp_min(1e-6)
    return {other: tissue[other] * factor for other in group} | {name: values}
