"""The amplitudes of each region in the scans of one protocol, and what a change or an artefact would do to them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from sbi_dmri.studies.artefacts import artefacts_of, signatures
from sbi_dmri.studies.coordinates import Coordinates
from sbi_dmri.studies.scans import ErrorCovariances, ScanRegions, stacked

# All are judgement.
SLOPE_DRAWS = 64  # of J
_SATURATED = 1e-3  # the singular value of the coordinates' Jacobian below which a draw is at a bound of the prior
_ALL_TISSUE = 0.5  # of the signal that the least attenuated region keeps; below it, a region is partly fluid
_FLUID_ERROR = 5e-4  # of S₀, the least in an amplitude of a scan's fluid
_FLUID_UNIT = 0.2  # the admixture of tissue, or relative change of diffusivity, that is one of the fluid's coordinates


@dataclass(frozen=True)
class RegionAmplitudes:
    """One region in one protocol.

    Attributes:
        members: which of all the study's scans have them.
        values: [members, statistics].
        noise, systematic: their errors. The first is independent between scans, and they all share the second.
        slopes: at posterior draws from all through the scans, [draws, statistics, coordinates].
        signatures: their change for a unit of each artefact, [statistics, artefacts].
    """

    members: np.ndarray
    values: np.ndarray
    noise: ErrorCovariances
    systematic: ErrorCovariances
    slopes: np.ndarray
    signatures: np.ndarray


class ProtocolScans:
    """Those of all the `scans` that are `members` of one protocol."""

    def __init__(self, scans: Sequence[ScanRegions], members: np.ndarray) -> None:
        self._scans = scans
        self._members = members
        own = list(compress(scans, members))
        self._statistics = own[0].statistics
        self._is_mean = self._statistics[:, 0] == 0
        self._tissue = np.median([scan.amplitudes[self._level(scan.amplitudes).argmax()] for scan in own], 0)
        self.artefacts = artefacts_of(self._statistics)

    def region(self, label: int, coordinates: Coordinates) -> RegionAmplitudes | None:
        """None if no scan has it."""
        members = self._members & [label in scan.places for scan in self._scans]
        scans = list(compress(self._scans, members))
        if not scans:
            return None
        values = stacked(scans, label, "amplitudes")
        return RegionAmplitudes(
            members=members,
            values=values,
            noise=ErrorCovariances.of(scans, label, "noise"),
            systematic=ErrorCovariances.of(scans, label, "systematic"),
            slopes=_slopes(scans, label, coordinates),
            signatures=self._signatures(values.mean(0), stacked(scans, label, "sensitivities").mean(0)),
        )

    def fluid(self) -> RegionAmplitudes | None:
        """None if no scan has any. Its two coordinates are how much tissue is mixed in, and how fast it diffuses."""
        members = self._members & [has_fluid(scan) for scan in self._scans]
        if not members.any():
            return None
        stored = np.array([scan.fluid for scan in compress(self._scans, members)], float)
        mean, *sensitivities = stored.mean(0)
        faster = self._is_mean * mean * np.log(mean.clip(1e-6))
        slopes = _FLUID_UNIT * np.column_stack([self._tissue - mean, faster])
        errors = ErrorCovariances(_FLUID_ERROR**2 * np.eye(len(mean)), np.ones(len(stored)))
        of_artefacts = self._signatures(mean, np.array(sensitivities))
        return RegionAmplitudes(members, stored[:, 0], errors, errors, slopes[None], of_artefacts)

    def _level(self, amplitudes: np.ndarray) -> np.ndarray:
        """The share of S₀ that the shells keep, on average."""
        return amplitudes[..., self._is_mean].mean(-1)

    def _signatures(self, mean: np.ndarray, sensitivities: np.ndarray) -> np.ndarray:
        tissue = min(self._level(mean) / (_ALL_TISSUE * self._level(self._tissue)), 1)
        return signatures(self._statistics, mean, sensitivities, float(tissue) ** 2)


def has_fluid(scan: ScanRegions) -> bool:
    return bool(np.isfinite(scan.fluid).all())


def _slopes(scans: Sequence[ScanRegions], label: int, coordinates: Coordinates) -> np.ndarray:
    slopes_by_z = np.concatenate(stacked(scans, label, "slopes"))
    jacobians = coordinates.jacobian(np.concatenate(stacked(scans, label, "gradients")))
    usable = np.flatnonzero(np.linalg.svd(jacobians, compute_uv=False)[:, -1] > _SATURATED)
    if not len(usable):
        usable = np.arange(len(jacobians))
    chosen = usable[np.linspace(0, len(usable) - 1, SLOPE_DRAWS).astype(int)]
    return slopes_by_z[chosen] @ np.linalg.pinv(jacobians[chosen])
