"""A Gaussian on the manifold of tensors."""

from dataclasses import dataclass

import numpy as np

from sbi_dmri.fibres.segmentation import manifold

# Both are judgement.
_LEAST_SPREAD = 0.02  # in distance; a fascicle's tensor has four degrees of freedom, and noise-free ones may have none
_PRIOR_VOXELS = 6  # how many voxels the sphere counts for


@dataclass(frozen=True)
class TensorGaussian:
    mean: np.ndarray  # [3, 3]
    covariance: np.ndarray  # [6, 6], in the tangent space at the mean

    @classmethod
    def fitted(cls, tensors: np.ndarray) -> "TensorGaussian":
        """A covariance from few tensors is far too narrow along some axes, so it is shrunk towards a sphere."""
        mean = manifold.karcher_mean(tensors, tolerance=1e-3)
        covariance = manifold.covariance(mean, tensors)
        share = _PRIOR_VOXELS / (_PRIOR_VOXELS + len(tensors))
        variance = share * np.trace(covariance) / 6 + _LEAST_SPREAD**2
        return cls(mean, (1 - share) * covariance + variance * np.eye(6))

    def log_density(self, vectors: np.ndarray) -> np.ndarray:
        """−½ (βᵀ Λ⁻¹ β + ln |2πΛ|) of tangent `vectors` β [n, 6], without the small term for the curvature."""
        squares = np.sum(vectors @ np.linalg.inv(self.covariance) * vectors, 1)
        return -(squares + np.linalg.slogdet(2 * np.pi * self.covariance)[1]) / 2
