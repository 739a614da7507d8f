"""Edge-preserving smoothing of the fascicles' log-tensors (Scherrer et al. 2015, eq. 10).

Each voxel's posterior stands in for the likelihood, as a normal in ln cAD, ln cRD and the angle. For cylindrical
tensors ‖L − L′‖² = (a − a′)² + 2(r − r′)² + 2(a − r)(a′ − r′) sin²θ, with a and r the two logarithms. Each pair of
neighbours costs α√(K² + ‖L − L′‖²), which grows only linearly across an edge. The sum is minimised by
iteratively reweighted least squares. That penalty still wears a step down, so the weights also fade beyond `_EDGE`.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from sbi_dmri.fibres.peaks import RAYLEIGH_95

# These are judgement.
_K = 0.05  # the distance ‖L − L′‖ below which the cost is quadratic
_EDGE = 0.4  # the distance at which a weight has faded to half
_ITERATIONS = 60
_WIDEST_MATCH = np.cos(np.radians(30))  # between a fascicle and its partner
_LEAST_RELATIVE_STD = 1e-3  # of a diffusivity
_NARROWEST_CONE = 0.1  # degrees

_EIGENVALUES = np.array([1, 2], np.float32)  # how many of a tensor's are axial, and how many radial


@dataclass(frozen=True)
class Fascicles:
    """[voxels, 3 fascicles, ...]: unit `axes`, zero where absent, and `diffusivities` [..., 2], axial then radial."""

    axes: np.ndarray
    diffusivities: np.ndarray


def regularise(
    fascicles: Fascicles, std: np.ndarray, cones: np.ndarray, mask: np.ndarray, strength: float
) -> Fascicles:
    """The fascicles, each drawn towards its partners in the neighbouring voxels (Scherrer et al. 2015, eq. 10).

    `std` [voxels, 3, 2] is that of the diffusivities, `cones` [voxels, 3] are in degrees, and the voxels are those in
    `mask`, in C order. With x = (a, r) the logarithms and u the axis, each iteration sets

        x ← (p x₀ + n Σ_j w_j x_j) / (p + n Σ_j w_j),    u ∝ κ u₀ + Σ_j 2 w_j (a − r)(a_j − r_j) sign(u·u_j) u_j,

    where w_j = α / (√(K² + d_j²) (1 + d_j² / `_EDGE`²)), d_j = ‖L − L_j‖, α is `strength`, and n = (1, 2) counts the
    eigenvalues. The posterior gives x₀ and u₀, and the precisions p = 1 / ln(1 + (std / mean)²) and
    κ = −2 ln 0.05 / cone², the cone in radians.
    """
    present = np.abs(fascicles.axes).sum(2) > 0
    if not present.any():
        return fascicles
    partners = _partners(fascicles.axes, present, mask)
    mean = fascicles.diffusivities[present]
    own_logs = np.log(mean)
    own_axes = fascicles.axes[present]
    precision = 1 / np.log1p(np.maximum(std[present] / mean, _LEAST_RELATIVE_STD) ** 2)
    concentration = (RAYLEIGH_95 / np.radians(np.maximum(cones[present], _NARROWEST_CONE))) ** 2
    logs, axes = own_logs, own_axes
    for _ in range(_ITERATIONS):
        log_sum = precision * own_logs
        weight_sum = precision.copy()
        axis_sum = concentration[:, None] * own_axes
        anisotropy = logs[:, 0] - logs[:, 1]
        for partner in partners:
            other_logs, other_axes = logs[partner], axes[partner]
            cosine = np.einsum("ij,ij->i", axes, other_axes)
            stiffness = 2 * anisotropy * anisotropy[partner]
            squared_distance = np.square(logs - other_logs) @ _EIGENVALUES + stiffness * (1 - cosine**2).clip(0)
            weight = strength * (partner >= 0) / np.sqrt(_K**2 + squared_distance)
            weight = (weight / (1 + squared_distance / _EDGE**2)).astype(np.float32)
            log_sum += weight[:, None] * _EIGENVALUES * other_logs
            weight_sum += weight[:, None] * _EIGENVALUES
            axis_sum += (weight * stiffness * np.sign(cosine))[:, None] * other_axes
        logs = log_sum / weight_sum
        axes = axis_sum / np.linalg.norm(axis_sum, axis=1, keepdims=True)
    smooth = Fascicles(fascicles.axes.copy(), fascicles.diffusivities.copy())
    smooth.axes[present] = axes
    smooth.diffusivities[present] = np.exp(logs)
    return smooth


def _partners(axes: np.ndarray, present: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """[neighbours, fascicles present]: the one that continues each in each neighbour, or −1 if none runs its way.

    That is the one with the largest |u·u′| among the neighbour's `axes` [voxels, 3, 3], if they are within 30°.
    """
    numbers = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
    rows = np.full(np.add(mask.shape, 2), -1)
    rows[(slice(1, -1),) * mask.ndim][mask] = np.arange(mask.sum())
    partners = []
    extended = [axis for axis, size in enumerate(mask.shape) if size > 1]
    for axis, step in product(extended, (1, -1)):
        neighbour = np.roll(rows, step, axis)[rows >= 0]
        cosines = np.abs(axes @ axes[neighbour].transpose(0, 2, 1)) * (neighbour >= 0)[:, None, None]
        closest = np.take_along_axis(numbers[neighbour], cosines.argmax(2), 1)
        partners.append(np.where(cosines.max(2) > _WIDEST_MATCH, closest, -1)[present])
    return np.array(partners, int).reshape(-1, present.sum())
