"""Setting dropouts and wild samples aside: each is replaced by what the voxel's other volumes predict."""

from typing import NamedTuple

import numpy as np

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.findings import Finding, fault
from sbi_dmri.scan.interpolation import filled, testable_groups
from sbi_dmri.scan.outliers.dropouts import Dropouts, find_dropouts
from sbi_dmri.scan.outliers.patches import grid_positions
from sbi_dmri.scan.outliers.wild_samples import WildSamples
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Replacements, blocks

_MOST_LISTED = 8  # volumes in a message


class _StandIns(NamedTuple):
    """The voxel, volume and new value of each sample that is set aside in a block; and how many of them are wild."""

    rows: np.ndarray
    volumes: np.ndarray
    values: np.ndarray
    n_wild: int


def set_aside_outliers(scan: Scan, settings: Settings) -> Scan:
    if scan.withheld:  # a series of lower gain has not dropped out, so the scan is judged as if it were mended
        judged = set_aside_outliers(scan.corrected(*scan.withheld).having(withheld=()), settings)
        return judged.having(signal=scan.signal, s0=scan.s0)
    groups = testable_groups(scan.protocol)
    if not groups:
        return scan
    dropouts = find_dropouts(scan, groups)
    has_dropouts = dropouts.counts > 0
    wild_samples = WildSamples(scan, groups)

    def screen(rows: np.ndarray) -> np.ndarray:
        return rows[has_dropouts[rows] | wild_samples.screen(scan.signal[rows], scan.s0[rows])]

    def search(rows: np.ndarray) -> _StandIns:
        block = scan.signal[rows]
        dropped = dropouts.at(rows)
        wild = wild_samples.find(filled(block, dropped, groups)) & ~dropped
        places, volumes = np.nonzero(dropped | wild)
        values = filled(block, dropped | wild, groups)[places, volumes]
        return _StandIns(rows[places].astype(np.int32), volumes.astype(np.int16), values, int(wild.sum()))

    suspects = np.concatenate(side_by_side(screen, blocks(np.flatnonzero(scan.usable), 4096)))
    found = side_by_side(search, blocks(suspects, 2048)) if len(suspects) else []
    findings = []
    if dropouts.marked.any():
        findings.append(_dropout_finding(scan, dropouts, settings.repair))
    if n_wild := sum(part.n_wild for part in found):
        findings.append(_wild_finding(n_wild, settings.repair))
    if not findings:
        return scan
    replacements = Replacements.of(
        np.concatenate([part.rows for part in found]),
        np.concatenate([part.volumes for part in found]),
        np.concatenate([part.values for part in found]),
        len(scan.signal),
    )
    if settings.repair:
        scan = scan.corrected(replacements)
    return scan.having(*findings, outliers=replacements.joined(scan.outliers), slice_axis=dropouts.axis)


def _wild_finding(count: int, repair: bool) -> Finding:
    seen = f"{count} single sample(s) are far from what their voxel's other volumes predict."
    return fault("wild_samples", seen, "They were set aside (qc/outliers).", {"samples": count}, repair)


def _dropout_finding(scan: Scan, dropouts: Dropouts, repair: bool) -> Finding:
    volumes = np.flatnonzero(dropouts.marked.any(0)).tolist()
    counts = dropouts.counts[scan.usable]
    slices = np.unique(grid_positions(scan.mask)[dropouts.axis, scan.usable][counts > 0]).tolist()
    listed = ", ".join(map(str, volumes[:_MOST_LISTED]))
    if len(volumes) > _MOST_LISTED:
        listed += ", …"
    seen = (
        f"The signal drops out, or jumps, in {len(volumes)} volume(s) ({listed}; counted from 0), in {len(slices)} "
        f"slice(s) and {np.count_nonzero(counts)} of {len(counts)} voxels."
    )
    done = "Those samples were set aside (qc/outliers), and the intervals widened for their loss."
    figures = {"volumes": volumes, "slices": slices, "axis": dropouts.axis, "samples": int(counts.sum())}
    return fault("dropout", seen, done, figures, repair)
