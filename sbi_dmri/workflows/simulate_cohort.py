"""A simulated study as a BIDS dataset, with which to estimate power before anyone is scanned."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.output.folder import write_json
from sbi_dmri.io.tables.writing import write_rows
from sbi_dmri.simulators import subjects
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.noise import Noise
from sbi_dmri.workflows.simulate import scanned, write_scan

_GROUPS = ("control", "patient")


@dataclass(frozen=True)
class Plan:
    """Each of the two groups has `size` subjects and one of `snrs`. `scatter` is that of `subjects.subject`."""

    size: int
    effect: Mapping[str, float]
    snrs: tuple[float, float]
    scatter: float

    def check(self, model: Model) -> None:
        if model.has_fascicles:
            raise InputError(f"{model.name} has fascicles, and so no region posteriors to study. Choose another model.")
        if not (2 <= self.size <= 5000 and min(self.snrs) > 0 and 0 <= self.scatter <= 0.3):
            raise InputError("Give --subjects from 2 to 5000, SNRs above 0, and --between-subjects from 0 to 0.3.")
        for name, change in self.effect.items():
            if name not in subjects.changeable(model) or not math.isfinite(change):
                known = ", ".join(subjects.changeable(model))
                raise InputError(f"--effect {name}={change:g} cannot be simulated. Give a change in one of {known}.")


def write_cohort(folder: Path, model: Model, noise: Noise, plan: Plan, seed: int) -> None:
    """With atlas.nii.gz and mask.nii.gz, which serve every subject, and each region's true means in truth.tsv."""
    rng = torch.Generator().manual_seed(seed)
    ages = np.random.default_rng(seed)
    labels = subjects.atlas()
    digits = max(2, len(str(2 * plan.size)))
    participants, truth = [], []
    for index in range(2 * plan.size):
        name = f"sub-{index + 1:0{digits}}"
        is_patient = index % 2
        mask, tissue = subjects.subject(model, plan.effect if is_patient else {}, plan.scatter, rng)
        if model.has_departures:  # the same in every subject, as a property of the tissue is
            tissue |= model.draw_departures(tissue, torch.Generator().manual_seed(seed))
        made = scanned(model, mask, tissue, plan.snrs[is_patient], noise, rng)
        grid = write_scan(folder / name / "dwi" / f"{name}_dwi", made)
        sex = "FM"[index // 2 % 2]  # alternating within each group
        age = int(ages.integers(20, 70))
        participants.append({"participant_id": name, "group": _GROUPS[is_patient], "age": age, "sex": sex})
        for label, region in subjects.REGIONS.items():
            means = {p.name: float(made.truth[p.name][labels == label].mean()) for p in model.reported}
            truth.append({"participant_id": name, "label": label, "region": region} | means)
    write_rows(folder / "participants.tsv", participants)
    write_rows(folder / "truth.tsv", truth)
    write_rows(folder / "atlas.tsv", [{"index": label, "name": name} for label, name in subjects.REGIONS.items()])
    write_image(folder / "atlas.nii.gz", labels, grid)
    write_image(folder / "mask.nii.gz", mask.astype(np.uint8), grid)
    write_json(folder / "dataset_description.json", {"Name": "A simulated study", "BIDSVersion": "1.10.0"})
    (folder / ".bidsignore").write_text("atlas.*\nmask.nii.gz\ntruth.tsv\nrun.json\n")
