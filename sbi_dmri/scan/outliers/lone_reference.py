"""Dropouts in a scan's only reference volume, which no other can be tested against or stand in for."""

import numpy as np

from sbi_dmri.findings import Finding
from sbi_dmri.scan.scan import Scan, Settings

_RISE, _ERRORS = 1.1, 4.0  # the lowest shell's mean over S₀; and their difference over that shell's scatter
_SHARE, _FEWEST = 0.01, 10  # of the voxels that are looked at; voxels. Motion at the brain's edge gives fewer
_LOOKED_AT = 20_000


def check_lone_reference(scan: Scan, settings: Settings) -> Scan:
    """Only a deep loss shows: one that leaves the reference darker than a weighted volume."""
    protocol, rows = scan.protocol, scan.sample(_LOOKED_AT)
    first = next(index for index, volumes in enumerate(protocol.echo_references) if len(volumes))
    shells = [shell for shell in protocol.shells if protocol.echo_of(shell) == first and len(shell) >= 6]
    if len(protocol.reference_groups[0]) > 1 or not shells or any(f.code == "signal_rises" for f in scan.findings):
        return scan
    lowest, s0 = min(shells, key=lambda shell: shell.b), scan.s0[rows]
    values = scan.signal[rows][:, lowest.volumes].astype(float)
    mean = values.mean(1)
    # The steadiest voxels are the isotropic ones, whose scatter is the noise.
    noise = np.quantile(values.std(1), 0.25)
    dark = (mean > _RISE * s0) & (mean - s0 > _ERRORS * noise)
    if dark.sum() < max(_SHARE * len(rows), _FEWEST):
        return scan
    volume = int(protocol.reference_groups[0][0])
    message = (
        f"In {dark.mean():.0%} of the voxels the only reference volume ({volume}, counted from 0) is darker than the "
        f"shell at b = {lowest.bval:.0f}, so it has dropped out or moved. Nothing can stand in for it, and the maps "
        "are wrong there, and probably around. Look at that volume, and mask out what it has lost."
    )
    return scan.having(Finding("reference_dark", message, {"volume": volume, "share": float(dark.mean())}))
