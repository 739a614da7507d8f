"""Gains that differ across the image between series, as after a new shim or coil calibration.

Where a field sets in, the ratio of two halves of the image has a step. So the search for steps says where, and a
polynomial is then fitted to what each part of the image gained there.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.change_points import Step
from sbi_dmri.scan.gains.course import find_course
from sbi_dmri.scan.gains.levels import Levels
from sbi_dmri.scan.robust import robust_spread
from sbi_dmri.scan.smooth_fields import SmoothField, polynomials

# The size of a field is the standard deviation of ln gain over the voxels. All of these are judgement.
_LEAST_FIELD = 0.01
_FEWEST_VOXELS = 150
_FEWEST_IN_HALF = 30  # voxels

# From the references.
_DARKEST = 0.02  # of a voxel's mean reference; darker ones are raised to this before the logarithm
_MOST_PATTERNS = 3
_LEAST_PATTERN = 0.7 * _LEAST_FIELD
_PATTERN_MARGIN = 2  # t in `_changing_patterns`: a level of 14%, since it only spares a search
_FIELD_MARGIN = 4  # t in `_fit_field`: a level of 0.03%
_NEIGHBOURS = 15  # voxels
_ROUGHNESS = 0.25  # of the field's size: how much structure its polynomial may leave

# From the weighted volumes, where no reference follows.
_LATE = 0.9  # of the scan; what follows a later reference is not searched
_CELL = 16  # voxels, at the least
_FEWEST_CELLS = 30
_SAME_STEP = 12  # volumes; steps that are nearer are one, seen along two axes
_LEAST_FIELD_IN_CELLS = 2 * _LEAST_FIELD
_LEAST_OVER_RESIDUALS = 1.5  # the field's size over its residuals'; anatomy is in the cells' steps too
_OVERHANG = 0.1  # of the field's range, by which it may go on beyond the centres of the outer cells


@dataclass(frozen=True, eq=False)
class FieldGains:
    """Some volumes are divided by a gain that is [voxels]."""

    volumes: np.ndarray
    gains: np.ndarray

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        first, last = self.volumes[[0, -1]]
        columns = slice(first, last + 1) if last - first + 1 == len(self.volumes) else self.volumes
        block[:, columns] /= self.gains[rows, None]


def find_fields(
    signal: np.ndarray, points: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[tuple[slice, SmoothField]]:
    """Stretches of volumes, and ln of the smooth gain that each is to be divided by.

    `signal` is [voxels, volumes] at one echo time, and `points` [voxels, axes].
    """
    if len(signal) < _FEWEST_VOXELS:
        return []
    return _between_references(signal, points, protocol, files) + _after_references(signal, points, protocol, files)


def _steps_between_halves(
    signal: np.ndarray, patterns: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[Step]:
    """For each of `patterns` [patterns, voxels], the steps in the ratio of its high half to its low half."""
    steps: list[Step] = []
    for pattern in patterns:
        high = pattern > np.median(pattern)
        if min(high.sum(), (~high).sum()) >= _FEWEST_IN_HALF:
            ratio = Levels.of(signal[high], protocol) - Levels.of(signal[~high], protocol)
            steps += find_course(ratio, protocol, files, is_ratio=True).steps
    return steps


def _between_references(
    signal: np.ndarray, points: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[tuple[slice, SmoothField]]:
    """From the ratio of each series' b = 0 to the first's. The weighted volumes help to say where a series starts."""
    references = np.flatnonzero(protocol.is_b0)
    b0 = signal[:, references].astype(float)
    logs = np.log(np.maximum(b0, _DARKEST * b0.mean(1, keepdims=True)))
    steps = _steps_between_halves(signal, _changing_patterns(logs, points), protocol, files)
    starts = [0]
    for start in sorted({step.volume for step in steps}):
        if protocol.is_b0[starts[-1] : start].any() and protocol.is_b0[start:].any():
            starts.append(start)

    def log_s0(series: slice) -> np.ndarray:
        return np.median(logs[:, (references >= series.start) & (references < series.stop)], 1)

    first, *later = (slice(start, end) for start, end in pairwise([*starts, len(protocol)]))
    fields = [(series, _fit_field(points, log_s0(series) - log_s0(first))) for series in later]
    return [(series, field) for series, field in fields if field is not None]


def _changing_patterns(logs: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The principal components of the quadratic part of ln b = 0 [voxels, references], as [patterns, voxels].

    The null hypothesis is white noise of a size σ. The largest singular value of its m × n coefficients then exceeds
    σ(√m + √n + t) with a probability below exp(−t²/2).
    """
    changes = logs - logs.mean(1, keepdims=True)
    changes -= changes.mean(0)
    basis = np.linalg.qr(polynomials(points, 2))[0]
    coefficients = basis.T @ changes
    noise = robust_spread(changes - basis @ coefficients)
    by_chance = noise * (np.sqrt(coefficients.shape).sum() + _PATTERN_MARGIN)
    patterns, singular_values, time_courses = np.linalg.svd(coefficients, full_matrices=False)
    sizes = singular_values * np.ptp(time_courses, axis=1) / np.sqrt(len(logs))
    stands_out = (singular_values > by_chance) & (sizes > _LEAST_PATTERN)
    return (basis @ patterns[:, stands_out]).T[:_MOST_PATTERNS]


def _fit_field(points: np.ndarray, log_ratio: np.ndarray) -> SmoothField | None:
    """None if it is slight or within the noise, or has edges, as lost slices and motion have.

    The null hypothesis is white noise of a size σ. A fit of k terms to n voxels of it exceeds the size σ(√k + t)/√n
    with a probability below exp(−t²/2).
    """
    field = SmoothField.fit(points, log_ratio)
    fitted = field(points)
    residuals = log_ratio - fitted
    size = fitted.std()
    by_chance = robust_spread(residuals) * (np.sqrt(len(field.coefficients)) + _FIELD_MARGIN) / np.sqrt(len(points))
    if size < max(_LEAST_FIELD, by_chance):
        return None
    # Noise is independent between voxels, so what neighbours share is structure. Medians overlook the fluid.
    _, neighbours = KDTree(points).query(points, _NEIGHBOURS)
    shared = np.median(residuals[neighbours], 1)
    variance_of_median = np.pi / 2 * robust_spread(residuals - shared) ** 2 / _NEIGHBOURS
    structure = np.mean(shared**2) - variance_of_median
    return field if structure < (_ROUGHNESS * size) ** 2 else None


def _after_references(
    signal: np.ndarray, points: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[tuple[slice, SmoothField]]:
    """Where no b = 0 follows, from the size that a step has in each small cell of voxels."""
    last_reference = np.flatnonzero(protocol.is_b0)[-1]
    if last_reference > _LATE * len(protocol) or len(signal) < _FEWEST_CELLS * _CELL:
        return []
    steps = [step for step in _steps_between_halves(signal, points.T, protocol, files) if step.volume > last_reference]
    if not steps:
        return []
    cells = _cells(points, np.arange(len(points)))
    centres = np.array([points[cell].mean(0) for cell in cells])
    levels = np.nan_to_num([Levels.of(signal[cell], protocol).values for cell in cells])
    fields: dict[int, SmoothField] = {}
    for step in sorted(steps, key=lambda step: -abs(step.size) / step.error):
        if any(abs(step.volume - start) <= _SAME_STEP for start in fields):
            continue
        sizes = levels @ step.weights
        field = SmoothField.fit(centres, sizes)
        fitted = field(centres)
        if fitted.std() > max(_LEAST_FIELD_IN_CELLS, _LEAST_OVER_RESIDUALS * np.std(sizes - fitted)):
            low, high = field.limits
            overhang = _OVERHANG * (high - low)
            fields[step.volume] = replace(field, limits=(low - overhang, high + overhang))
    return [(slice(start, len(protocol)), fields[start]) for start in sorted(fields)]


def _cells(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The leaves of a k-d tree: `rows`, halved along their longest axis until they are few."""
    if len(rows) < 2 * _CELL:
        return [rows]
    longest_axis = np.ptp(points[rows], axis=0).argmax()
    ordered = rows[np.argsort(points[rows, longest_axis], kind="stable")]
    return [cell for half in np.array_split(ordered, 2) for cell in _cells(points, half)]
