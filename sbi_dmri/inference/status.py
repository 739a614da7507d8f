"""Which voxels can be fitted, and why the others cannot."""

from enum import IntEnum

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol


class Status(IntEnum):
    OUTSIDE = 0
    FITTED = 1
    NOT_FINITE = 2
    NO_SIGNAL = 3
    LOW_SNR = 4
    NO_SIGMA = 5


REASONS = {
    Status.NOT_FINITE: "NaN or infinity in some volume",
    Status.NO_SIGNAL: "no signal",
    Status.LOW_SNR: "an SNR below the range trained for",
    Status.NO_SIGMA: "no positive σ in the noise map",
}


def triage(signal: np.ndarray, protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's status, as far as its signal [voxels, volumes] tells, and its S₀."""
    is_weighted = (~protocol.is_b0).astype(np.float32)
    with np.errstate(invalid="ignore", over="ignore"):
        s0 = np.column_stack([signal.take(reference, 1).mean(1) for reference in protocol.references])
        weighted = np.concatenate(
            [np.abs(part) @ is_weighted for part in np.array_split(signal, len(signal) // 512 + 1)]
        )
        status = np.where((s0 > 0).all(1) & (weighted > 0), Status.FITTED, Status.NO_SIGNAL).astype(np.uint8)
        status[~np.isfinite(weighted + s0.sum(1))] = Status.NOT_FINITE
    return status, s0[:, 0]
