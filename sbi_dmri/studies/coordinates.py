"""The coordinates in which the effect on a region is expressed.

A region's file has derivatives by its sampler's z, which is standard normal under the prior. But an explanation names a
parameter, and one of those may depend on several z. So the *visible* coordinates are the independent parameters
themselves, each in units of its prior's deviation. The *hidden* ones follow. They are the last of z, which change
the signal and no reported parameter, such as the ODF's p₄.
"""

from itertools import combinations

import numpy as np
from scipy import linalg

BETWEEN_SUBJECTS = 0.12  # how much a parameter usually varies, in deviations of its prior; judgement
# All are judgement.
_LEAST_SINGULAR_VALUE = 0.1  # of unit gradients that count as independent
_SUM_TOLERANCE = 1e-3  # of fractions that sum to 1
_GRADIENT_TOLERANCE = 0.1  # of the sum of those fractions' gradients, as a share of their largest entry
_FRACTIONS_RCOND = 0.05  # drops the third singular value of those gradients, which would be 0 if they were exact


class Coordinates:
    """From the `gradients` by z [parameters, z] and the `values` [parameters] that are typical of a region.

    `deviations` are those of the parameters' priors. Where one is NaN, the gradient's length stands in for it.

    Attributes:
        independent: the indices of the reported parameters that are coordinates.
        scales: their units.
        visible, size: how many coordinates those are, and how many there are with the hidden ones.
        gradients: the reported parameters' change for each coordinate, [parameters, coordinates].
        directions: the change of the coordinates in which each parameter changes alone, laid out likewise.
    """

    def __init__(self, gradients: np.ndarray, values: np.ndarray, deviations: np.ndarray | float = np.nan) -> None:
        self.independent = _independent_rows(gradients)
        self.scales = np.where(np.isnan(deviations), np.linalg.norm(gradients, axis=1), deviations)[self.independent]
        self.visible = len(self.independent)
        self.size = gradients.shape[1]
        self.gradients = gradients @ np.linalg.inv(self.jacobian(gradients))
        self.directions = _directions(self.gradients, values)

    def jacobian(self, gradients: np.ndarray) -> np.ndarray:
        """Of the coordinates by z, [..., coordinates, z], from the parameters' `gradients` [..., parameters, z]."""
        jacobian = np.tile(np.eye(self.size), (*gradients.shape[:-2], 1, 1))
        jacobian[..., : self.visible, :] = gradients[..., self.independent, :] / self.scales[:, None]
        return jacobian


def _independent_rows(gradients: np.ndarray) -> list[int]:
    """The first reported parameters of which none follows from the others."""
    unit_gradients = gradients / np.linalg.norm(gradients, axis=1, keepdims=True).clip(1e-30)
    most = np.count_nonzero(np.abs(gradients).max(0))
    rows: list[int] = []
    for row in range(len(gradients)):
        if len(rows) < most and linalg.svdvals(unit_gradients[[*rows, row]])[-1] > _LEAST_SINGULAR_VALUE:
            rows.append(row)
    return rows


def _directions(gradients: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each parameter's gradient; but one of three fractions that sum to 1 takes from the others in proportion."""
    directions = gradients.copy()
    for three in map(list, combinations(range(len(values)), 3)):
        sum_is_one = abs(values[three].sum() - 1) < _SUM_TOLERANCE
        sum_is_fixed = np.abs(gradients[three].sum(0)).max() < _GRADIENT_TOLERANCE * np.abs(gradients[three]).max()
        if sum_is_one and sum_is_fixed:
            changes = np.eye(3) - values[three]  # each row leads towards tissue of one compartment only
            directions[three] = np.linalg.lstsq(gradients[three], changes.T, rcond=_FRACTIONS_RCOND)[0].T
    return directions
