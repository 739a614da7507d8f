"""What the scans say about one term's effect on one region, as a linear measurement b = Jβ + error.

Posterior means lean towards the prior, by an amount that depends on the noise. The mean amplitudes do not. So within
a protocol it is those that are compared, as in BENCH (Rafipoor et al. 2022), and all subjects share one J, whose
doubt therefore does not shrink with their number. Only where a term goes with the protocol must the posteriors be
compared, and then each protocol's whole uncertainty counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, special

from sbi_dmri.studies.contrasts import Contrast
from sbi_dmri.studies.scans import ScanRegions, mean_covariance, stacked, traces

_DRAWS = 128
_GAIN = 0.001  # of each amplitude: the least by which scans differ, when the amplitudes are weighted
_USUAL_SCATTER = 0.12  # between subjects, in deviations of the prior
_RESOLVED = 1e-4  # the least share of a change that a direction must show, to be kept


@dataclass(frozen=True)
class Evidence:
    """β is in coordinates that are the independent parameters, in about the prior's deviations, and then hidden ones.

    Attributes:
        estimate, covariance, dof: b, and its error.
        slopes: draws of J, [draws, b, coordinates].
        gradients: the reported parameters' change for each coordinate, [parameters, coordinates].
        directions: the change of the coordinates in which each parameter changes alone, laid out likewise.
        hidden: how many coordinates no reported parameter depends on.
        p_values: of plain t-tests on each coordinate's own estimate, which need few subjects.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    dof: float
    slopes: np.ndarray
    gradients: np.ndarray
    directions: np.ndarray
    hidden: int
    p_values: np.ndarray


class RegionScores:
    """One region of some scans, each with the index of its protocol."""

    def __init__(self, scans: Sequence[ScanRegions], protocols: np.ndarray, label: int) -> None:
        self.scans, self.label, self.protocols = scans, label, protocols
        gradients = np.median(np.concatenate(stacked(scans, label, "gradients")), 0)
        self._independent = _independent_rows(gradients)
        self._scales = np.linalg.norm(gradients[self._independent], axis=1)
        size = gradients.shape[1]
        self.hidden = size - len(self._independent)
        self.gradients = gradients @ np.linalg.inv(self._to_coordinates(gradients))
        self.directions = _directions(self.gradients, stacked(scans, label, "means").mean(0))
        self._scores = np.zeros((len(scans), size))
        self._groups: list[tuple[Any, ...]] = []
        for protocol in np.unique(protocols):
            members = protocols == protocol
            group = [scan for scan, inside in zip(scans, members, strict=True) if inside]
            slopes, amplitudes = self._slopes(group), stacked(group, label, "amplitudes")
            noise, systematic = (mean_covariance(group, label, name) for name in ("noise", "systematic"))
            # Regularised least squares, at the mean of the slopes: any fixed linear map would be unbiased.
            weighted = np.linalg.solve(noise + np.diag((_GAIN * amplitudes.mean(0)) ** 2), slopes.mean(0)).T
            inverse = np.linalg.solve(weighted @ slopes.mean(0) + np.eye(size) / _USUAL_SCATTER**2, weighted)
            self._scores[members] = (amplitudes - amplitudes.mean(0)) @ inverse.T
            sizes = [traces(group, label, name) for name in ("noise", "systematic")]
            errors = [(x / x.mean(), inverse @ c @ inverse.T) for x, c in zip(sizes, (noise, systematic), strict=True)]
            self._groups.append((members, inverse @ slopes, *errors))

    def within_protocols(self, contrast: Contrast, column: np.ndarray) -> Evidence:
        """`contrast` is that of the term's `column`, in a design that has an intercept for each protocol."""
        (estimate, scatter), a = contrast.of(self._scores), contrast.weights
        slopes, noise, shared = np.zeros((_DRAWS, *scatter.shape)), 0 * scatter, 0 * scatter
        for members, resolution, (levels, of_noise), (biases, of_bias) in self._groups:
            slopes += a[members] @ column[members] * resolution
            noise += a[members] ** 2 @ levels * of_noise
            shared += (a[members] @ np.sqrt(biases)) ** 2 * of_bias  # it cancels where groups are as noisy
        variances = np.maximum(scatter.diagonal(), noise.diagonal()) + shared.diagonal()
        p_values = _p_values(estimate, variances, contrast.dof)[: len(self._scales)]
        axes, shown, _ = np.linalg.svd(slopes.mean(0))
        axes = axes[:, shown > _RESOLVED] if shown[-1] <= _RESOLVED else np.eye(len(axes))
        covariance, dof = _steadied(axes.T @ scatter @ axes, axes.T @ noise @ axes, contrast.dof)
        covariance += axes.T @ shared @ axes
        return Evidence(
            estimate @ axes, covariance, dof, axes.T @ slopes, self.gradients, self.directions, self.hidden, p_values
        )

    def across_protocols(self, contrast: Contrast) -> Evidence:
        """From the posterior means. The errors of the protocols are taken to go with the term as far as they can."""
        rows, scales, weights = self._independent, self._scales, contrast.weights
        estimate, scatter = contrast.of(stacked(self.scans, self.label, "means")[:, rows] / scales)
        widths = stacked(self.scans, self.label, "covariances")[:, rows][:, :, rows] / np.outer(scales, scales)
        groups = [(abs(weights[members].sum()), widths[members].mean(0)) for members, *_ in self._groups]
        shared = sum(weight * width for weight, width in groups) * sum(weight for weight, _ in groups) / 2
        slopes = np.eye(len(rows), len(rows) + self.hidden)[None]
        covariance = scatter + shared + 1e-10 * np.eye(len(rows))
        p_values = _p_values(estimate, covariance.diagonal(), contrast.dof)
        return Evidence(
            estimate, covariance, contrast.dof, slopes, self.gradients, self.directions, self.hidden, p_values
        )

    def _slopes(self, group: Sequence[ScanRegions]) -> np.ndarray:
        """Of the amplitudes by the coordinates, at draws from all through the group."""
        slopes, gradients = (np.concatenate(stacked(group, self.label, name)) for name in ("slopes", "gradients"))
        by_draw = self._to_coordinates(gradients)
        usable = np.flatnonzero(np.linalg.svd(by_draw, compute_uv=False)[:, -1] > 1e-3)  # not saturated at a bound
        usable = usable if len(usable) else np.arange(len(slopes))
        chosen = usable[np.linspace(0, len(usable) - 1, _DRAWS).astype(int)]
        return slopes[chosen] @ np.linalg.pinv(by_draw[chosen])

    def _to_coordinates(self, gradients: np.ndarray) -> np.ndarray:
        """From a change of the sampler's z, [..., coordinates, z]. Its hidden coordinates are the last."""
        square = np.broadcast_to(np.eye(gradients.shape[-1]), (*gradients.shape[:-2], *gradients.shape[-1:] * 2)).copy()
        square[..., : len(self._scales), :] = gradients[..., self._independent, :] / self._scales[:, None]
        return square


def _directions(gradients: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each parameter's gradient; but one of three fractions that sum to 1 takes from the others in proportion."""
    directions = gradients.copy()
    for group in map(list, combinations(range(len(values)), 3)):
        if (
            abs(values[group].sum() - 1) < 1e-3
            and np.abs(gradients[group].sum(0)).max() < 0.1 * np.abs(gradients[group]).max()
        ):
            changes = np.eye(3) - values[group]
            directions[group] = np.linalg.lstsq(gradients[group], changes.T, rcond=0.05)[0].T
    return directions


def _p_values(estimate: np.ndarray, variances: np.ndarray, dof: float) -> np.ndarray:
    return special.fdtrc(1, dof, estimate**2 / variances.clip(1e-30))


def _independent_rows(gradients: np.ndarray) -> list[int]:
    """The first reported parameters of which none follows from the others."""
    directions = gradients / np.linalg.norm(gradients, axis=1, keepdims=True).clip(1e-30)
    rows: list[int] = []
    used = np.count_nonzero(np.abs(gradients).max(0))
    for row in range(len(gradients)):
        if len(rows) < used and linalg.svdvals(directions[[*rows, row]])[-1] > 0.1:
            rows.append(row)
    return rows


def _steadied(scatter: np.ndarray, noise: np.ndarray, dof: float) -> tuple[np.ndarray, float]:
    """The covariance and degrees of freedom of a multivariate t, from a `scatter` that few subjects estimate.

    It is shrunk towards its diagonal by (size/dof)², kept above the `noise`, and widened as in Hotelling's T².
    """
    shrinkage = min(1, (len(scatter) / dof) ** 2)
    scatter = (1 - shrinkage) * scatter + shrinkage * np.diag(scatter.diagonal())
    noise = noise + 1e-9 * np.trace(noise) * np.eye(len(noise))
    ratios, axes = linalg.eigh(scatter, noise)
    left = dof - (len(scatter) - 1) * (1 - shrinkage)
    return (noise @ axes * ratios.clip(1)) @ (noise @ axes).T * dof / left, left
