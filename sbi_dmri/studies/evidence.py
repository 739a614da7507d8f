"""What the scans say about one term's effect β on one region, as a linear measurement b = Jβ + a + error.

Posterior means lean towards the prior, by an amount that depends on the noise. The mean amplitudes do not. So within
a protocol it is those that are compared, as in BENCH (Rafipoor et al. 2022), and all subjects share one J, whose
uncertainty therefore does not shrink with their number. Only where a term goes with the protocol must the posteriors be
compared, and then each protocol's whole uncertainty counts.

a is what the scans' artefacts add. It is known only as draws from its posterior.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from sbi_dmri.studies.amplitudes import SLOPE_DRAWS, ProtocolScans, RegionAmplitudes
from sbi_dmri.studies.artefacts import Artefact, unevenness
from sbi_dmri.studies.contrasts import Contrast, shrunk_covariance
from sbi_dmri.studies.coordinates import BETWEEN_SUBJECTS, Coordinates
from sbi_dmri.studies.scan_wide import DRAWS, ScanWide
from sbi_dmri.studies.scans import ScanRegions, stacked
from sbi_dmri.studies.significance import t_tests

# Both are judgement.
_GAIN_ERROR = 0.001  # as a share of each amplitude: the least by which scans differ, when the amplitudes are weighted
_LEAST_RESOLUTION = 1e-4  # the share of a change that a direction must show, to be kept


@dataclass(frozen=True)
class Evidence:
    """The error of b has a multivariate t distribution.

    Attributes:
        estimate, covariance, dof: b, and the scale matrix and degrees of freedom of its error.
        slopes: draws of J, [draws, b, coordinates].
        artefacts: draws of a, [draws, b].
        local: artefacts that this region may have by itself, each with what its usual size adds to b.
        coordinates: those of β.
        p_values: of plain t-tests on each visible coordinate's own estimate, [draws of a, coordinates].
    """

    estimate: np.ndarray
    covariance: np.ndarray
    dof: float
    slopes: np.ndarray
    artefacts: np.ndarray
    coordinates: Coordinates
    p_values: np.ndarray
    local: Sequence[tuple[Artefact, np.ndarray]] = ()


class RegionScores:
    """One region, with its amplitudes turned into scores that all protocols share. It gives any term's evidence.

    Attributes:
        members: which of the study's scans have the region. Contrasts and columns are over those.
        amplitudes: under the index of each protocol that has it.
    """

    def __init__(
        self, scans: Sequence[ScanRegions], protocols: Sequence[ProtocolScans], label: int, deviations: np.ndarray
    ) -> None:
        self.members = np.array([label in scan.places for scan in scans])
        self._scans = list(compress(scans, self.members))
        self._label = label
        gradients = np.median(np.concatenate(stacked(self._scans, label, "gradients")), 0)
        self._coordinates = Coordinates(gradients, stacked(self._scans, label, "means").mean(0), deviations)
        found = (protocol.region(label, self._coordinates) for protocol in protocols)
        self.amplitudes = {index: region for index, region in enumerate(found) if region}
        self._to_scores = {index: _to_scores(region) for index, region in self.amplitudes.items()}
        self._scores = np.zeros((len(self._scans), self._coordinates.size))
        for index, region in self.amplitudes.items():
            centred = region.values - region.values.mean(0)
            self._scores[region.members[self.members]] = centred @ self._to_scores[index].T

    def within_protocols(
        self, contrast: Contrast, column: np.ndarray, span: float, scan_wide: Sequence[ScanWide]
    ) -> Evidence:
        """`contrast` is that of the term's `column` x, in a design that has an intercept for each protocol.

        The artefacts are over the `span` of x in the whole study.

        b = Σ_i a_i scores_i, so each protocol adds its slopes and artefacts times Σ_i a_i x_i. The error of b is
        measured by the scatter between subjects, and is at least what the noise gives. Two errors do not show in the
        scatter, and are added. One is the unevenness of the artefacts. The other is systematic, and cancels where the
        term does not go with its size, as between equally noisy groups.
        """
        estimate, scatter = contrast.of(self._scores)
        slopes = np.zeros((SLOPE_DRAWS, *scatter.shape))
        artefacts = np.zeros((DRAWS, len(estimate)))
        noise = np.zeros_like(scatter)
        unseen = np.zeros_like(scatter)
        local = []
        for index, region in self.amplitudes.items():
            to_scores = self._to_scores[index]
            members = region.members[self.members]
            weights = contrast.weights[members]
            share = weights @ column[members]
            slopes += share * to_scores @ region.slopes
            noise += weights**2 @ region.noise.sizes * to_scores @ region.noise.mean @ to_scores.T

            wide = scan_wide[index]
            signatures = region.signatures * share / span
            artefacts += wide.draws @ (to_scores @ signatures).T
            for artefact, signature in zip(wide.artefacts, signatures.T, strict=True):
                if artefact.is_local:
                    local.append((artefact, artefact.usual * to_scores @ signature))
            uneven = np.tensordot(wide.squares, unevenness(signatures, wide.artefacts), 1)
            systematic = (weights @ np.sqrt(region.systematic.sizes)) ** 2 * region.systematic.mean
            unseen += to_scores @ (uneven + systematic) @ to_scores.T
        variances = np.maximum(scatter.diagonal(), noise.diagonal()) + unseen.diagonal()
        p_values = t_tests(estimate - artefacts, variances, contrast.dof)[:, : self._coordinates.visible]

        axes = _resolved_axes(slopes.mean(0))
        covariance, dof = shrunk_covariance(axes.T @ scatter @ axes, axes.T @ noise @ axes, contrast.dof)
        covariance += axes.T @ unseen @ axes
        local = [(artefact, signature @ axes) for artefact, signature in local]
        slopes, artefacts = axes.T @ slopes, artefacts @ axes
        return Evidence(estimate @ axes, covariance, dof, slopes, artefacts, self._coordinates, p_values, local)

    def across_protocols(self, contrast: Contrast) -> Evidence:
        """b is from the posterior means, so J is the identity. Those posteriors already allow for artefacts.

        All scans of a protocol p share an error, which is taken to have their mean posterior covariance C_p. It enters
        b with the weight w_p = |Σ_i a_i|. However those errors are correlated, their sum's covariance is at most
        (Σ w_p)(Σ w_p C_p). Half of that is added, which for two protocols is what independent errors give.
        """
        coordinates = self._coordinates
        rows, scales = coordinates.independent, coordinates.scales
        means = stacked(self._scans, self._label, "means")[:, rows] / scales
        covariances = stacked(self._scans, self._label, "covariances")[:, rows][:, :, rows] / np.outer(scales, scales)
        estimate, scatter = contrast.of(means)

        protocols = [region.members[self.members] for region in self.amplitudes.values()]
        weights = np.array([abs(contrast.weights[members].sum()) for members in protocols])
        errors = np.array([covariances[members].mean(0) for members in protocols])
        systematic = weights.sum() * np.tensordot(weights, errors, 1) / 2
        covariance = scatter + systematic + 1e-10 * np.eye(coordinates.visible)
        slopes = np.eye(coordinates.visible, coordinates.size)[None]
        p_values = t_tests(estimate[None], covariance.diagonal(), contrast.dof)
        return Evidence(estimate, covariance, contrast.dof, slopes, 0 * estimate[None], coordinates, p_values)


def _to_scores(region: RegionAmplitudes) -> np.ndarray:
    """The scores are M(t − mean t), for the amplitudes t and the ridge regression M = (GᵀN⁻¹G + I/τ²)⁻¹GᵀN⁻¹.

    G is the mean of the slopes, N the covariance of t's noise, and τ is `BETWEEN_SUBJECTS`. J = MG accounts for the
    shrinkage, so any fixed M would leave the effect unbiased; this one makes it precise.
    """
    slopes = region.slopes.mean(0)
    gain_errors = np.diag((_GAIN_ERROR * region.values.mean(0)) ** 2)
    weighted_slopes = np.linalg.solve(region.noise.mean + gain_errors, slopes).T
    precision = weighted_slopes @ slopes + np.eye(slopes.shape[1]) / BETWEEN_SUBJECTS**2
    return np.linalg.solve(precision, weighted_slopes)


def _resolved_axes(slopes: np.ndarray) -> np.ndarray:
    """The directions in which the scores respond to any change, [scores, axes]; the scores' own, if that is all."""
    axes, resolutions, _ = np.linalg.svd(slopes)
    is_resolved = resolutions > _LEAST_RESOLUTION
    return np.eye(len(axes)) if is_resolved.all() else axes[:, is_resolved]
