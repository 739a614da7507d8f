"""A statistic that tells tissue from air, whatever the kind and the level of the noise.

In air all volumes are alike, while in tissue the same ones are bright in every voxel. A voxel's *contrast* is by how
many of its standard deviations those volumes exceed its mean: w·S / sd(S), for weights w that sum to zero. Under the
null hypothesis of air the volumes are exchangeable, so the contrast has mean 0 and a standard deviation of about |w|.
"""

from dataclasses import dataclass

import numpy as np

# All are judgement.
_LONE_EXCESS = 1.5  # standard deviations, by which one volume of real air may be brighter than the rest
_SHELLS_TELL = 0.3  # of the profile's power, which must be left without its brightest volume
_STEADIEST = 15  # the level over the standard deviation that noise can have; the floor of 32 coils has 11


@dataclass(frozen=True)
class Contrast:
    """max_k (w_k·S / sd(S) − a_k), for one or two `weights` w [k, volumes] and their `allowances` a [k]."""

    weights: np.ndarray
    allowances: np.ndarray

    @classmethod
    def matching(cls, profile: np.ndarray) -> "Contrast":
        """The matched filter for the centred `profile` p [volumes] of tissue: w = p max(p) / p·p.

        In real air a lone b = 0 can be twice as bright as the rest. Where the shells tell enough by themselves, that
        filter therefore gets an allowance, and a second one is matched to the profile without its peak. The first is
        still needed for fluid, which shows at b = 0 only.
        """
        weights = profile * profile.max() / (profile @ profile)
        capped = np.minimum(profile, np.sort(profile)[-2])
        capped -= capped.mean()
        power_left = capped @ capped / (profile @ profile)
        if power_left <= _SHELLS_TELL:
            return cls(weights[None], np.zeros(1))
        shell_weights = capped * profile.max() / (capped @ profile)
        return cls(np.stack([weights, shell_weights]), np.array([_LONE_EXCESS * weights.max(), 0]))

    @property
    def null_sd(self) -> float:
        """The standard deviation of one voxel's contrast in air."""
        return float(np.linalg.norm(self.weights, axis=1).max())

    def measure(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level √⟨S²⟩ and the contrast of each voxel of `signal` [voxels, volumes].

        The contrast is infinite where the signal is too steady to be noise.
        """
        count = signal.shape[1]
        filters = np.vstack([np.full(count, 1 / count), self.weights]).astype(signal.dtype)
        with np.errstate(all="ignore"):
            power = np.einsum("vj,vj->v", signal, signal) / count
            responses = filters @ signal.T  # the mean, and then each w·S
            level = np.sqrt(power)
            sd = np.sqrt(power - responses[0] ** 2)
            contrast = (responses[1:] / sd - self.allowances[:, None]).max(0)
            contrast = np.where(level > 0, contrast, 0)
            return level, np.where(level <= _STEADIEST * sd, contrast, np.inf)
