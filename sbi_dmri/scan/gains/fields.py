"""Gains that differ across the image between series, as after a new shim or coil calibration."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.course import Step, find_course
from sbi_dmri.scan.gains.levels import Levels
from sbi_dmri.scan.robust import robust_spread
from sbi_dmri.scan.smooth_fields import SmoothField, polynomials

LEAST_FIELD = 0.01  # the standard deviation of ln gain over the voxels
FEWEST_VOXELS = 150
_CELL = 16  # voxels, at the least
_SAME_STEP = 12  # volumes
_ROUGHNESS = 0.25  # of the field: how much structure its polynomial may leave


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
    if len(signal) < FEWEST_VOXELS:
        return []
    return _between_references(signal, points, protocol, files) + _after_references(signal, points, protocol, files)


def _steps_in_balance(
    signal: np.ndarray, pattern: np.ndarray, protocol: Protocol, files: Collection[int]
) -> tuple[Step, ...]:
    """A field is a step in the ratio of the voxels where `pattern` is high to those where it is low."""
    high = pattern > np.median(pattern)
    if min(high.sum(), (~high).sum()) < FEWEST_VOXELS / 5:
        return ()
    balance = Levels.of(signal[high], protocol) - Levels.of(signal[~high], protocol)
    return find_course(balance, protocol, files, ratio=True).steps


def _between_references(
    signal: np.ndarray, points: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[tuple[slice, SmoothField]]:
    """From the ratio of each series' b = 0 to the first's. The weighted volumes help to say where a series starts."""
    references = np.flatnonzero(protocol.is_b0)
    b0 = signal[:, references].astype(float)
    logs = np.log(np.maximum(b0, 0.02 * b0.mean(1, keepdims=True)))
    steps = [
        step for pattern in _patterns(logs, points) for step in _steps_in_balance(signal, pattern, protocol, files)
    ]
    edges = [0]
    for start in sorted({step.volume for step in steps}):
        if protocol.is_b0[edges[-1] : start].any() and protocol.is_b0[start:].any():
            edges.append(start)
    series = [slice(*ends) for ends in zip(edges, [*edges[1:], len(protocol)], strict=True)]
    first, *others = (np.median(logs[:, (references >= s.start) & (references < s.stop)], 1) for s in series)
    fields = [(part, _field(points, log_s0 - first)) for part, log_s0 in zip(series[1:], others, strict=True)]
    return [(part, field) for part, field in fields if field is not None]


def _after_references(
    signal: np.ndarray, points: np.ndarray, protocol: Protocol, files: Collection[int]
) -> list[tuple[slice, SmoothField]]:
    """Where no b = 0 follows, from the size that a step has in each small cell of voxels."""
    last = np.flatnonzero(protocol.is_b0)[-1]
    if last > 0.9 * len(protocol) or len(signal) < 30 * _CELL:
        return []
    steps = [step for axis in points.T for step in _steps_in_balance(signal, axis, protocol, files)]
    if not (steps := [step for step in steps if step.volume > last]):
        return []
    cells = _cells(points, np.arange(len(points)))
    levels = np.nan_to_num([Levels.of(signal[cell], protocol).values for cell in cells])
    centres, fields = np.array([points[cell].mean(0) for cell in cells]), {}  # type: ignore[var-annotated]
    for step in sorted(steps, key=lambda step: -abs(step.size) / step.error):
        if all(abs(step.volume - start) > _SAME_STEP for start in fields):
            sizes = levels @ step.weights
            field = SmoothField.fit(centres, sizes)
            # Tissue is in these sizes too, so the field must stand well clear of what it leaves.
            if field(centres).std() > max(2 * LEAST_FIELD, 1.5 * np.std(sizes - field(centres))):
                low, high = field.limits
                margin = 0.1 * (high - low)  # the outer cells reach beyond their centres
                fields[step.volume] = replace(field, limits=(low - margin, high + margin))
    return [(slice(start, len(protocol)), fields[start]) for start in sorted(fields)]


def _cells(points: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """`rows`, halved along their longest axis until they are few."""
    if len(rows) < 2 * _CELL:
        return [rows]
    ordered = rows[np.argsort(points[rows, np.ptp(points[rows], axis=0).argmax()], kind="stable")]
    return [cell for half in np.array_split(ordered, 2) for cell in _cells(points, half)]


def _patterns(logs: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
    """The principal quadratic patterns in which ln b = 0 [voxels, references] varies by more than noise does."""
    changes = logs - logs.mean(1, keepdims=True)
    changes -= changes.mean(0)
    basis = np.linalg.qr(polynomials(points, 2))[0]
    smooth = basis.T @ changes
    chance = robust_spread(changes - basis @ smooth) * (np.sqrt(basis.shape[1]) + np.sqrt(logs.shape[1]) + 2)
    patterns, strengths, courses = np.linalg.svd(smooth, full_matrices=False)
    sizes = strengths * np.ptp(courses, axis=1) / np.sqrt(len(logs))
    return list((basis @ patterns[:, (strengths > chance) & (sizes > 0.7 * LEAST_FIELD)]).T[:3])


def _field(points: np.ndarray, log_ratio: np.ndarray) -> SmoothField | None:
    """None if it is slight or within the noise, or has edges, as lost slices and motion have."""
    field = SmoothField.fit(points, log_ratio)
    fitted = field(points)
    residuals, size = log_ratio - fitted, fitted.std()
    terms = len(field.coefficients)
    if size < max(LEAST_FIELD, robust_spread(residuals) * (np.sqrt(terms) + 4) / np.sqrt(len(points))):
        return None
    # Noise is independent between voxels, so what neighbours share is structure. Medians overlook the fluid.
    local = np.median(residuals[KDTree(points).query(points, 15)[1]], 1)
    structure = np.mean(local**2) - np.pi / 2 * robust_spread(residuals - local) ** 2 / 15
    return field if structure < (_ROUGHNESS * size) ** 2 else None
