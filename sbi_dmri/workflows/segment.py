"""From the tensors that `fit` or `cohort` wrote to the region around a seed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.errors import InputError
from sbi_dmri.fibres.segmentation.front import FEWEST_VOXELS, FLOODED, Segmentation, segment
from sbi_dmri.fibres.segmentation.manifold import is_positive_definite
from sbi_dmri.findings import Finding, announce, note
from sbi_dmri.io.gradients.frames import tensor_matrices
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.opening import read_all, read_mask
from sbi_dmri.scan.grids import is_table
from sbi_dmri.workflows.stored import find_result

# All are judgement.
_LEAST_KEPT = 0.75  # of the seed's voxels
_LEAST_GROWTH = 3  # times the seed's voxels, of a region that is as small as:
_SMALL = 54  # voxels; twice as many as a region's Gaussian has parameters


@dataclass(frozen=True)
class TensorField:
    path: Path
    tensors: np.ndarray  # [x, y, z, 3, 3]
    grid: Grid


@dataclass(frozen=True)
class Grown:
    region: np.ndarray
    seed: np.ndarray
    findings: list[Finding]
    figures: dict[str, Any]


def read_field(result: Path) -> TensorField:
    """The tensors of `dti`, or those of each voxel's largest fascicle."""
    stored = find_result(result)
    path = next((path for path in map(stored.image, ("tensor", "tensor_1")) if path.name in stored.files), None)
    if path is None and "planarity" in stored.units:
        raise InputError(
            f"{stored} has no tensors: it is from an earlier release, or its table could not orient them. Fit it "
            "again, with --bval and --bvec or MRtrix's x y z b."
        )
    if path is None:
        raise InputError(f"{stored} has no tensors. Fit with --model dti or --model diamond.")
    components, grid = read_all(path)
    if components.shape[3] != 6:
        raise InputError(f"{path} has {components.shape[3]} volumes, and a tensor has 6. Fit it again.")
    if is_table(grid.shape):
        raise InputError(f"{stored} is a table of voxels, which have no neighbours. Fit a slice or a volume.")
    return TensorField(path, tensor_matrices(components), grid)


def segment_field(field: TensorField, seeds: Path, mask: Path | None, smoothness: float) -> Grown:
    findings: list[Finding] = []
    seed = read_mask(seeds, field.grid, findings)
    usable = is_positive_definite(field.tensors)
    if mask is not None:
        usable &= read_mask(mask, field.grid, findings)
    drawn = int(seed.sum())
    seeded = int((seed & usable).sum())
    counted = f"{seeded} of the {drawn} voxels of {seeds} have a tensor{f' and lie in {mask}' if mask else ''}"
    if seeded < FEWEST_VOXELS:
        raise InputError(f"{counted}. Draw a seed with at least {FEWEST_VOXELS} such voxels, inside the structure.")
    if seeded > FLOODED * usable.sum():
        raise InputError(f"{seeds} covers most of the mask. Draw a small seed, inside the structure.")
    if seeded < drawn:
        findings.append(note("seed_without_tensors", f"{counted}; the others are left out.", {"used": seeded}))
    edges = field.grid.affine[:3, :3]
    outcome = segment(field.tensors, usable, seed, np.linalg.norm(edges, axis=0), smoothness)
    if outcome.ending == "vanished":
        raise InputError(
            f"The region around {seeds} vanished: its tensors differ too little from those around it. Draw a larger "
            "seed, within one structure, or lower --smoothness."
        )
    if outcome.ending == "strayed":
        raise InputError(
            f"The region leaked into the tissue around {seeds}, and then left the seed: that structure has no clear "
            "edge. Keep the seed to its core, raise --smoothness, or confine the region with --mask."
        )
    voxels = int(outcome.region.sum())
    figures = {
        "voxels": voxels,
        "volume_mm3": voxels * abs(float(np.linalg.det(edges))),
        "seed_voxels": seeded,
        "share_of_mask": voxels / int(usable.sum()),
        "steps": outcome.steps,
        "ending": outcome.ending,
    }
    return Grown(outcome.region, seed, announce([*findings, *_doubts(outcome, seed & usable)]), figures)


def _doubts(outcome: Segmentation, seed: np.ndarray) -> list[Finding]:
    findings = []
    if outcome.ending == "flooded":
        message = (
            f"The region flooded over {FLOODED:.0%} of the mask, and was stopped there, so its edge is not that of a "
            "structure. Keep the seed within one structure, or raise --smoothness."
        )
        findings.append(Finding("region_flooded", message))
    if outcome.ending == "unsettled":
        message = f"The front was still moving after {outcome.steps} steps. Raise --smoothness, or give --mask."
        findings.append(Finding("region_unsettled", message, {"steps": outcome.steps}))
    voxels = int(outcome.region.sum())
    if voxels < min(_SMALL, _LEAST_GROWTH * seed.sum()):
        message = (
            f"The region has only {voxels} voxels, from a seed of {seed.sum()}. So few can look distinct by chance, "
            "and the front may have stopped short. Draw a larger seed, or lower --smoothness."
        )
        findings.append(Finding("region_stalled", message, {"voxels": voxels}))
    kept = float(outcome.region[seed].mean())
    if kept < _LEAST_KEPT:
        message = f"The region holds only {kept:.0%} of the seed, which may lie across two structures. Check both."
        findings.append(Finding("seed_left", message, {"kept": kept}))
    return findings
