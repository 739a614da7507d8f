"""Samples so large that they would spoil every sum over the scan. They go before anything else is looked at."""

from functools import partial

import numpy as np

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.findings import Finding
from sbi_dmri.scan.interpolation import filled, groups
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Replacements
from sbi_dmri.scan.status import Status

_TOO_BRIGHT = 10  # times the brightest tissue, and times the rest of the voxel
_LONE_REFERENCE = 100  # times the rest of the voxel, since fluid has little signal but at b = 0


def remove_spikes(scan: Scan, settings: Settings) -> Scan:
    """With repairs off, or no sound reference left, such a voxel is not fitted."""
    raw, protocol = scan.signal.raw, scan.protocol
    # By rank, so that even among a few voxels a spike is not itself the brightest tissue.
    bright = _TOO_BRIGHT * float(np.quantile(scan.s0[scan.sample()], 0.98, method="lower"))
    if scan.usable.sum() == 1:
        bright = 0
    is_bright = side_by_side(partial(_exceeds, bright), np.array_split(raw, len(raw) // 1024 + 1))
    rows = np.flatnonzero(scan.usable & np.concatenate(is_bright))
    block = scan.signal[rows].astype(float)
    sizes = np.abs(block)
    level = np.quantile(sizes, 0.9, axis=1, method="lower", keepdims=True)
    limit = np.repeat(_TOO_BRIGHT * level, len(protocol), 1)
    for echo, reference in zip(protocol.echoes, protocol.echo_references, strict=True):
        if not len(reference):
            continue
        s0 = np.quantile(sizes[:, reference], 0.5, axis=1, method="lower", keepdims=True)
        limit[:, echo] = np.maximum(limit[:, echo], _TOO_BRIGHT * s0)
        if len(reference) == 1 and scan.usable.sum() > 1:
            limit[:, reference] = _LONE_REFERENCE * level
    if not (spikes := sizes > np.maximum(limit, bright)).any():
        return scan

    parts = groups(protocol)
    lost = np.any(
        [spikes[:, volumes].all(1) for volumes in (*protocol.reference_groups, *(g.volumes for g in parts))], 0
    )
    lost |= spikes.any(1) & (not settings.repair or protocol.bvecs is None)  # averages cannot stand in for each other
    scan = scan.excluding(np.isin(np.arange(len(raw)), rows[lost]), Status.OUTLIERS)
    count, mended = int(spikes.sum()), spikes & ~lost[:, None]
    message = f"{count} sample(s) are far beyond any tissue's signal, up to {sizes[spikes].max():.3g}."
    message += f" {mended.sum()} were set aside (qc/outliers)." * bool(mended.any())
    message += f" {lost.sum()} voxel(s) that hold one are not fitted." * bool(lost.any())
    finding = Finding("spikes", message, {"samples": count}, repaired=bool(mended.any()))
    if not mended.any():
        return scan.having(finding)
    places, volumes = np.nonzero(mended)
    samples = Replacements.of(rows[places], volumes, filled(block, mended, parts)[mended], len(raw))
    return scan.corrected(samples).having(finding, outliers=samples)


def _exceeds(limit: float, block: np.ndarray) -> np.ndarray:
    """Which rows have a sample beyond ±`limit`. Nearly all blocks have none, which is quicker to see."""
    if -limit <= block.min() and block.max() <= limit:
        return np.zeros(len(block), bool)
    return np.abs(block).max(1) > limit
