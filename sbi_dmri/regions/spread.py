"""How the voxels of a region differ from each other. The signal is not linear in the tissue, so its mean depends on it.

The differences have two parts. One is seen in the voxels' own estimates, once their noise is taken out, and keeps
their skew, such as that of partial volume at an edge. The other lies along the ridges of the voxels' posteriors,
where no scan shows it, and its size is left open.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_dmri.regions.forward import Forward

UNSEEN = (0.03, 0.6)  # the range of the second part's size, as a share of a voxel's posterior width
_SHARE_ERROR, _CHOICES = 0.25, 12  # the first is relative, of a share of noise
_COHERENCE_SPREAD = 0.3  # in z, for a p₂ or p₄ that is not estimated


@dataclass(frozen=True)
class Spread:
    """All in the coordinates z of `Forward`.

    Attributes:
        centre: the mean of the voxels' estimates, [coordinates].
        scores: each estimate's difference from it, along directions in which noise is independent, [voxels, estimated].
        noise_shares: the share e of their variance that is noise. The tissue differs by √(1 − e) of a score.
        colour: turns scores into z.
        ridges: differences between draws of one voxel's posterior, [voxels, estimated].
        fluid: which voxels are mostly that. Nothing ties their little tissue to that of the others.
        logarithmic: the coordinates on a log scale. Their mean grows with their spread, which is left more open.
    """

    centre: Tensor
    scores: Tensor
    noise_shares: Tensor
    colour: Tensor
    ridges: Tensor
    fluid: Tensor
    logarithmic: Tensor

    @classmethod
    def of(cls, estimates: Tensor, errors: Tensor, ridges: Tensor, fluid: Tensor, forward: Forward) -> "Spread":
        """`errors` are examples of what noise does to `estimates`."""
        size = forward.size - forward.model.has_any_odf
        estimates, errors, ridges = estimates[:, :size], errors[:, :size], ridges[:, :size]
        centre = estimates.mean(0)
        centred = estimates - centre
        variances, axes = torch.linalg.eigh(centred.T @ centred / max(len(centred) - 1, 1))
        deviations = variances.clamp_min(1e-6).sqrt()
        scores, errors = centred @ axes / deviations, errors @ axes / deviations
        shares, directions = torch.linalg.eigh(errors.T @ errors / len(errors))
        centre = torch.cat([centre, torch.zeros(forward.size - len(centre))])
        scales = [p.scale for p in forward.model.prior.coordinates] + [""] * 2
        logarithmic = torch.tensor([scale == "log" for scale in scales[: forward.size]])
        return cls(
            centre, scores @ directions, shares, directions.T @ (axes * deviations).T, ridges, fluid, logarithmic
        )

    def offsets(self, sets: int, points: int, rng: torch.Generator) -> Tensor:
        """[sets, points, coordinates], each with the mean 0.

        A set is some of the voxels: of many random choices, one whose covariance is near that of them all.
        """
        chosen = torch.randint(len(self.scores), (_CHOICES * sets, points), generator=rng)
        cube = torch.special.ndtr(self._seen(self.scores, self.noise_shares) + self.centre[: len(self.colour)])
        whole, parts = (x - x.mean(-2, keepdim=True) for x in (cube, cube[chosen]))
        mismatch = (parts.mT @ parts / points - whole.T @ whole / len(whole)).square().sum((1, 2))
        return self.of_voxels(chosen[mismatch.argsort()[:sets]], rng)

    def of_voxels(self, chosen: Tensor, rng: torch.Generator) -> Tensor:
        """The offsets of some sets of voxels, [sets, points]. Each set has its own sizes of the two parts."""
        errors = _SHARE_ERROR * torch.randn(len(chosen), 1, len(self.colour), generator=rng)
        sizes = UNSEEN[0] + (UNSEEN[1] - UNSEEN[0]) * torch.rand(len(chosen), 1, 1, generator=rng) ** 1.5
        seen = self._seen(self.scores[chosen], self.noise_shares * errors.exp())
        if self.fluid.any():
            theirs = self.ridges[self.fluid]
            seen = seen + self.fluid[chosen, None] * theirs[torch.randint(len(theirs), (len(chosen), 1), generator=rng)]
        offsets = self._completed(seen + sizes * self._along(len(chosen), chosen.shape[1], rng), rng)
        offsets = offsets * (1 + self.logarithmic * (1.2 * torch.rand(len(chosen), 1, 1, generator=rng) - 0.9))
        return offsets - offsets.mean(1, keepdim=True)

    def starts(self, n: int, rng: torch.Generator) -> Tensor:
        """[n, coordinates], all along the ridge."""
        return self.centre + self._completed(self._along(n, 1, rng), rng)[:, 0]

    def _seen(self, scores: Tensor, noise_shares: Tensor) -> Tensor:
        return scores * (1 - noise_shares).clamp(0, 1).sqrt() @ self.colour

    def _along(self, sets: int, points: int, rng: torch.Generator) -> Tensor:
        return self.ridges[torch.randint(len(self.ridges), (sets, points), generator=rng)]

    def _completed(self, offsets: Tensor, rng: torch.Generator) -> Tensor:
        """With p₄, which follows p₂ loosely, and with p₂ if that is not estimated either."""
        while (missing := len(self.centre) - offsets.shape[-1]) > 0:
            random = _COHERENCE_SPREAD * torch.randn(*offsets.shape[:2], 1, generator=rng)
            offsets = torch.cat([offsets, random + offsets[..., -1:] * (missing == 1)], -1)
        return offsets
