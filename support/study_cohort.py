"""Cohorts of diffusion scans with known regional tissue, for judging group studies.

It shares no code with the package, so that a study is not judged by its own assumptions.
Diffusivities are in µm²/ms and b-values in s/mm².
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

BLOCK = (6, 6, 4)
PROTOCOLS = {2: (30, 6), 3: (40, 9)}  # Directions in each shell, and volumes at b = 0.
S0 = 1000.0
FREE_WATER = 3.0
NODDI_PARALLEL = 1.7
ORDER = 16
DEGREES_OF_FREEDOM = 4
WHOLE_BRAIN_SHARE = 0.4
NEIGHBOUR_SHARE = 0.2
GAIN_JITTER = 0.002
SNR_JITTER = 0.1
HEAD_TURN = np.radians(4)
SKEW = 0.3

# Bounds; means of white and grey matter; standard deviations between regions, between subjects, between voxels and of
# the default prior; and the loading on a factor, like density, that correlates the parameters.
TISSUE = {
    "standard": {
        "f": (0.02, 0.98, 0.52, 0.30, 0.08, 0.024, 0.05, 0.96 / 12**0.5, 0.8),
        "D_a": (0.5, 3.0, 2.2, 1.9, 0.15, 0.08, 0.15, 2.5 / 12**0.5, 0.4),
        "D_e_par": (0.5, 3.0, 1.8, 1.3, 0.17, 0.08, 0.15, 2.5 / 12**0.5, -0.3),
        "D_e_perp": (0.05, 1.5, 0.6, 0.8, 0.09, 0.04, 0.08, 1.45 / 12**0.5, -0.7),
        "f_w": (0.0, 1.0, 0.07, 0.10, 0.02, 0.012, 0.025, (1 / 7 - 1 / 16) ** 0.5, -0.5),
        "p2": (0.02, 0.95, 0.68, 0.22, 0.08, 0.025, 0.06, 0.25, 0.5),
    },
    "noddi": {
        "ndi": (0.02, 0.98, 0.58, 0.38, 0.08, 0.024, 0.05, 1 / 12**0.5, 0.8),
        "odi": (0.03, 0.98, 0.21, 0.50, 0.05, 0.015, 0.04, 0.99 / 12**0.5, -0.4),
        "fwf": (0.0, 1.0, 0.07, 0.10, 0.02, 0.012, 0.025, 1 / 12**0.5, -0.5),
    },
}
FLUID_SHARE = 0.98


def _quadrature(count):
    """Nodes ξ in (0, 1), and the matrix that takes an even F(ξ) to ∫₀¹ F P_l dξ for each even l."""
    nodes, weights = (part[count:] for part in legendre.leggauss(2 * count))
    return nodes, weights[:, None] * legendre.legvander(nodes, ORDER)[:, ::2]


def watson_moments(kappa):
    """p_l = ∫₀¹ exp(κξ²) P_l dξ / ∫₀¹ exp(κξ²) dξ, with l = 0, 2, 4, … along a new last axis."""
    nodes, projection = _quadrature(64)
    moments = np.exp(np.multiply.outer(kappa, nodes**2 - 1)) @ projection
    return moments / moments[..., :1]


NODES, PROJECTION = _quadrature(14)
KAPPAS = np.geomspace(1e-3, 200, 1000)
MOMENTS = watson_moments(KAPPAS).T
# Row l/2 holds (2l + 1) P_l(ξ) as a polynomial in ξ².
POWERS = np.array(
    [
        (2 * degree + 1) * np.pad(legendre.leg2poly(np.eye(degree + 1)[degree]), (0, ORDER - degree))[::2]
        for degree in range(0, ORDER + 1, 2)
    ]
)


def _kernel(b, parallel, perpendicular):
    """K_l = ∫₀¹ exp(−b[D⊥ + (D∥ − D⊥)ξ²]) P_l dξ, as [voxels, orders]."""
    return np.exp(-b * (perpendicular + (parallel - perpendicular) * NODES**2)) @ PROJECTION


def attenuation(model, values, lobes, bvals, bvecs, immobile=0.0):
    """S/S0 as [voxels, volumes], of `values` [voxels, parameters] and `lobes`, a list of (weights, axes).

    A Watson lobe about n gives Σ_l (2l + 1) K_l p_l P_l(g·n). The lobes of a voxel share κ, and here the last value of
    `standard` is one lobe's p₂. `noddi` has one lobe and, outside the sticks, the mean tensor: with c₂ = (1 + 2p₂)/3,
    D∥ = d(1 − ndi + ndi c₂) and D⊥ = d(1 − ndi + ndi(1 − c₂)/2).
    """
    if model == "standard":
        f, axonal, parallel, perpendicular, water, p2 = values.T[..., None]
        kappa = np.interp(p2[:, 0], MOMENTS[1], KAPPAS)
    else:
        f, odi, water = values.T[..., None]
        kappa = 1 / np.tan(np.pi / 2 * odi[:, 0])
    moments = np.stack([np.interp(kappa, KAPPAS, row) for row in MOMENTS], axis=1)
    outer_moments = moments
    if model == "noddi":
        c2 = (1 + 2 * moments[:, 1:2]) / 3
        axonal, outer_moments = np.full_like(f, NODDI_PARALLEL), 1.0
        parallel, perpendicular = axonal * (1 - f + f * c2), axonal * (1 - f + f * (1 - c2) / 2)

    result = np.ones((len(bvals), len(values)), np.float32)
    for shell in np.unique(bvals[bvals > 0]):
        b = shell / 1000
        series = f * _kernel(b, axonal, 0.0) * moments + (1 - f) * _kernel(b, parallel, perpendicular) * outer_moments
        series *= (1 - water) * (1 - immobile)
        series[:, :1] += (1 - water) * immobile + water * np.exp(-b * FREE_WATER)
        coefficients = (POWERS.T @ series.T).astype(np.float32)
        total = 0
        for weights, axes in lobes:
            squares = (bvecs[bvals == shell] @ axes.T).astype(np.float32) ** 2
            lobe = np.zeros_like(squares)
            for coefficient in coefficients[::-1]:
                lobe *= squares
                lobe += coefficient
            total = total + weights.astype(np.float32) * lobe
        result[bvals == shell] = total
    return result.T


def _bound(x, low, high):
    """Clip with corners rounded over a hundredth of the range. Also returns the slope."""
    above, below = (np.sqrt((x - edge) ** 2 + (0.01 * (high - low)) ** 2) for edge in (low, high))
    return (low + high + above - below) / 2, ((x - low) / above - (x - high) / below) / 2


def _scatter(means, deviations, low, high):
    """Bounded voxels [blocks, voxels, parameters] whose means are the bounded `means`, by Newton's method."""
    centres = means[:, None].copy()
    target = _bound(centres, low, high)[0]
    for _ in range(50):
        values, slopes = _bound(centres + deviations, low, high)
        excess = values.mean(1, keepdims=True) - target
        if np.abs(excess).max() < 1e-7:
            break
        centres -= excess / slopes.mean(1, keepdims=True)
    return values


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _directions(count, rng):
    """A golden-angle spiral over a hemisphere, turned at random."""
    z = (np.arange(count) + 0.5) / count
    azimuth = np.pi * (3 - 5**0.5) * np.arange(count)
    spiral = np.stack([np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z], axis=1)
    return Rotation.from_quat(rng.normal(size=4)).apply(spiral)


@dataclass(frozen=True)
class Scan:
    """Magnitudes [x, y, z, volumes], σ before any smoothing, and the regions' true means [regions, parameters]."""

    signal: np.ndarray
    sigma: float
    truth: np.ndarray


class Cohort:
    """An anatomy of blocks: `regions` of tissue, a central ventricle labelled `regions + 1`, the rest unlabelled."""

    def __init__(self, model, shells, seed, regions=24):
        self.model, self.shells, self.seed, self.regions = model, shells, seed, regions
        self.parameters = tuple(TISSUE[model])
        low, high, white, grey, variety, self._between, within, prior, loading = np.array([*TISSUE[model].values()]).T
        self.prior_deviations = dict(zip(self.parameters, prior.tolist(), strict=True))
        self._mixing = np.linalg.cholesky(np.outer(loading, loading) + np.diag(1 - loading**2)).T
        self._water = self.parameters.index("f_w" if model == "standard" else "fwf")
        rng = np.random.default_rng([seed, 0])

        # Voxels are held as [blocks, voxels], in the order of the labels; `_order` lays them out in the image.
        side = int(np.ceil((regions + 1) ** (1 / 3) - 1e-9))
        grid = np.array([side, side, -(-(regions + 1) // side**2)])
        cells = list(np.ndindex(*grid))
        cells.insert(regions, cells.pop(cells.index(tuple(grid // 2))))
        cells, inside, blocks = np.array(cells), np.array(list(np.ndindex(*BLOCK))), len(cells)
        self._places = np.ravel_multi_index(np.moveaxis(cells[:, None] * BLOCK + inside, -1, 0), grid * BLOCK)
        self._order = np.argsort(self._places, axis=None)
        labels = np.where(np.arange(blocks) <= regions, np.arange(blocks) + 1, 0)
        self.atlas = np.repeat(labels, len(inside))[self._order].reshape(grid * BLOCK)

        is_grey = (rng.permutation(blocks) < blocks // 6)[:, None]
        self._typical = np.where(is_grey, grey, white) + variety * self._correlated(rng, blocks).clip(-2, 2)
        self._typical[regions, self._water] = FLUID_SHARE
        self._within = within * rng.lognormal(0, 0.2, (blocks, 1, len(low)))
        self._within[regions, :, self._water] = 0.01
        self._texture = self._field(rng)
        self._loadings = rng.uniform(0.4, 1.4, (blocks, 1)) * rng.uniform(0.8, 1.2, (blocks, len(low)))
        self._loadings /= np.sqrt(np.mean(self._loadings**2, axis=0))
        self._neighbours = np.linalg.cholesky(np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1) / 2))
        self._brightness = S0 * np.where(is_grey, 1.15, 0.97) * rng.lognormal(0, 0.04, self._places.shape)
        self._brightness[regions] *= rng.uniform(2.2, 2.8) * S0 / self._brightness[regions].mean()

        bends = (inside - inside.mean(0)) @ rng.normal(0, 0.06, (blocks, 3, 3))
        first = _unit(_unit(rng.normal(size=(blocks, 1, 3))) + bends + rng.normal(0, 0.03, bends.shape))
        self._lobes = [(np.ones(self._places.size), first.reshape(-1, 3))]
        self._low, self._high = (np.tile(edge, (blocks, 1, 1)) for edge in (low, high))
        if model == "standard":
            # Two equally sharp lobes at an angle θ have one lobe's p₂ times √(1 − 3w(1 − w) sin²θ).
            weight = rng.uniform(0.15, 0.5, (blocks, 1)) * (rng.random((blocks, 1)) < 0.5)
            angle = rng.uniform(np.pi / 4, np.pi / 2, (blocks, 1, 1))
            second = np.cos(angle) * first + np.sin(angle) * _unit(np.cross(first, rng.normal(size=(blocks, 1, 3))))
            self._crossing = np.sqrt(1 - 3 * weight * (1 - weight) * np.sin(angle[..., 0]) ** 2)
            self._typical[:, -1:] *= self._crossing
            self._high[..., -1] *= self._crossing
            weight = np.repeat(weight, len(inside))
            self._lobes = [(1 - weight, first.reshape(-1, 3)), (weight, second.reshape(-1, 3))]

        directions, unweighted = PROTOCOLS[shells]
        self._counts = [unweighted] + [directions] * shells
        self.bvals = np.repeat(1000.0 * np.arange(shells + 1), self._counts)
        self.bvecs = np.vstack([np.zeros((unweighted, 3))] + [_directions(directions, rng) for _ in range(shells)])

    def _correlated(self, rng, count):
        return rng.normal(size=(count, len(self.parameters))) @ self._mixing

    def _student(self, rng, count):
        """Rows of a multivariate Student t with unit variance."""
        scale = np.sqrt((DEGREES_OF_FREEDOM - 2) / rng.chisquare(DEGREES_OF_FREEDOM, (count, 1)))
        return scale * self._correlated(rng, count)

    def _field(self, rng):
        """A Gaussian field [blocks, voxels, parameters] of unit variance, half of which is smooth in space."""
        rough, smooth = self._correlated(rng, 2 * self.atlas.size).reshape(2, *self.atlas.shape, -1)
        smooth = gaussian_filter(smooth, (1, 1, 1, 0), mode="wrap")
        return (rough + smooth / smooth.std()).reshape(self.atlas.size, -1)[self._places] / 2**0.5

    def scan(self, subject, change=None, *, snr=30, gains=None, smoothing=0.0, immobile=0.0, spread=1.0, noise_seed=0):
        """Scan a subject, whose tissue, head position and scanner depend on `subject` alone.

        `change` [regions, parameters] is added to the regions' means. The artefacts leave those means as they are:
        `gains` scales each shell with b > 0, `smoothing` is a Gaussian's standard deviation in voxels, applied to the
        noisy magnitudes, `immobile` is a share of the tissue's signal that does not decay, and `spread` scales the
        differences between a region's voxels.
        """
        rng = np.random.default_rng([self.seed, 1, subject])
        blocks = len(self._typical)
        offsets = self._between * (
            WHOLE_BRAIN_SHARE**0.5 * self._loadings * self._student(rng, 1)
            + NEIGHBOUR_SHARE**0.5 * self._neighbours @ self._student(rng, blocks)
            + (1 - WHOLE_BRAIN_SHARE - NEIGHBOUR_SHARE) ** 0.5 * self._student(rng, blocks)
        )
        offsets[self.regions] *= 0.25
        if change is not None:
            offsets[: self.regions] += change
        deviations = np.exp(SKEW * (self._texture + self._field(rng)) / 2**0.5)
        deviations -= deviations.mean(1, keepdims=True)
        deviations *= spread * self._within / (np.exp(SKEW**2) * np.expm1(SKEW**2)) ** 0.5
        values = _scatter(self._typical + offsets, deviations, self._low, self._high)
        truth = values[: self.regions].mean(1)
        if self.model == "standard":
            values[..., -1] /= self._crossing

        bvecs = Rotation.from_rotvec(rng.normal(0, HEAD_TURN, 3)).apply(self.bvecs)
        sigma = float(S0 / snr * rng.lognormal(0, SNR_JITTER))
        shell_gains = rng.normal(1, GAIN_JITTER, self.shells) * (1.0 if gains is None else np.asarray(gains))
        signal = attenuation(self.model, values.reshape(self.atlas.size, -1), self._lobes, self.bvals, bvecs, immobile)
        signal *= self._brightness.reshape(-1, 1).astype(np.float32)
        signal *= np.repeat([1, *shell_gains], self._counts).astype(np.float32)

        noise = np.random.default_rng([self.seed, 2, subject, noise_seed])
        real, imaginary = sigma * noise.standard_normal((2, *signal.shape), dtype=np.float32)
        signal = np.sqrt((real + signal[self._order]) ** 2 + imaginary**2).reshape(*self.atlas.shape, -1)
        if smoothing:
            signal = gaussian_filter(signal, (smoothing, smoothing, smoothing, 0))
        return Scan(signal, sigma, truth)
