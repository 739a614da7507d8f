"""Widening the intervals by what was set aside.

A stand-in is predicted from the voxel's other volumes, and adds no information. Say that m of a shell's n volumes are
stand-ins, each with an error of variance w_j σ². Then its mean has k² = 1 + Σ w_j (n − 1)/(n (n − m)) times the usual
variance, which for repeats is n/(n − m). The network is given kσ.
"""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.scan.interpolation import groups, stand_in_weights
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import blocks
from sbi_dmri.scan.status import Status
from sbi_dmri.simulators.magnitude import magnitude_moments

# All judgement.
_LARGEST_ERROR = 2.5  # w_j; beyond that it is anatomy, of which typical tissue has less than the predictor allows
_LEAST_KEPT = 0.5  # of a shell, for a voxel to be fitted; of the references, one is enough
_LEAST_KEPT_IN_K = 0.1  # (n − m)/n is held above this, so that k stays finite


def allow_for_outliers(scan: Scan, settings: Settings) -> Scan:
    """Once σ is known. Each voxel gets the k of the shell that has lost most."""
    if scan.outliers is None or not settings.repair:
        return scan
    parts = groups(scan.protocol)
    sizes = np.array([len(group.volumes) for group in parts])
    is_reference = np.array([group.is_reference for group in parts])
    weights = np.minimum(stand_in_weights(scan.protocol), _LARGEST_ERROR)
    widening = np.ones(len(scan.signal), np.float32)
    lost_too_much = np.zeros(len(scan.signal), bool)
    for rows in blocks(np.flatnonzero(scan.outliers.counts)):
        marked = scan.outliers.marked(rows, len(scan.protocol))
        kept = np.column_stack([1 - marked[:, group.volumes].mean(1) for group in parts])
        summed_weights = np.column_stack([marked[:, group.volumes] @ weights[group.volumes] for group in parts])
        added_variance = summed_weights * (sizes - 1) / sizes**2 / kept.clip(_LEAST_KEPT_IN_K)
        widening[rows] = np.sqrt(1 + added_variance.max(1))
        lost_too_much[rows] = np.where(is_reference, kept == 0, kept < _LEAST_KEPT).any(1)
    return widened(scan.excluding(lost_too_much, Status.OUTLIERS).having(outliers_set_aside=True), widening)


def widened(scan: Scan, factors: np.ndarray) -> Scan:
    """With each voxel counted as so many times as noisy as it was."""
    noise_before = scan.noise_inputs()
    coils = scan.noise.magnitude_coils
    scan = scan.having(widening=factors if scan.widening is None else scan.widening * factors)
    if noise_before is None or coils is None:
        return scan
    shells = [*scan.protocol.reference_groups, *(shell.volumes for shell in scan.protocol.shells)]
    members = np.array([np.isin(np.arange(len(scan.protocol)), volumes) for volumes in shells], np.float32)
    return scan.having(signal=scan.signal.corrected(RaisedFloor(noise_before[:, 0].copy(), factors, members, coils)))


@dataclass(frozen=True, eq=False)
class RaisedFloor:
    """A network that is given kσ expects the noise floor of kσ too, so each shell's mean m is raised to that.

    m′² = m² + (k² − 1)(m² − A²), where A is the noise-free signal that gives m. `members` is [shells, volumes].
    """

    sigma: np.ndarray
    widening: np.ndarray
    members: np.ndarray
    coils: int

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        places = np.flatnonzero((self.widening[rows] > 1) & (self.sigma[rows] > 0))
        sigma = self.sigma[rows[places], None]
        widening = self.widening[rows[places], None]
        amplitudes, magnitudes, _ = magnitude_moments(self.coils)  # a table of A and m, in units of σ
        means = block[places] @ self.members.T / self.members.sum(1) / sigma
        means = np.maximum(means, magnitudes[0]).astype(float)
        floor_power = np.interp(means, magnitudes, magnitudes**2 - amplitudes**2)
        raised = np.sqrt(means**2 + (widening**2 - 1) * floor_power)
        block[places] += (sigma * (raised - means)).astype(np.float32) @ self.members
