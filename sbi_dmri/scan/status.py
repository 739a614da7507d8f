"""Which voxels can be fitted, and why the others cannot."""

from enum import IntEnum

import numpy as np

from sbi_dmri._runtime.cores import side_by_side
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding
from sbi_dmri.scan.signal import Signal, blocks


class Status(IntEnum):
    OUTSIDE = 0
    FITTED = 1
    NOT_FINITE = 2
    NO_SIGNAL = 3
    LOW_SNR = 4
    NO_SIGMA = 5
    OUTLIERS = 6


REASONS = {
    Status.NOT_FINITE: "NaN or infinity in some volume",
    Status.NO_SIGNAL: "no signal",
    Status.LOW_SNR: "an SNR below the range trained for",
    Status.NO_SIGMA: "no positive σ in the noise map",
    Status.OUTLIERS: "outliers that nothing can stand in for",
}


def triage(signal: Signal, protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's status, as far as its signal tells, and its S₀ at the first echo time."""
    references = protocol.reference_groups
    is_weighted = (~protocol.is_b0).astype(np.float32)
    s0 = np.empty((len(signal), len(references)), np.float32)
    weighted = np.empty(len(signal), np.float32)  # Σ |S| over the weighted volumes

    def measure(rows: np.ndarray) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            block = signal[rows]
            s0[rows] = np.column_stack([block.take(reference, 1).mean(1) for reference in references])
            weighted[rows] = np.abs(block, out=block) @ is_weighted

    side_by_side(measure, blocks(np.arange(len(signal))))
    with np.errstate(invalid="ignore", over="ignore"):
        status = np.where((s0 > 0).all(1) & (weighted > 0), Status.FITTED, Status.NO_SIGNAL).astype(np.uint8)
        status[~np.isfinite(weighted + s0.sum(1))] = Status.NOT_FINITE
    return status, s0[:, 0]


def mean_reference(signal: Signal, protocol: Protocol) -> np.ndarray:
    """S₀ at the first echo time, [voxels]."""
    reference = protocol.reference_groups[0]
    with np.errstate(invalid="ignore", over="ignore"):
        return np.concatenate([signal[rows].take(reference, 1).mean(1) for rows in blocks(np.arange(len(signal)))])


def losses(status: np.ndarray, among: int) -> list[Finding]:
    """A warning that counts the voxels of `status` that cannot be fitted, `among` so many; none if all can."""
    counts = {code: count for code in REASONS if (count := int((status == code).sum()))}
    if not counts:
        return []
    reasons = "; ".join(f"{count} with {REASONS[code]}" for code, count in counts.items())
    message = f"{sum(counts.values())} of {among} voxels were not fitted, and hold NaN: {reasons}. See qc/status."
    return [Finding("voxels_not_fitted", message, {code.name.lower(): count for code, count in counts.items()})]
