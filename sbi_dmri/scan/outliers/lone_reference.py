"""Dropouts in a scan's only reference volume, which no other can be tested against or stand in for."""

import numpy as np

from sbi_dmri.findings import Finding
from sbi_dmri.scan.scan import Scan, Settings

# All judgement.
_SAMPLE = 20_000  # voxels
_FEWEST_DIRECTIONS = 6  # for a shell's mean not to depend on which they are
_ISOTROPIC_SHARE = 0.25  # of the voxels; the steadiest are isotropic, so their scatter within a shell is the noise
_DARKER = 4.0  # σ, by which S₀ lies below the lowest shell's mean
_LEAST_RISE = 1.1  # that mean over S₀; motion and pulsation move a reference by less, which a high SNR would show
_LEAST_SHARE = 0.01  # of the voxels; motion at the brain's edge darkens fewer
_FEWEST_DARK = 10  # voxels


def check_lone_reference(scan: Scan, settings: Settings) -> Scan:
    """Only a deep loss shows: one that leaves the reference darker than a weighted volume."""
    protocol = scan.protocol
    references = protocol.reference_groups[0]
    echo = next(index for index, volumes in enumerate(protocol.echo_references) if len(volumes))
    shells = [s for s in protocol.shells if protocol.echo_of(s) == echo and len(s) >= _FEWEST_DIRECTIONS]
    already_warned = any(finding.code == "signal_rises" for finding in scan.findings)
    if len(references) > 1 or not shells or already_warned:
        return scan
    lowest = min(shells, key=lambda shell: shell.b)
    rows = scan.sample(_SAMPLE)
    values = scan.signal[rows][:, lowest.volumes].astype(float)
    noise = np.quantile(values.std(1), _ISOTROPIC_SHARE)
    mean = values.mean(1)
    s0 = scan.s0[rows]
    dark = (mean - s0 > _DARKER * noise) & (mean > _LEAST_RISE * s0)
    if dark.sum() < max(_LEAST_SHARE * len(rows), _FEWEST_DARK):
        return scan
    volume = int(references[0])
    message = (
        f"In {dark.mean():.0%} of the voxels the only reference volume ({volume}, counted from 0) is darker than the "
        f"shell at b = {lowest.bval:.0f}, so it has dropped out or moved. Nothing can stand in for it, and the maps "
        "are wrong there, and probably around. Look at that volume, and mask out what it has lost."
    )
    return scan.having(Finding("reference_dark", message, {"volume": volume, "share": float(dark.mean())}))
