"""Samples so large that they would spoil every sum over the scan. They go before anything else is looked at.

Signals are measured by rank here, so that even among a few values a spike is not its own yardstick.
"""

from functools import partial

import numpy as np

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding
from sbi_dmri.scan.interpolation import filled, groups
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Replacements
from sbi_dmri.scan.status import Status

# All judgement.
_TOO_BRIGHT = 10  # times the brightest tissue, and times the rest of the voxel
_TOO_BRIGHT_IF_LONE = 100  # times the rest of the voxel, for the only reference, since fluid has little other signal
_BRIGHTEST_TISSUE = 0.98  # a quantile of S₀ over the voxels
_REST_OF_VOXEL = 0.9  # a quantile of its samples


def remove_spikes(scan: Scan, settings: Settings) -> Scan:
    """With repairs off, or no sound reference left, such a voxel is not fitted."""
    raw, protocol = scan.signal.raw, scan.protocol
    single_voxel = scan.usable.sum() == 1
    brightest = float(np.quantile(scan.s0[scan.sample()], _BRIGHTEST_TISSUE, method="lower"))
    scan_limit = 0 if single_voxel else _TOO_BRIGHT * brightest
    is_bright = side_by_side(partial(_exceeds, scan_limit), np.array_split(raw, len(raw) // 1024 + 1))
    rows = np.flatnonzero(scan.usable & np.concatenate(is_bright))
    block = scan.signal[rows].astype(float)
    sizes = np.abs(block)
    spikes = sizes > np.maximum(_voxel_limits(sizes, protocol, single_voxel), scan_limit)
    if not spikes.any():
        return scan

    parts = groups(protocol)
    if settings.repair and protocol.bvecs is not None:  # direction averages cannot stand in for each other
        needed = [*protocol.reference_groups, *(group.volumes for group in parts)]
        lost = np.any([spikes[:, volumes].all(1) for volumes in needed], 0)
    else:
        lost = spikes.any(1)
    scan = scan.excluding(np.isin(np.arange(len(raw)), rows[lost]), Status.OUTLIERS)
    mended = spikes & ~lost[:, None]
    finding = _finding(sizes[spikes], int(mended.sum()), int(lost.sum()))
    if not mended.any():
        return scan.having(finding)
    places, volumes = np.nonzero(mended)
    replacements = Replacements.of(rows[places], volumes, filled(block, mended, parts)[mended], len(raw))
    return scan.corrected(replacements).having(finding, outliers=replacements)


def _exceeds(limit: float, block: np.ndarray) -> np.ndarray:
    """Which rows have a sample beyond ±`limit`. Nearly all blocks have none, which is quicker to see."""
    if -limit <= block.min() and block.max() <= limit:
        return np.zeros(len(block), bool)
    return np.abs(block).max(1) > limit


def _voxel_limits(sizes: np.ndarray, protocol: Protocol, single_voxel: bool) -> np.ndarray:
    """How large each of `sizes` [voxels, volumes] may be, going by its own voxel."""
    rest = np.quantile(sizes, _REST_OF_VOXEL, axis=1, method="lower", keepdims=True)
    limits = np.repeat(_TOO_BRIGHT * rest, len(protocol), 1)
    for echo, references in zip(protocol.echoes, protocol.echo_references, strict=True):
        if not len(references):
            continue
        s0 = np.quantile(sizes[:, references], 0.5, axis=1, method="lower", keepdims=True)
        limits[:, echo] = np.maximum(limits[:, echo], _TOO_BRIGHT * s0)
        if len(references) == 1 and not single_voxel:
            limits[:, references] = _TOO_BRIGHT_IF_LONE * rest
    return limits


def _finding(sizes: np.ndarray, n_mended: int, n_lost: int) -> Finding:
    message = f"{len(sizes)} sample(s) are far beyond any tissue's signal, up to {sizes.max():.3g}."
    if n_mended:
        message += f" {n_mended} were set aside (qc/outliers)."
    if n_lost:
        message += f" {n_lost} voxel(s) that hold one are not fitted."
    return Finding("spikes", message, {"samples": len(sizes)}, repaired=n_mended > 0)
