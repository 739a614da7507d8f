"""The pictures of what was mended."""

import numpy as np
from matplotlib.figure import Figure

from sbi_dmri.plots import repairs as plots
from sbi_dmri.plots.maps import Slice
from sbi_dmri.results.result import Result
from sbi_dmri.scan.gains import FieldGains
from sbi_dmri.scan.outliers import grid_positions
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import Signal


def repair_figures(result: Result, cut: Slice) -> dict[str, Figure]:
    """Under their captions. Outliers and flips are shown even where repairs are off."""
    scan, figures = result._scan, {}
    codes = {finding.code for finding in result.findings if finding.repaired}
    rows, signal = scan.sample(), scan.signal if scan.before_denoising is None else scan.before_denoising
    if signal.corrections or codes & {"reference_above_zero"}:
        before, after = signal.raw[rows].mean(0, dtype=float), signal[rows].mean(0, dtype=float)
        figures["Signal against volume, before and after"] = plots.volume_levels(before, after, signal.gains)
    if fields := _fields(result, signal):
        figures["The gain that was removed across the image"] = plots.fields(cut, fields)
    if scan.outliers is not None:
        figures["Outliers by slice and volume"] = plots.outlier_table(_shares(scan))
    for finding in result.findings:
        if "agreement_before" in finding.figures:
            series = (finding.figures[f"agreement_{when}"] for when in ("before", "after"))
            caption = f"b-vectors, from volume {min(finding.figures['volumes'])}: each volume against the other series"
            figures[caption] = plots.agreement(*series)
    if codes & {"resampled", "sigma_map"} and scan.sigma is not None:
        figures["The noise, as it was taken"] = plots.fields(cut, {"σ of the noise floor": result.sigma})
    return figures


def _shares(scan: Scan) -> np.ndarray:
    """[slices, volumes]."""
    assert scan.outliers is not None
    slices = grid_positions(scan.mask)[scan.slice_axis]
    counts = np.zeros((slices.max() + 1, len(scan.protocol)))
    np.add.at(counts, (slices[scan.outliers.rows], scan.outliers.volumes), 1)
    return counts / np.maximum(np.bincount(slices), 1)[:, None]


def _fields(result: Result, signal: Signal) -> dict[str, np.ndarray]:
    """Each series' field, times the gain of its first volume."""
    fields, usable = {}, result._scan.usable
    for field in signal.corrections:
        if isinstance(field, FieldGains):
            first, last = field.volumes[[0, -1]]
            fields[f"volumes {first} to {last}"] = result._placement.image(field.gains[usable] * signal.gains[first])
    return fields
