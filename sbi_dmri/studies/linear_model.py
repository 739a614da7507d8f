"""The posterior of β from b = Jβ + a + e, when J, a and the sizes of β and e are all uncertain.

Under a hypothesis, β ~ N(0, s²P). The error has a t distribution, which is written as a scale mixture of normals
N(0, wI) with dof/w ~ χ². So

    b − a ~ N(0, s²J P Jᵀ + wI).

The posterior is a mixture of normals, with one for each draw of a, draw of J, and node (s, w). The draws of a come from
a posterior that has already seen b, so they keep equal weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

# How finely the posterior is computed; all judgement.
_KERNEL_VARIANCE = 0.05  # the draws of J are few, so each is smoothed by this share of their variance
_CHI_SQUARE_BINS = np.array([0, 0.01, 0.08, 0.3, 0.7, 1])  # as quantiles of dof/w; narrow where the error is large
_COMPONENTS = 512  # that are resampled from a mixture
_BISECTIONS = 16  # leave a quantile within 2⁻¹⁷ of the components' range


@dataclass(frozen=True)
class NormalMixture:
    """One for each parameter, with equal weights: `means` and `deviations` are [components, parameters]."""

    means: np.ndarray
    deviations: np.ndarray

    def mean(self) -> np.ndarray:
        return self.means.mean(0)

    def mass_above_zero(self) -> np.ndarray:
        return special.ndtr(self.means / self.deviations).mean(0)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """[levels, parameters], by bisection within two deviations of any component: for levels from 0.023 to 0.977."""
        means, deviations = self.means[:, None], self.deviations[:, None]
        low = (means - 2 * deviations).min(0)
        high = (means + 2 * deviations).max(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - means) / deviations).mean(0) < levels[:, None]
            low = np.where(is_below, middle, low)
            high = np.where(is_below, high, middle)
        return (low + high) / 2


class LinearModel:
    """With J P Jᵀ = QΛQᵀ, the entries of Qᵀ(b − a) are independent, with the precisions D = 1/(s²Λ + w).

    So one eigendecomposition serves all nodes and all draws of a.

    Args:
        estimates: b − a, [draws of a, b].
        slopes: [draws of J, b, β].
        covariance: P.
        sizes: each s, with its prior probability.

    Attributes:
        log_evidence: ln p(b − a) without its constant, [draws of a].
    """

    def __init__(
        self,
        estimates: np.ndarray,
        slopes: np.ndarray,
        dof: float,
        covariance: np.ndarray,
        sizes: Mapping[float, float],
    ) -> None:
        self._slopes = slopes
        self._covariance = covariance
        middles = (_CHI_SQUARE_BINS[1:] + _CHI_SQUARE_BINS[:-1]) / 2
        error_scales = np.tile(dof / special.chdtri(dof, 1 - middles), len(sizes))
        self._variances = np.repeat(np.square(list(sizes)), len(middles))  # s² of each node
        log_prior = np.log(np.outer(list(sizes.values()), np.diff(_CHI_SQUARE_BINS)).ravel() / len(slopes))

        centred = slopes - slopes.mean(0)
        smoothing = _KERNEL_VARIANCE * (centred @ covariance @ centred.mT).mean(0)
        eigenvalues, self._axes = np.linalg.eigh(slopes @ covariance @ slopes.mT + smoothing)
        self._rotated = estimates @ self._axes  # [draws of J, draws of a, b]
        self._precisions = 1 / (
            eigenvalues.clip(0)[..., None] * self._variances + error_scales
        )  # [draws of J, b, nodes]
        log_joint = (
            np.log(self._precisions).sum(1, keepdims=True) / 2 + log_prior - self._rotated**2 @ self._precisions / 2
        )
        highest = log_joint.max((0, 2), keepdims=True)
        weights = np.exp(log_joint - highest)
        totals = weights.sum((0, 2), keepdims=True)
        self._weights = weights / totals
        self.log_evidence = (highest + np.log(totals)).ravel()

    def posterior(self, gradients: np.ndarray) -> NormalMixture:
        """Of the parameters' changes Gβ, for `gradients` G, by systematic resampling.

        With C = cov(Gβ, Qᵀb) = s²G P JᵀQ, a component has the mean C D Qᵀ(b − a) and the covariance s²G P Gᵀ − C D Cᵀ.
        """
        cumulative = np.cumsum(self._weights.swapaxes(0, 1))
        chosen = np.searchsorted(cumulative, cumulative[-1] * (np.arange(_COMPONENTS) + 0.5) / _COMPONENTS)
        artefact, slope, node = np.unravel_index(chosen, self._weights.swapaxes(0, 1).shape)
        variances = self._variances[node, None]
        precisions = self._precisions[slope, :, node]
        cross = (gradients @ self._covariance @ self._slopes.mT @ self._axes)[slope] * variances[..., None]
        means = np.einsum("npb,nb->np", cross, self._rotated[slope, artefact] * precisions)
        before = variances * (gradients @ self._covariance @ gradients.T).diagonal()
        after = before - np.einsum("npb,nb->np", cross**2, precisions)
        return NormalMixture(means, np.sqrt(after.clip(1e-24)))
