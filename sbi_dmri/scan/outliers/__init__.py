"""Spikes, dropouts and other samples that are set aside."""

from sbi_dmri.scan.outliers.dropouts import grid_positions, without_local_dropouts
from sbi_dmri.scan.outliers.lone_reference import check_lone_reference
from sbi_dmri.scan.outliers.setting_aside import RaisedFloor, allow_for_outliers, set_aside_outliers, widened
from sbi_dmri.scan.outliers.spikes import remove_spikes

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
