"""A prior as a mixture of Gaussians over tissue and amplitudes, under which a posterior has a closed form.

This is Gaussian locally linear mapping (Deleforge, Forbes and Horaud 2015). In component j, the tissue θ has the mean
μ and the covariance Σ. Amplitudes are turned into r = W(t − a), whose entries are independent, with the variance Λ
from the tissue and s from a voxel's noise. With B = cov(θ, r),

    p(t | j) = |W| Π N(r; 0, Λ + s),   E[θ | t, j] = μ + B r/(Λ + s),   cov[θ | t, j] = Σ − B Bᵀ/(Λ + s).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_VARIANCE = 1e-6  # of a position in the prior's range; judgement
_FEWEST_MEMBERS = 4  # of a component; judgement


class Residuals(NamedTuple):
    """Of some voxels in each component: r/(Λ + s), and 1/(Λ + s). Both are [components, statistics, voxels]."""

    weighted: Tensor
    precision: Tensor


@dataclass(frozen=True)
class Gaussians:
    """Each tensor is [components, ...].

    Attributes:
        log_weight: that of the component, with ln |W|.
        mean, covariance: μ and Σ.
        centre, bias: Wa, and what noise adds to that for each unit of s.
        whitening, power, loadings: W, Λ and B.
    """

    log_weight: Tensor
    mean: Tensor
    covariance: Tensor
    centre: Tensor
    bias: Tensor
    whitening: Tensor
    power: Tensor
    loadings: Tensor

    @classmethod
    def of(
        cls, tissue: Tensor, amplitudes: Tensor, parts: Tensor, weights: Tensor, noise: Tensor, bias: Tensor
    ) -> "Gaussians":
        """One for each of the `parts` [n] of a sample, which has `weights` [n].

        `noise` and `bias` are the covariance and the mean of the error in a voxel's amplitudes, for s = 1.
        """
        members = torch.nn.functional.one_hot(parts).T * weights.double()
        members = members[(members > 0).sum(1) >= _FEWEST_MEMBERS]
        shares = members / members.sum(1, keepdim=True)
        joint = torch.cat([tissue, amplitudes], 1).double()
        mean = shares @ joint
        moments = (shares @ (joint[:, :, None] * joint[:, None]).flatten(1)).view(len(mean), joint.shape[1], -1)
        covariance = moments - mean[:, :, None] * mean[:, None]

        size = tissue.shape[1]
        inverse_root = torch.linalg.inv(torch.linalg.cholesky(noise))
        power, axes = torch.linalg.eigh(inverse_root @ covariance[:, size:, size:] @ inverse_root.T)
        whitening = axes.mT @ inverse_root
        return cls(
            log_weight=(members.sum(1).log() + inverse_root.diagonal().log().sum()).float(),
            mean=mean[:, :size].float(),
            covariance=(covariance[:, :size, :size] + _LEAST_VARIANCE * torch.eye(size)).float(),
            centre=(whitening @ mean[:, size:, None])[..., 0].float(),
            bias=(whitening @ bias).float(),
            whitening=whitening.float(),
            power=power.clamp_min(0).float(),
            loadings=(covariance[:, :size, size:] @ whitening.mT).float(),
        )

    @classmethod
    def joined(cls, mixtures: Sequence["Gaussians"]) -> "Gaussians":
        return cls(**{name: torch.cat([getattr(each, name) for each in mixtures]) for name in vars(mixtures[0])})

    def __len__(self) -> int:
        return len(self.mean)

    def given(self, amplitudes: Tensor, variance: Tensor) -> tuple[Tensor, Residuals]:
        """ln p(t, j) [components, voxels] and the residuals, from t [voxels, statistics] and s [voxels]."""
        r = (self.whitening.flatten(0, 1) @ amplitudes.T).unflatten(0, self.power.shape)
        r = r.sub_(self.centre[..., None]).addcmul_(self.bias[..., None], variance, value=-1)
        precision = (self.power[..., None] + variance).reciprocal_()
        weighted = r * precision
        log_likelihood = precision.log().addcmul_(r, weighted, value=-1).sum(1) / 2
        return self.log_weight[:, None] + log_likelihood, Residuals(weighted, precision)

    def marginals(self, residuals: Residuals, columns: slice) -> tuple[Tensor, Tensor]:
        """The posterior means and variances of some `columns` of θ, [components, columns, voxels]."""
        loadings = self.loadings[:, columns]
        prior = self.covariance.diagonal(dim1=1, dim2=2)[:, columns, None]
        variances = torch.baddbmm(prior, loadings.square(), residuals.precision, alpha=-1).clamp_min_(_LEAST_VARIANCE)
        return torch.baddbmm(self.mean[:, columns, None], loadings, residuals.weighted), variances

    def joint(self, residuals: Residuals, components: Tensor, voxels: Tensor, columns: slice) -> tuple[Tensor, Tensor]:
        """The posterior mean [..., columns] and Cholesky factor, for `components` [...] and `voxels` that broadcast."""
        weighted = residuals.weighted[components, :, voxels][..., None, :]
        precision = residuals.precision[components, :, voxels][..., None, :]
        loadings = self.loadings[:, columns].double()[components]
        mean = self.mean[:, columns][components] + (loadings * weighted).sum(-1)
        covariance = self.covariance[:, columns, columns][components] - (loadings * precision) @ loadings.mT
        root = torch.linalg.cholesky(covariance + _LEAST_VARIANCE * torch.eye(loadings.shape[-2]))
        return mean.float(), root.float()
