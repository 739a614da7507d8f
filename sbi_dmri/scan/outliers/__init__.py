"""Spikes, dropouts and other samples that are set aside."""

from sbi_dmri.scan.outliers.dropouts import without_local_dropouts
from sbi_dmri.scan.outliers.lone_reference import check_lone_reference
from sbi_dmri.scan.outliers.patches import grid_positions
from sbi_dmri.scan.outliers.setting_aside import set_aside_outliers
from sbi_dmri.scan.outliers.spikes import remove_spikes
from sbi_dmri.scan.outliers.widening import RaisedFloor, allow_for_outliers, widened

__all__ = [
    "RaisedFloor",
    "allow_for_outliers",
    "check_lone_reference",
    "grid_positions",
    "remove_spikes",
    "set_aside_outliers",
    "widened",
    "without_local_dropouts",
]
