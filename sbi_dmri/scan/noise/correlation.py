"""The correlation between the residuals of neighbouring voxels. It is 0 in raw data, and tells what was done since."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.noise.sources import Source, first_reaching, noise_only_sources, total_dof
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.signal import thinned

# All are judgement.
CLEARLY_LOWER = 0.875  # of the floor's σ; a scatter above this is left at 1
_SHARED_Z = 4  # standard errors: a one-sided level of 3e-5
_FAR_REACHING = 0.035  # the correlation two voxels apart that interpolation does not explain
_FAR = 5  # voxels; what is shared this far is anatomy, or the gain of a slice
_FAR_Z = 2.5  # standard errors, from which the correlation there is taken for real: a one-sided level of 0.6%
_HIGHEST_FAR = 0.99  # keeps 1 − ρ clear of zero
_LEAST_GAIN = 0.5  # keeps an axis's factor² positive, whatever the correlations
_ENOUGH_DOF = 40  # of a voxel; more would only take time
_PAIRS = 2000  # at each lag
_FEWEST_PAIRS = 150
_COSINE_SOURCES = 3
_COSINE_PAIRS = 4000
_FEWEST_COSINE_PAIRS = 200


@dataclass(frozen=True)
class Sharing:
    """What the residuals of neighbours have in common.

    Attributes:
        factor: the noise before interpolation over the noise after it, if interpolation is why they share it.
        error: the standard error of ln `factor`.
        reach: the correlation two voxels apart. Interpolation on the same grid leaves none; MP-PCA, upsampling and
            smoothing do.
    """

    factor: float = 1.0
    error: float = 0.0
    reach: float = 0.0

    @property
    def is_shared(self) -> bool:
        """Whether a z test rejects independent noise, ln `factor` = 0, and the factor is large enough to matter."""
        return bool(np.log(self.factor) > max(_SHARED_Z * self.error, -np.log(CLEARLY_LOWER)))

    @property
    def may_be_denoised(self) -> bool:
        return self.is_shared and self.reach > _FAR_REACHING


def measure_sharing(scan: Scan) -> Sharing:
    """An interpolation kernel sums to 1, so the covariance over all lags sums to the variance that there was before:

        factor² = Π_axes (1 + 2ρ₁ + 2ρ₂ + ρ₃),

    where the last lag has half its weight, since the correlations of a spline alternate in sign. What is still shared
    far away, ρ_far, is no noise, so each ρ is first replaced by (ρ − ρ_far)/(1 − ρ_far).
    """
    sources = first_reaching(noise_only_sources(scan.protocol), _ENOUGH_DOF)
    if is_table(scan.mask.shape) or scan.mask.ndim > 3 or total_dof(sources) < 2:
        return Sharing()
    usable = np.flatnonzero(scan.usable)
    rows = usable[np.sort(np.random.default_rng(0).choice(len(usable), min(len(usable), _PAIRS), replace=False))]
    signal = scan.signal[rows]
    references = signal[:, scan.protocol.reference_groups[0]]
    if references.shape[1] > 1 and not np.ptp(references, axis=1).any():
        return Sharing()  # there is no noise, so what neighbours share is anatomy

    s0 = scan.s0.astype(float)[:, None]
    here = _residuals(signal, sources)
    drift = np.median(here / s0[rows], 0)  # the scanner's, which is common to all voxels
    here -= s0[rows] * drift
    neighbours = _Neighbours(scan)

    def correlations(axis: int) -> dict[int, _Correlation]:
        """By lag, as far as there are enough pairs."""
        found = {}
        for lag in (1, 2, 3, _FAR):
            paired, others = neighbours.of(rows, axis, lag)
            if len(others) < _FEWEST_PAIRS:
                break
            there = _residuals(scan.signal[others], sources) - s0[others] * drift
            found[lag] = _Correlation.between(here[paired], there)
        return found

    gain = 1.0
    variance = 0.0
    reaches = []
    for axis in range(scan.mask.ndim):
        near = correlations(axis)
        far = _significant_part(near.pop(_FAR)) if _FAR in near else 0
        weights = {1: 2, 2: 2 if 3 in near else 1, 3: 1}
        summed = sum(weights[lag] * (near[lag].rho - far) / (1 - far) for lag in near)
        gain *= max(1 + summed, _LEAST_GAIN)
        variance += sum(correlation.error**2 for correlation in near.values())
        if 2 in near:
            reaches.append(near[2].rho - far)
    return Sharing(float(np.sqrt(gain)), float(np.sqrt(variance)), float(np.mean(reaches)) if reaches else 0.0)


def adjacent_cosine(scan: Scan) -> float:
    """The median cosine between the residual vectors of voxels that adjoin along the last axis.

    Unlike `measure_sharing`, this counts all that they share, however far it reaches, as MP-PCA's patches do.
    """
    sources = [source for source in noise_only_sources(scan.protocol) if source.dof >= 2][:_COSINE_SOURCES]
    if is_table(scan.mask.shape) or not sources:
        return 0.0
    last_axis = max(axis for axis, size in enumerate(scan.mask.shape) if size > 1)
    rows = np.flatnonzero(scan.usable)
    paired, others = _Neighbours(scan).of(rows, last_axis, 1)
    if len(others) < _FEWEST_COSINE_PAIRS:
        return 0.0

    def directions(rows: np.ndarray) -> np.ndarray:
        signal = scan.signal[thinned(rows, _COSINE_PAIRS)].astype(float)
        residuals = _residuals(signal, sources)
        s0 = signal[:, scan.protocol.is_b0].mean(1, keepdims=True)
        drift = (s0 * residuals).sum(0) / np.square(s0).sum()
        residuals -= s0 * drift
        return residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-30)

    return float(np.median(np.sum(directions(rows[paired]) * directions(others), 1)))


class _Neighbours:
    """Finds the usable voxels that lie some way from others."""

    def __init__(self, scan: Scan) -> None:
        self._shape = scan.mask.shape
        self._usable = scan.usable
        self._places = np.flatnonzero(scan.mask)

    def of(self, rows: np.ndarray, axis: int, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Which of `rows` have one `lag` voxels further along `axis`, and the rows of those neighbours."""
        stride = int(np.prod(self._shape[axis + 1 :]))
        places = self._places[rows]
        inside = places // stride % self._shape[axis] + lag < self._shape[axis]
        wanted = places + lag * stride
        others = np.searchsorted(self._places, wanted).clip(max=len(self._places) - 1)
        paired = inside & (self._places[others] == wanted) & self._usable[others]
        return paired, others[paired]


@dataclass(frozen=True)
class _Correlation:
    rho: float
    error: float

    @classmethod
    def between(cls, a: np.ndarray, b: np.ndarray) -> "_Correlation":
        """From residuals [pairs, ν], whatever the noise level of each pair.

        |a + b|²/|a − b|² is (1 + ρ)/(1 − ρ) times an F(ν, ν) variable, whose median is 1. Half its logarithm has a
        variance of about 1/ν, and the median of n such values has π/2n times that.
        """
        log_ratio = np.log(np.square(a + b).sum(1) + 1e-60) - np.log(np.square(a - b).sum(1) + 1e-60)
        return cls(float(np.tanh(np.median(log_ratio) / 2)), float(np.sqrt(np.pi / 2 / a.size)))


def _significant_part(far: _Correlation) -> float:
    """ρ, if a one-sided z test rejects ρ = 0."""
    rho = min(far.rho, _HIGHEST_FAR)
    return rho if rho > _FAR_Z * far.error else 0


def _residuals(signal: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Of `signal` [voxels, volumes], as [voxels, degrees of freedom]."""
    return np.concatenate([signal[:, source.volumes].astype(float) @ source.residuals for source in sources], 1)
