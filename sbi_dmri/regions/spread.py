"""How the voxels of a region differ from each other. The signal is not linear in the tissue, so its mean depends on it.

The differences have two parts. One is seen in the voxels' own estimates, once their noise is taken out, and keeps
their skew, such as that of partial volume at an edge. The other lies along the ridges of the voxels' posteriors,
where no scan shows it, and its size is left open.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_dmri.regions.forward import Forward

# All are judgement. Each set of offsets draws its own sizes.
_LEAST_UNSEEN = 0.03  # the second part's size, as a share of a voxel's posterior width
_MOST_UNSEEN = 0.6
_UNSEEN_POWER = 1.5  # of the uniform number that chooses between those; it favours the small ones
_NOISE_SHARE_ERROR = 0.25  # the deviation of the logarithm of a share of noise
_LOG_SCALE_CUT = 0.9  # the spread of a coordinate on a log scale is multiplied by 1 less this,
_LOG_SCALE_RANGE = 1.2  # plus up to this
_COHERENCE_SPREAD = 0.3  # in z, for a p₂ or p₄ that is not estimated
_CANDIDATES_PER_SET = 12


@dataclass(frozen=True)
class Spread:
    """All in the coordinates z of `Forward`.

    Attributes:
        centre: the mean of the voxels' estimates, [coordinates].
        scores: each estimate's difference from it, along directions in which noise is independent, [voxels, estimated].
        noise_shares: the share e of their variance that is noise. The tissue differs by √(1 − e) of a score.
        to_z: turns scores into z, [estimated, estimated].
        ridges: differences between draws of one voxel's posterior, [voxels, estimated].
        fluid: which voxels are mostly that. Nothing ties their little tissue to that of the others.
        logarithmic: the coordinates on a log scale. Their mean grows with their spread, which is left more open.
    """

    centre: Tensor
    scores: Tensor
    noise_shares: Tensor
    to_z: Tensor
    ridges: Tensor
    fluid: Tensor
    logarithmic: Tensor

    @classmethod
    def of(cls, estimates: Tensor, errors: Tensor, ridges: Tensor, fluid: Tensor, forward: Forward) -> "Spread":
        """`errors` are examples of what noise does to `estimates`.

        The scores are by simultaneous diagonalisation: the estimates are whitened, and then turned to the principal
        axes of the errors.
        """
        estimated = forward.size - forward.model.has_any_odf  # all but p₄
        estimates, errors, ridges = estimates[:, :estimated], errors[:, :estimated], ridges[:, :estimated]
        centre = estimates.mean(0)
        centred = estimates - centre
        variances, axes = torch.linalg.eigh(centred.T @ centred / max(len(centred) - 1, 1))
        deviations = variances.clamp_min(1e-6).sqrt()
        white_errors = errors @ axes / deviations
        noise_shares, noise_axes = torch.linalg.eigh(white_errors.T @ white_errors / len(errors))
        is_logarithmic = [p.scale == "log" for p in forward.model.prior.coordinates]
        return cls(
            centre=torch.cat([centre, torch.zeros(forward.size - len(centre))]),
            scores=centred @ axes / deviations @ noise_axes,
            noise_shares=noise_shares,
            to_z=noise_axes.T @ (axes * deviations).T,
            ridges=ridges,
            fluid=fluid,
            logarithmic=torch.tensor(is_logarithmic + [False] * (forward.size - len(is_logarithmic))),
        )

    @property
    def estimated(self) -> int:
        """How many of the coordinates the voxels have estimates of. They come first."""
        return len(self.to_z)

    def offsets(self, sets: int, points: int, rng: torch.Generator) -> Tensor:
        """[sets, points, coordinates], each with the mean 0.

        A set is some of the voxels: of many random choices, one whose covariance is near that of them all.
        """
        candidates = torch.randint(len(self.scores), (_CANDIDATES_PER_SET * sets, points), generator=rng)
        cube = torch.special.ndtr(self._seen(self.scores, self.noise_shares) + self.centre[: self.estimated])
        mismatch = (_covariance(cube[candidates]) - _covariance(cube)).square().sum((1, 2))
        return self.of_voxels(candidates[mismatch.argsort()[:sets]], rng)

    def of_voxels(self, chosen: Tensor, rng: torch.Generator) -> Tensor:
        """The offsets [sets, points, coordinates] of the `chosen` voxels [sets, points]."""
        sets, points = chosen.shape
        share_errors = _NOISE_SHARE_ERROR * torch.randn(sets, 1, self.estimated, generator=rng)
        unseen_range = _MOST_UNSEEN - _LEAST_UNSEEN
        unseen_sizes = _LEAST_UNSEEN + unseen_range * torch.rand(sets, 1, 1, generator=rng) ** _UNSEEN_POWER
        seen = self._seen(self.scores[chosen], self.noise_shares * share_errors.exp())
        if self.fluid.any():
            fluid_ridges = self.ridges[self.fluid]
            fluid_shift = fluid_ridges[torch.randint(len(fluid_ridges), (sets, 1), generator=rng)]
            seen = seen + self.fluid[chosen, None] * fluid_shift
        offsets = self._completed(seen + unseen_sizes * self._along_ridges(sets, points, rng), rng)
        stretch = _LOG_SCALE_RANGE * torch.rand(sets, 1, 1, generator=rng) - _LOG_SCALE_CUT
        offsets = offsets * (1 + self.logarithmic * stretch)
        return offsets - offsets.mean(1, keepdim=True)

    def starts(self, n: int, rng: torch.Generator) -> Tensor:
        """[n, coordinates], all along the ridge."""
        return self.centre + self._completed(self._along_ridges(n, 1, rng), rng)[:, 0]

    def _seen(self, scores: Tensor, noise_shares: Tensor) -> Tensor:
        return scores * (1 - noise_shares).clamp(0, 1).sqrt() @ self.to_z

    def _along_ridges(self, sets: int, points: int, rng: torch.Generator) -> Tensor:
        return self.ridges[torch.randint(len(self.ridges), (sets, points), generator=rng)]

    def _completed(self, offsets: Tensor, rng: torch.Generator) -> Tensor:
        """With p₄, which follows p₂ loosely, and with p₂ if that is not estimated either."""
        for missing in range(len(self.centre) - self.estimated, 0, -1):
            column = _COHERENCE_SPREAD * torch.randn(*offsets.shape[:2], 1, generator=rng)
            if missing == 1:
                column += offsets[..., -1:]
            offsets = torch.cat([offsets, column], -1)
        return offsets


def _covariance(points: Tensor) -> Tensor:
    """Of [..., points, coordinates], with the divisor n."""
    centred = points - points.mean(-2, keepdim=True)
    return centred.mT @ centred / points.shape[-2]
