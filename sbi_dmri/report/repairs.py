"""The pictures of what was mended."""

import numpy as np
from matplotlib.figure import Figure

from sbi_dmri.plots import repairs as plots
from sbi_dmri.plots.maps import Slice
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.scan.gains import FieldGains
from sbi_dmri.scan.outliers import grid_positions
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import Signal


def repair_figures(fitted: FittedScan, cut: Slice) -> dict[str, Figure]:
    """Under their captions. Outliers and flips are shown even where repairs are off."""
    scan = fitted.scan
    signal = scan.signal if scan.before_denoising is None else scan.before_denoising
    repaired = {finding.code for finding in fitted.findings if finding.repaired}
    figures = {}
    if signal.corrections or "reference_above_zero" in repaired:
        rows = scan.sample()
        before = signal.raw[rows].mean(0, dtype=float)
        after = signal[rows].mean(0, dtype=float)
        figures["Signal against volume, before and after"] = plots.volume_levels(before, after, signal.gains)
    if fields := _fields(fitted, signal):
        figures["The gain that was removed across the image"] = plots.fields(cut, fields)
    if scan.outliers is not None:
        figures["Outliers by slice and volume"] = plots.outlier_table(_outlier_shares(scan))
    for finding in fitted.findings:
        if "agreement_before" in finding.figures:
            caption = f"b-vectors, from volume {min(finding.figures['volumes'])}: each volume against the other series"
            figures[caption] = plots.agreement(finding.figures["agreement_before"], finding.figures["agreement_after"])
    if repaired & {"resampled", "sigma_map"} and scan.sigma is not None:
        figures["The noise, as it was taken"] = plots.fields(cut, {"σ of the noise floor": fitted.sigma_image()})
    return figures


def _outlier_shares(scan: Scan) -> np.ndarray:
    """Of each slice's voxels, [slices, volumes]."""
    assert scan.outliers is not None
    slices = grid_positions(scan.mask)[scan.slice_axis]
    counts = np.zeros((slices.max() + 1, len(scan.protocol)))
    np.add.at(counts, (slices[scan.outliers.rows], scan.outliers.volumes), 1)
    return counts / np.maximum(np.bincount(slices), 1)[:, None]


def _fields(fitted: FittedScan, signal: Signal) -> dict[str, np.ndarray]:
    """Each series' field, times the gain of its first volume."""
    usable = fitted.scan.usable
    fields = {}
    for field in signal.corrections:
        if isinstance(field, FieldGains):
            first, last = field.volumes[[0, -1]]
            fields[f"volumes {first} to {last}"] = fitted.placement.image(field.gains[usable] * signal.gains[first])
    return fields
