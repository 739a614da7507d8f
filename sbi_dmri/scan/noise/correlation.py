"""How neighbouring voxels share their noise, which tells what was done to a scan."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.noise.residuals import noise_only_sources
from sbi_dmri.scan.scan import Scan

_PAIRS, _FEWEST_PAIRS = 2000, 150
_FAR = 5  # voxels; what is shared this far is anatomy, or the gain of a slice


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


def measure_sharing(scan: Scan) -> Sharing:
    """An interpolation kernel sums to 1, so the covariance over all lags sums to the variance that there was before:

        factor² = Π_axes (1 + 2ρ₁ + 2ρ₂ + ρ₃),

    where the last lag has half its weight, since the correlations of a spline alternate in sign. For residual vectors
    a and b with ν entries, |a + b|²/|a − b|² is (1 + ρ)/(1 − ρ) times an F(ν, ν) variable. The median of its logarithm
    gives ρ whatever the noise level.
    """
    sources = noise_only_sources(scan.protocol)
    sources = sources[: 1 + np.searchsorted(np.cumsum([s.residuals.shape[1] for s in sources]), 40)]
    dof, mask = sum(source.residuals.shape[1] for source in sources), scan.usable_mask
    if is_table(mask.shape) or mask.ndim > 3 or dof < 2:
        return Sharing()
    rows, places = np.flatnonzero(scan.usable), np.flatnonzero(mask)
    chosen = np.sort(np.random.default_rng(0).choice(len(rows), min(len(rows), _PAIRS), replace=False))

    references = scan.signal[rows[chosen]][:, scan.protocol.reference_groups[0]]
    if references.shape[1] > 1 and not np.ptp(references, axis=1).any():
        return Sharing()  # there is no noise, so what neighbours share is anatomy

    def residuals(voxels: np.ndarray) -> np.ndarray:
        values = scan.signal[rows[voxels]].astype(float)
        return np.concatenate([values[:, source.volumes] @ source.residuals for source in sources], 1)

    here, s0 = residuals(chosen), scan.s0[rows].astype(float)[:, None]
    drift = np.median(here / s0[chosen], 0)  # the scanner's, common to all voxels
    here -= s0[chosen] * drift
    gain, variance, reaches = 1.0, 0.0, []
    for axis, position in enumerate(np.unravel_index(places[chosen], mask.shape)):
        stride, rho = int(np.prod(mask.shape[axis + 1 :])), {}
        for lag in (1, 2, 3, _FAR):
            wanted = places[chosen] + lag * stride
            other = np.searchsorted(places, wanted).clip(max=len(places) - 1)
            paired = (places[other] == wanted) & (position + lag < mask.shape[axis])
            if paired.sum() < _FEWEST_PAIRS:
                break
            a, b = here[paired], residuals(other[paired]) - s0[other[paired]] * drift
            contrast = np.log(np.square(a + b).sum(1) + 1e-60) - np.log(np.square(a - b).sum(1) + 1e-60)
            rho[lag] = float(np.tanh(np.median(contrast) / 2))
            uncertainty = np.sqrt(np.pi / 2 / (paired.sum() * dof))
            variance += (lag < _FAR) * uncertainty**2
        far = min(rho.pop(_FAR, 0), 0.99)
        far = far if far > 0 and far > 2.5 * uncertainty else 0
        weights = {1: 2, 2: 2 if 3 in rho else 1, 3: 1}
        gain *= max(1 + sum(weights[lag] * (value - far) / (1 - far) for lag, value in rho.items()), 0.5)
        reaches += [rho[2] - far] if 2 in rho else []
    return Sharing(float(np.sqrt(gain)), float(np.sqrt(variance)), float(np.mean(reaches or 0)))
