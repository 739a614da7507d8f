"""What the scans say about one term's effect β on one region, as a linear measurement b = Jβ + error.

Posterior means lean towards the prior, by an amount that depends on the noise. The mean amplitudes do not. So within
a protocol it is those that are compared, as in BENCH (Rafipoor et al. 2022), and all subjects share one J, whose
uncertainty therefore does not shrink with their number. Only where a term goes with the protocol must the posteriors be
compared, and then each protocol's whole uncertainty counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import linalg

from sbi_dmri.studies.contrasts import Contrast
from sbi_dmri.studies.coordinates import BETWEEN_SUBJECTS, Coordinates
from sbi_dmri.studies.scans import ErrorCovariances, ScanRegions, stacked
from sbi_dmri.studies.significance import t_tests

# All are judgement.
SLOPE_DRAWS = 128  # of J
_GAIN_ERROR = 0.001  # as a share of each amplitude: the least by which scans differ, when the amplitudes are weighted
_LEAST_RESOLUTION = 1e-4  # the share of a change that a direction must show, to be kept
_SATURATED = 1e-3  # the singular value of the coordinates' Jacobian below which a draw is at a bound of the prior


@dataclass(frozen=True)
class Evidence:
    """The error of b has a multivariate t distribution.

    Attributes:
        estimate, covariance, dof: b, and the scale matrix and degrees of freedom of its error.
        slopes: draws of J, [draws, b, coordinates].
        coordinates: those of β.
        p_values: of plain t-tests on each visible coordinate's own estimate.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    dof: float
    slopes: np.ndarray
    coordinates: Coordinates
    p_values: np.ndarray


@dataclass(frozen=True)
class _ProtocolScores:
    """The scans of one protocol, with their amplitudes turned into scores that all protocols have in common.

    Attributes:
        members: which of all the scans they are.
        scores: [members, coordinates], about their mean.
        resolution: draws of the scores' change for a true change of each coordinate, [draws, scores, coordinates].
        noise, systematic: of the scores. The first is independent between scans, and they all share the second.
    """

    members: np.ndarray
    scores: np.ndarray
    resolution: np.ndarray
    noise: ErrorCovariances
    systematic: ErrorCovariances


class RegionScores:
    """One region of some scans, each with the index of its protocol. It gives the evidence on any term."""

    def __init__(self, scans: Sequence[ScanRegions], protocols: np.ndarray, label: int) -> None:
        self._scans = scans
        self._label = label
        gradients = np.median(np.concatenate(stacked(scans, label, "gradients")), 0)
        self._coordinates = Coordinates(gradients, stacked(scans, label, "means").mean(0))
        self._protocols = [self._scored(protocols == protocol) for protocol in np.unique(protocols)]
        self._scores = np.zeros((len(scans), self._coordinates.size))
        for protocol in self._protocols:
            self._scores[protocol.members] = protocol.scores

    def within_protocols(self, contrast: Contrast, column: np.ndarray) -> Evidence:
        """`contrast` is that of the term's `column` x, in a design that has an intercept for each protocol.

        b = Σ_i a_i scores_i, so each protocol adds its resolution times Σ_i a_i x_i to J. The error of b is measured by
        the scatter between subjects, and is at least what the noise gives. The systematic error does not show in the
        scatter, and is added. It cancels where the term does not go with its size, as between equally noisy groups.
        """
        estimate, scatter = contrast.of(self._scores)
        slopes = np.zeros((SLOPE_DRAWS, *scatter.shape))
        noise = np.zeros_like(scatter)
        systematic = np.zeros_like(scatter)
        for protocol in self._protocols:
            weights = contrast.weights[protocol.members]
            slopes += weights @ column[protocol.members] * protocol.resolution
            noise += weights**2 @ protocol.noise.sizes * protocol.noise.mean
            systematic += (weights @ np.sqrt(protocol.systematic.sizes)) ** 2 * protocol.systematic.mean
        variances = np.maximum(scatter.diagonal(), noise.diagonal()) + systematic.diagonal()
        p_values = t_tests(estimate, variances, contrast.dof)[: self._coordinates.visible]

        axes = _resolved_axes(slopes.mean(0))
        covariance, dof = _shrunk_covariance(axes.T @ scatter @ axes, axes.T @ noise @ axes, contrast.dof)
        covariance += axes.T @ systematic @ axes
        return Evidence(estimate @ axes, covariance, dof, axes.T @ slopes, self._coordinates, p_values)

    def across_protocols(self, contrast: Contrast) -> Evidence:
        """b is from the posterior means, so J is the identity.

        All scans of a protocol p share an error, which is taken to have their mean posterior covariance C_p. It enters
        b with the weight w_p = |Σ_i a_i|. However those errors are correlated, their sum's covariance is at most
        (Σ w_p)(Σ w_p C_p). Half of that is added, which for two protocols is what independent errors give.
        """
        coordinates = self._coordinates
        rows, scales = coordinates.independent, coordinates.scales
        means = stacked(self._scans, self._label, "means")[:, rows] / scales
        covariances = stacked(self._scans, self._label, "covariances")[:, rows][:, :, rows] / np.outer(scales, scales)
        estimate, scatter = contrast.of(means)

        weights = np.array([abs(contrast.weights[protocol.members].sum()) for protocol in self._protocols])
        errors = np.array([covariances[protocol.members].mean(0) for protocol in self._protocols])
        systematic = weights.sum() * np.tensordot(weights, errors, 1) / 2
        covariance = scatter + systematic + 1e-10 * np.eye(coordinates.visible)
        slopes = np.eye(coordinates.visible, coordinates.size)[None]
        p_values = t_tests(estimate, covariance.diagonal(), contrast.dof)
        return Evidence(estimate, covariance, contrast.dof, slopes, coordinates, p_values)

    def _scored(self, members: np.ndarray) -> _ProtocolScores:
        """The scores are M(t − mean t), for the amplitudes t and the ridge regression M = (GᵀN⁻¹G + I/τ²)⁻¹GᵀN⁻¹.

        G is the mean of the slopes, N the covariance of t's noise, and τ is `BETWEEN_SUBJECTS`. The resolution MG
        accounts for the shrinkage, so any fixed M would leave the effect unbiased; this one makes it precise.
        """
        scans = list(compress(self._scans, members))
        amplitudes = stacked(scans, self._label, "amplitudes")
        noise = ErrorCovariances.of(scans, self._label, "noise")
        systematic = ErrorCovariances.of(scans, self._label, "systematic")
        slopes = self._slopes(scans)

        mean_slopes = slopes.mean(0)
        gain_errors = np.diag((_GAIN_ERROR * amplitudes.mean(0)) ** 2)
        weighted_slopes = np.linalg.solve(noise.mean + gain_errors, mean_slopes).T
        precision = weighted_slopes @ mean_slopes + np.eye(self._coordinates.size) / BETWEEN_SUBJECTS**2
        to_scores = np.linalg.solve(precision, weighted_slopes)
        return _ProtocolScores(
            members=members,
            scores=(amplitudes - amplitudes.mean(0)) @ to_scores.T,
            resolution=to_scores @ slopes,
            noise=noise.through(to_scores),
            systematic=systematic.through(to_scores),
        )

    def _slopes(self, scans: Sequence[ScanRegions]) -> np.ndarray:
        """[draws, amplitudes, coordinates], at posterior draws from all through the scans."""
        slopes_by_z = np.concatenate(stacked(scans, self._label, "slopes"))
        jacobians = self._coordinates.jacobian(np.concatenate(stacked(scans, self._label, "gradients")))
        usable = np.flatnonzero(np.linalg.svd(jacobians, compute_uv=False)[:, -1] > _SATURATED)
        if not len(usable):
            usable = np.arange(len(jacobians))
        chosen = usable[np.linspace(0, len(usable) - 1, SLOPE_DRAWS).astype(int)]
        return slopes_by_z[chosen] @ np.linalg.pinv(jacobians[chosen])


def _resolved_axes(slopes: np.ndarray) -> np.ndarray:
    """The directions in which the scores respond to any change, [scores, axes]; the scores' own, if that is all."""
    axes, resolutions, _ = np.linalg.svd(slopes)
    is_resolved = resolutions > _LEAST_RESOLUTION
    return np.eye(len(axes)) if is_resolved.all() else axes[:, is_resolved]


def _shrunk_covariance(scatter: np.ndarray, noise: np.ndarray, dof: float) -> tuple[np.ndarray, float]:
    """The scale matrix and degrees of freedom of a multivariate t, from a `scatter` S [p, p] of few subjects.

    1. Linear shrinkage towards the diagonal: (1 − λ)S + λ diag S, with λ = min(1, (p/dof)²) by judgement.
    2. Its eigenvalues relative to the `noise` are raised to 1, since no direction can vary by less than that.
    3. As in Hotelling's T², estimated correlations cost p − 1 degrees of freedom, of which 1 − λ are charged here. The
       matrix is widened by the ratio of `dof` to those that remain.
    """
    size = len(scatter)
    shrinkage = min(1, (size / dof) ** 2)
    shrunk = (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())

    noise = noise + 1e-9 * np.trace(noise) * np.eye(size)
    ratios, eigenvectors = linalg.eigh(shrunk, noise)
    noise_root = noise @ eigenvectors
    floored = (noise_root * ratios.clip(1)) @ noise_root.T

    remaining_dof = dof - (size - 1) * (1 - shrinkage)
    return floored * dof / remaining_dof, remaining_dof
