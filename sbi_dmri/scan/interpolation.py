"""What the other volumes say that a sample should have been, whatever the tissue.

This is leave-one-out Gaussian-process regression (`acquisition.gaussian_process`). With the precision
P = (I + K/σ²)⁻¹, what the others leave unexplained of sample i is (PS)_i / P_ii, which has the variance σ²/P_ii.
"""

import math
from dataclasses import dataclass

import numpy as np

from sbi_dmri.acquisition.gaussian_process import residual_operator, signal_covariance, zeppelin_moments
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.acquisition.shells import Shell

# The prior. All of it is judgement, and generous, so that sharp tissue is no outlier.
_AXIAL = (0.3, 0.8, 1.5, 2.2, 3)  # µm²/ms; the bank has each of these with each ratio
_RADIAL_RATIOS = (0, 0.1, 0.3, 0.6, 1)
_ORDER = 20
_ODF_POWER = 0.3 * 0.6 ** np.arange(-1, _ORDER // 2)  # ⟨p_l²⟩ of each even degree
_NOISE = 0.03  # of S₀
_SHELL_SLACK = 0.1  # of S₀; how far a shell's mean may stray from the bank's decay
_FREE_MEAN = 100  # of S₀; a slack so wide that a shell's mean is known from that shell alone
_SHELLS_FOR_A_DECAY = 6  # among fewer, each has a free mean

# The groups. All judgement.
_SMALLEST_GROUP = 12  # volumes; a smaller shell is predicted together with others
_LARGEST_GROUP = 600  # volumes; more are dealt into several groups, since the cost grows with their square
_FEWEST_DOF = 3  # tr P of a group in which outliers are sought

# The outliers. All judgement; `Group` says what leeway is.
_LEAST_PRECISION = 0.02  # P_ii; below it, the others say too little of a sample to call it wrong
_REFERENCE_LEEWAY = 1.7  # flowing fluid is bright in references
_LEEWAY_PER_ANISOTROPY = 15  # for each ms/µm² of a weighted reference, which is darker along fibres
_SMALL_SHELL_LEEWAY = 3.0  # a small shell is predicted only roughly
_BRIGHT_DISCOUNT = 0.8  # on the score of a sample that is too bright: signal is lost more often than gained


@dataclass(frozen=True, eq=False)
class Group:
    """Volumes that are predicted from each other.

    Attributes:
        precision: P [volumes, volumes].
        leeway: how many times as far as usual each volume must stray to be an outlier.
    """

    volumes: np.ndarray
    precision: np.ndarray
    leeway: np.ndarray
    is_reference: bool = False

    @property
    def dof(self) -> float:
        """tr P, the residual's degrees of freedom: how many variances of the noise SᵀPS holds."""
        return float(np.trace(self.precision))

    @property
    def most_lost(self) -> int:
        """With more outliers than this, the rest cannot be told from them."""
        return len(self.volumes) // (2 if self.is_reference else 3)

    def filled(self, values: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """`values` [rows, volumes] with the `missing` ones predicted from the rest: S_m = −P_mm⁻¹ P_mo S_o."""
        values = np.where(missing, 0, values)
        counts = missing.sum(1)
        # Rows that miss equally many samples are solved together.
        for count in np.unique(counts[(counts > 0) & (counts < len(self.volumes))]):
            rows = np.flatnonzero(counts == count)
            columns = np.nonzero(missing[rows])[1].reshape(len(rows), count)
            from_observed = np.take_along_axis(values[rows] @ self.precision, columns, 1)
            among_missing = self.precision[columns[:, :, None], columns[:, None]]
            values[rows[:, None], columns] = -np.linalg.solve(among_missing, from_observed[..., None])[..., 0]
        return values

    def variance(self, values: np.ndarray) -> np.ndarray:
        """SᵀPS / tr P of each row: that of its noise, and of any detail that the volumes do not resolve."""
        return np.maximum(np.einsum("ij,ij->i", values @ self.precision, values), 0) / self.dof

    def peel(self, values: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Backward elimination: each row loses its worst sample, `depth` times over, so that outliers cannot mask
        each other.

        Without sample i, the precision is P − ccᵀ for c = P_i/√P_ii, and SᵀPS falls by r² for the standardised
        residual r = (PS)_i/√P_ii. Returns, as [rows, depth], each i, its r, and the `variance` of the rest.
        """
        rows = np.arange(len(values))
        unexplained = values @ self.precision
        sum_of_squares = np.einsum("ij,ij->i", unexplained, values)
        diagonal = np.tile(np.diag(self.precision), (len(rows), 1))
        downdates = np.zeros((len(rows), depth, len(self.volumes)))  # each step's c
        taken = np.zeros((len(rows), depth), int)
        residuals, variances = np.zeros((2, len(rows), depth))
        for step in range(depth):
            scales = np.sqrt(np.maximum(diagonal, 1e-9))
            is_predictable = diagonal > _LEAST_PRECISION * self.leeway**2
            scores = np.where(is_predictable, unexplained / scales, 0)
            worst = np.maximum(_BRIGHT_DISCOUNT * scores, -scores).argmax(1)
            residual = scores[rows, worst]

            earlier = (downdates[rows, :step, worst][:, None] @ downdates[:, :step])[:, 0]
            downdate = (self.precision[worst] - earlier) / scales[rows, worst, None]
            unexplained -= downdate * residual[:, None]
            diagonal -= downdate**2
            sum_of_squares = sum_of_squares - residual**2

            downdates[:, step] = downdate
            taken[:, step] = worst
            residuals[:, step] = residual
            variances[:, step] = np.maximum(sum_of_squares, 0) / np.maximum(diagonal.sum(1), 1e-3)
        return taken, residuals, variances


def groups(protocol: Protocol) -> list[Group]:
    """Of each echo time: its references, each large shell, and the small shells together."""
    result = []
    for echo, references in enumerate(protocol.echo_references):
        if len(references) > 1:
            result.append(_reference_group(protocol, references))
        result += _weighted_groups(protocol, [shell for shell in protocol.shells if protocol.echo_of(shell) == echo])
    return result


def testable_groups(protocol: Protocol) -> list[Group]:
    """Those with enough redundancy to show an outlier. Direction averages have none."""
    if protocol.bvecs is None:
        return []
    return [group for group in groups(protocol) if group.is_reference or group.dof >= _FEWEST_DOF]


def filled(block: np.ndarray, missing: np.ndarray, parts: list[Group]) -> np.ndarray:
    """A copy of `block` [rows, all volumes], with the `missing` samples predicted."""
    block = block.copy()
    for group in parts:
        if len(rows := np.flatnonzero(missing[:, group.volumes].any(1))):
            place = np.ix_(rows, group.volumes)
            block[place] = group.filled(block[place].astype(float), missing[place])
    return block


def stand_in_weights(protocol: Protocol) -> np.ndarray:
    """1/P_ii of each volume: the variance of its error when it is predicted, in units of the noise's."""
    weights = np.ones(len(protocol))
    for group in groups(protocol):
        weights[group.volumes] = 1 / np.diag(group.precision).clip(_LEAST_PRECISION)
    return weights


def _reference_group(protocol: Protocol, references: np.ndarray) -> Group:
    """Each is predicted by the mean of the others."""
    count = len(references)
    leeway = _REFERENCE_LEEWAY + _LEEWAY_PER_ANISOTROPY * protocol.reference_anisotropy(references[:1])
    return Group(references, np.eye(count) - 1 / count, np.full(count, leeway), is_reference=True)


def _weighted_groups(protocol: Protocol, shells: list[Shell]) -> list[Group]:
    """Where even the small shells together are too few for a group, they join the large one that is nearest in b."""
    parts = [shell.volumes for shell in sorted(shells, key=lambda shell: shell.b) if len(shell) >= _SMALLEST_GROUP]
    small = np.array([volume for shell in shells if len(shell) < _SMALLEST_GROUP for volume in shell.volumes], int)
    if parts and 0 < len(small) < _SMALLEST_GROUP:
        nearest = np.argmin([abs(protocol.b[part].mean() - protocol.b[small].mean()) for part in parts])
        parts[nearest] = np.concatenate([parts[nearest], small])
    else:
        parts.append(small)

    result = []
    for part in parts:
        n_groups = math.ceil(len(part) / _LARGEST_GROUP)
        for first in range(n_groups):
            volumes = part[first::n_groups]
            leeway = np.where(np.isin(volumes, small), _SMALL_SHELL_LEEWAY, 1)
            result.append(Group(volumes, _precision(protocol, volumes), leeway))
    return result


def _precision(protocol: Protocol, volumes: np.ndarray) -> np.ndarray:
    """K is the bank's, plus an offset of about S₀ that all volumes share, plus one for each shell."""
    axial, ratio = (grid.ravel() for grid in np.meshgrid(_AXIAL, _RADIAL_RATIOS))
    moments = zeppelin_moments(protocol.b[volumes], protocol.bshape[volumes], axial, axial * ratio, _ORDER)
    if protocol.bvecs is None:
        of_bank = signal_covariance(moments, None, [1])
    else:
        of_bank = signal_covariance(moments, protocol.bvecs[volumes], _ODF_POWER)
    shell_of = np.argmax([np.isin(volumes, shell.volumes) for shell in protocol.shells], 0)
    slack = _SHELL_SLACK if len(set(shell_of)) >= _SHELLS_FOR_A_DECAY else _FREE_MEAN
    return residual_operator(of_bank + 1 + slack**2 * (shell_of[:, None] == shell_of), _NOISE)
