"""Setting outliers aside, and widening the intervals by what was lost.

A sample that is set aside is replaced by what the voxel's other volumes predict, which adds no information. Say that
m of a shell's n volumes are such stand-ins, each with an error of variance w_j σ². Then its mean has
k² = 1 + Σ w_j (n − 1)/(n (n − m)) times the usual variance, which for repeats is n/(n − m). The network is given kσ.
"""

from dataclasses import dataclass

import numpy as np

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.findings import Finding, fault
from sbi_dmri.scan.interpolation import Group, filled, groups, stand_in_weights, testable_groups
from sbi_dmri.scan.outliers.dropouts import Dropouts, find_dropouts, grid_positions, outlying
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.signal import Replacements, blocks
from sbi_dmri.scan.status import Status
from sbi_dmri.simulators.magnitude import magnitude_moments

LEAST_WILD = 0.2  # of S₀; one sample that is nearer than this moves no map
_WILD_REFERENCE = (0.2, 2.0)  # times the others; fluid pulsates within that
_MOST_WILD = 3  # samples in a group
_LARGEST_ERROR = 2.5  # w_j; beyond that it is anatomy, of which typical tissue has less than the predictor allows
_LEAST_KEPT = 0.5  # of a shell, for a voxel to be fitted


def set_aside_outliers(scan: Scan, settings: Settings) -> Scan:
    if scan.withheld:  # a series of lower gain has not dropped out
        judged = set_aside_outliers(scan.corrected(*scan.withheld).having(withheld=()), settings)
        return judged.having(signal=scan.signal, s0=scan.s0)
    protocol = scan.protocol
    parts = testable_groups(protocol)
    if not parts:
        return scan
    dropouts, variances = find_dropouts(scan, parts), _typical_variances(scan, parts)
    has_dropouts = dropouts.counts > 0

    def screen(rows: np.ndarray) -> np.ndarray:
        return rows[has_dropouts[rows] | _may_be_wild(scan.signal[rows], scan.s0[rows], parts, variances)]

    def search(rows: np.ndarray) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """How many samples are wild; and the voxels, volumes and stand-ins of all that are set aside."""
        block, marked = scan.signal[rows], dropouts.marked[dropouts.patch[rows]]
        wild = _wild(filled(block, marked, parts), parts, variances, scan.signal.raw.size) & ~marked
        places, volumes = np.nonzero(marked | wild)
        values = filled(block, marked | wild, parts)[places, volumes]
        return int(wild.sum()), rows[places].astype(np.int32), volumes.astype(np.int16), values

    affected = np.concatenate(side_by_side(screen, blocks(np.flatnonzero(scan.usable), 4096)))
    searched = side_by_side(search, blocks(affected, 2048)) if len(affected) else []
    n_wild, entries = sum(entry[0] for entry in searched), [entry[1:] for entry in searched]
    findings = _dropout_findings(scan, dropouts, settings.repair)
    if n_wild:
        seen = f"{n_wild} single sample(s) are far from what their voxel's other volumes predict."
        findings.append(
            fault("wild_samples", seen, "They were set aside (qc/outliers).", {"samples": n_wild}, settings.repair)
        )
    if not findings:
        return scan
    rows, volumes, values = map(np.concatenate, zip(*entries, strict=True))
    samples = Replacements.of(rows, volumes, values, len(scan.signal))
    scan = scan.corrected(samples) if settings.repair else scan
    return scan.having(*findings, outliers=samples.joined(scan.outliers), slice_axis=dropouts.axis)


def allow_for_outliers(scan: Scan, settings: Settings) -> Scan:
    """Once σ is known. Each voxel gets the k of the shell that has lost most."""
    if scan.outliers is None or not settings.repair:
        return scan
    parts, widening = groups(scan.protocol), np.ones(len(scan.signal), np.float32)
    sizes = np.array([len(group.volumes) for group in parts])
    weights = np.minimum(stand_in_weights(scan.protocol), _LARGEST_ERROR)
    gutted = np.zeros(len(widening), bool)
    for rows in blocks(np.flatnonzero(scan.outliers.counts)):
        marked = scan.outliers.marked(rows, len(scan.protocol))
        kept = np.column_stack([1 - marked[:, group.volumes].mean(1) for group in parts])
        errors = np.column_stack([marked[:, g.volumes] @ weights[g.volumes] for g in parts]) * (sizes - 1) / sizes**2
        widening[rows] = np.sqrt(1 + (errors / kept.clip(0.1)).max(1))
        gutted[rows] = (kept < [1e-6 if group.is_reference else _LEAST_KEPT for group in parts]).any(1)
    return widened(scan.excluding(gutted, Status.OUTLIERS).having(outliers_set_aside=True), widening)


def widened(scan: Scan, factors: np.ndarray) -> Scan:
    """With each voxel counted as so many times as noisy as it was."""
    sigma, coils = scan.noise_inputs(), scan.noise.magnitude_coils
    scan = scan.having(widening=factors if scan.widening is None else scan.widening * factors)
    if sigma is None or coils is None:
        return scan
    shells = [*scan.protocol.reference_groups, *(shell.volumes for shell in scan.protocol.shells)]
    members = np.array([np.isin(np.arange(len(scan.protocol)), volumes) for volumes in shells], np.float32)
    return scan.having(signal=scan.signal.corrected(RaisedFloor(sigma[:, 0].copy(), factors, members, coils)))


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
        sigma, widening = self.sigma[rows[places], None], self.widening[rows[places], None]
        snr, mean, _ = magnitude_moments(self.coils)
        means = np.maximum(block[places] @ self.members.T / self.members.sum(1) / sigma, mean[0]).astype(float)
        raised = np.sqrt(means**2 + (widening**2 - 1) * np.interp(means, mean, mean**2 - snr**2))
        block[places] += (sigma * (raised - means)).astype(np.float32) @ self.members


def _typical_variances(scan: Scan, parts: list[Group]) -> np.ndarray:
    """Of one sample, for each group; at least the median group's, since a few references say little."""
    sample = scan.signal[scan.sample(1000)].astype(float)
    variances = np.array([np.median(group.variance(sample[:, group.volumes])) for group in parts])
    return np.maximum(variances, np.median(variances))


def _may_be_wild(block: np.ndarray, s0: np.ndarray, parts: list[Group], variances: np.ndarray) -> np.ndarray:
    """A quick screen, which passes few sound voxels."""
    suspect = np.zeros(len(block), bool)
    for group, variance in zip(parts, variances, strict=True):
        weights = (group.precision / np.sqrt(np.diag(group.precision))).astype(np.float32)
        scores = weights.T @ block.take(group.volumes, 1).T
        suspect |= np.abs(scores, out=scores).max(0) > np.maximum(5 * np.sqrt(variance), LEAST_WILD / 4 * s0)
    return suspect


def _wild(block: np.ndarray, parts: list[Group], variances: np.ndarray, tests: int) -> np.ndarray:
    wild, brightest = np.zeros(block.shape, bool), np.zeros((len(block), 1))
    for group, variance in zip(parts, variances, strict=True):
        values = block[:, group.volumes].astype(float)
        most = min(_MOST_WILD, len(group.volumes) // 2)
        marked = outlying(values, group, np.full(len(block), variance), tests, most)
        expected = group.filled(values, marked)
        brightest = np.maximum(brightest, expected.max(1, keepdims=True))  # references come first
        if group.is_reference:
            marked &= (values < _WILD_REFERENCE[0] * expected) | (values > _WILD_REFERENCE[1] * expected)
        wild[:, group.volumes] = marked & (np.abs(values - expected) > LEAST_WILD * brightest)
    return wild


def _dropout_findings(scan: Scan, dropouts: Dropouts, repair: bool) -> list[Finding]:
    if not dropouts.marked.any():
        return []
    volumes = np.flatnonzero(dropouts.marked.any(0)).tolist()
    counts = dropouts.counts[scan.usable]
    slices = np.unique(grid_positions(scan.mask)[dropouts.axis, scan.usable][counts > 0]).tolist()
    listed = ", ".join(map(str, volumes[:8])) + ", …" * (len(volumes) > 8)
    seen = (
        f"The signal drops out, or jumps, in {len(volumes)} volume(s) ({listed}; counted from 0), in {len(slices)} "
        f"slice(s) and {np.count_nonzero(counts)} of {len(counts)} voxels."
    )
    done = "Those samples were set aside (qc/outliers), and the intervals widened for their loss."
    figures = {"volumes": volumes, "slices": slices, "axis": dropouts.axis, "samples": int(counts.sum())}
    return [fault("dropout", seen, done, figures, repair)]
