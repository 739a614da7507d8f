"""A prior as a mixture of Gaussians over tissue and amplitudes, under which a posterior has a closed form.

This is Gaussian locally linear mapping (Deleforge, Forbes and Horaud 2015). In component j, the tissue θ has the mean
μ and the covariance Σ. Amplitudes are turned into r = W(t − a), whose entries are independent, with the variance Λ
from the tissue and s from a voxel's noise. With B = cov(θ, r),

    p(t | j) = |W| Π N(r; 0, Λ + s),   E[θ | t, j] = μ + B r/(Λ + s),   cov[θ | t, j] = Σ − B Bᵀ/(Λ + s).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

_LEAST_VARIANCE = 1e-6  # of a position in the prior's range


@dataclass(frozen=True)
class Gaussians:
    """Each tensor is [components, ...]. The noise of a voxel is `bias` and a covariance, times its squared level."""

    log_weight: Tensor  # with ln |W|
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
        """One for each of the `parts` [n] of a sample, which has `weights` [n]."""
        members = torch.nn.functional.one_hot(parts).T * weights.double()
        members = members[(members > 0).sum(1) > 3]
        shares, joint = members / members.sum(1, keepdim=True), torch.cat([tissue, amplitudes], 1).double()
        mean, size = shares @ joint, tissue.shape[1]
        moments = (shares @ (joint[:, :, None] * joint[:, None]).flatten(1)).view(len(mean), joint.shape[1], -1)
        covariance = moments - mean[:, :, None] * mean[:, None]
        inverse = torch.linalg.inv(torch.linalg.cholesky(noise))
        power, axes = torch.linalg.eigh(inverse @ covariance[:, size:, size:] @ inverse.T)
        whitening = axes.mT @ inverse
        tensors = (
            members.sum(1).log() + inverse.diagonal().log().sum(),
            mean[:, :size],
            covariance[:, :size, :size] + _LEAST_VARIANCE * torch.eye(size),
            (whitening @ mean[:, size:, None])[..., 0],
            whitening @ bias,
            whitening,
            power.clamp_min(0),
            covariance[:, :size, size:] @ whitening.mT,
        )
        return cls(*(x.float() for x in tensors))

    @classmethod
    def joined(cls, mixtures: Sequence["Gaussians"]) -> "Gaussians":
        return cls(*(torch.cat(tensors) for tensors in zip(*(vars(x).values() for x in mixtures), strict=True)))

    def __len__(self) -> int:
        return len(self.mean)

    def given(self, amplitudes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From t [n, statistics] and s [n]: ln p(t, j) [j, n]; then r/(Λ + s) and 1/(Λ + s), [j, statistics, n]."""
        r = (self.whitening.flatten(0, 1) @ amplitudes.T).unflatten(0, self.power.shape)
        r = r.sub_(self.centre[..., None]).addcmul_(self.bias[..., None], variance, value=-1)
        precision = (self.power[..., None] + variance).reciprocal_()
        pull = r * precision
        return self.log_weight[:, None] + precision.log().addcmul_(r, pull, value=-1).sum(1) / 2, pull, precision

    def marginals(self, pull: Tensor, precision: Tensor, columns: slice) -> tuple[Tensor, Tensor]:
        """The means and variances [components, some of θ, n]."""
        loadings, prior = self.loadings[:, columns], self.covariance.diagonal(dim1=1, dim2=2)[:, columns, None]
        variance = torch.baddbmm(prior, loadings.square(), precision, alpha=-1).clamp_min_(_LEAST_VARIANCE)
        return torch.baddbmm(self.mean[:, columns, None], loadings, pull), variance

    def joint(self, chosen: Tensor, pull: Tensor, precision: Tensor, columns: slice) -> tuple[Tensor, Tensor]:
        """The mean and Cholesky factor in the components `chosen` [...]; the others are [..., statistics]."""
        loadings = self.loadings[:, columns].double()[chosen]
        covariance = self.covariance[:, columns, columns][chosen] - (loadings * precision[..., None, :]) @ loadings.mT
        root = torch.linalg.cholesky(covariance + _LEAST_VARIANCE * torch.eye(loadings.shape[-2]))
        return (self.mean[:, columns][chosen] + (loadings * pull[..., None, :]).sum(-1)).float(), root.float()
