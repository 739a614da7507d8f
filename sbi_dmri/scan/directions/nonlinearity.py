"""Gradient non-linearity: from the b-tensors that a voxel really got to those of the table.

A voxel with the deviation L got B′ = M B Mᵀ, where M = I + L. As a function of the table's B, its signal g(B) is still
that of some tissue, and what the table's B would have given is g(M⁻¹ B M⁻ᵀ). So g is estimated by Gaussian-process
regression, with mixtures of tensors as its prior, and the signal gets the difference

    ĝ(M⁻¹ B M⁻ᵀ) − ĝ(B) ≈ Σ_k φ_k(A) T_k S,   A = M⁻¹ − I.

The φ_k are monomials of A, and the matrices T_k are the same for all voxels. Each sample keeps its own noise, and
every model, test and posterior then works on the one table.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.status import Status

LARGEST, LARGE = 0.5, 0.15  # entries of L: beyond any scanner's; beyond those that were tested
_LEAST_VOLUME = 0.15  # det(I + L)
_TENSORS, _FIELDS, _RANK = 3000, 110, 96
_NOISE = 1.5  # times the scan's own; the prior is rougher than tissue is
_OTHER_TIMING = 0.97  # the correlation between signals of two pulse timings
_PAIRS = np.triu_indices(9)


def check_field(values: np.ndarray) -> np.ndarray:
    """Refuse `values` [voxels, 9] that cannot be such a field. Returns which voxels have sound ones."""
    sound = (np.abs(values) < LARGEST).all(1)
    if sound.mean() >= 0.99:
        return sound
    if np.isfinite(values).all(1).mean() < 0.99:
        raise InputError("the gradient deviations are NaN or infinite in the brain. Give a field that covers it.")
    if np.abs(np.nanmedian(values[:, ::4], 0) - 1).max() < LARGEST and np.nanmedian(np.abs(values[:, 1:4])) < 0.2:
        raise InputError(
            "the gradient deviations are near 1 on the diagonal, so they include the identity. Subtract 1 from the "
            "volumes 0, 4 and 8, and check that the order is HCP's."
        )
    raise InputError(
        f"the gradient deviations reach {np.nanmax(np.abs(values)):.3g}, but no scanner's exceed {LARGEST}. If they "
        "are percentages, divide them by 100; otherwise check that this is the right file."
    )


def allow_for_nonlinearity(scan: Scan, settings: Settings) -> Scan:
    if settings.grad_dev is None:
        return scan
    values = _in_mask(settings.grad_dev, scan.mask)
    try:
        sound = np.zeros(len(values), bool)
        sound[scan.usable] = check_field(values[scan.usable])
    except InputError as error:
        raise InputError(f"In grad_dev, {error}") from error
    # A real field is smooth, and a few wild voxels would coarsen the correction for all.
    size = np.where(sound, np.abs(values).max(1), 0)
    if (wild := size > max(LARGE, 2 * np.percentile(size[sound], 99))).any():
        message = f"In {wild.sum()} voxel(s) the gradient deviations are far above all others'. They were left out."
        scan = scan.having(Finding("gradient_deviations_wild", message, {"voxels": int(wild.sum())}))
        sound &= ~wild
    scan = scan.excluding(~sound, Status.NOT_FINITE)
    values[~sound] = 0
    if not values.any():
        return scan.having(note("gradient_deviations", "The gradient deviations are all zero, and change nothing."))
    warps = np.eye(3, dtype=np.float32) + values.reshape(-1, 3, 3).mT
    if (np.cross(warps[:, 0], warps[:, 1]) * warps[:, 2]).sum(1).min() < _LEAST_VOLUME:
        raise InputError("In grad_dev, the deviations nearly cancel a gradient. Check that this is the right file.")
    scales = np.square(warps).sum((1, 2)) / 3
    if scan.protocol.bvecs is None:
        warps = np.sqrt(scales)[:, None, None] * np.eye(3, dtype=np.float32)
    level = _NOISE / min(scan.median_snr() or 30, 100)
    shifts = _inverted(warps).reshape(-1, 9) - np.eye(3, dtype=np.float32).ravel()
    reach = np.abs(shifts[:: len(shifts) // 100_000 + 1]).max(0)
    reach[::4] = max(reach[::4].max(), np.expm1(np.abs(np.log(scales)).max() / 2))
    operators = [_Operator.of(scan.protocol, echo, reach, level, settings.free_water) for echo in scan.protocol.echoes]
    low, high = np.percentile(scales[sound], [1, 99]).tolist()
    message = f"Gradient non-linearity is allowed for: over the mask, b is {low:.2f} to {high:.2f} times the table's."
    findings = [note("gradient_deviations", message, {"lowest": low, "highest": high})]
    if (share := float(np.mean(np.abs(values[sound]).max(1) > LARGE))) > 0.01:
        message = f"In {share:.0%} of the voxels gradients deviate by over {LARGE:.0%}; intervals may be too narrow."
        findings.append(Finding("gradient_deviations_large", message, {"share": share}))
    return scan.having(*findings, signal=scan.signal.corrected(NominalGradients(shifts, operators, np.log(scales) / 2)))


@dataclass(frozen=True, eq=False)
class _Operator:
    """For the `volumes` of one echo time: T_k = `basis` core_k `basis`ᵀ, with `core` [rank, monomials · rank]."""

    volumes: np.ndarray
    basis: np.ndarray
    core: np.ndarray

    @classmethod
    def of(
        cls, protocol: Protocol, volumes: np.ndarray, reach: np.ndarray, level: float, free_water: float | None
    ) -> "_Operator":
        """The T_k are fitted by least squares to the exact operators of random A, whose entries are within `reach`."""
        rng, volumes = np.random.default_rng(0), np.sort(volumes)
        tensors = _dictionary(rng, protocol.bvecs is None) * np.float32((free_water or 3) / 3)
        isotropic = protocol.bvals[:, None, None] * np.eye(3) / 3
        btensors = (isotropic if protocol.bvecs is None else protocol.btensors)[volumes] / 1000

        def signals(shift: np.ndarray) -> np.ndarray:
            warp = np.eye(3) + shift.reshape(3, 3)
            exponents = (warp @ btensors @ warp.T).reshape(-1, 9).astype(np.float32) @ tensors.T
            return np.exp(-exponents.clip(max=30)) / np.float32(np.sqrt(_TENSORS))

        nominal, timings = signals(np.zeros(9)), _timings(protocol, volumes)
        powers, axes = np.linalg.eigh(timings * (nominal @ nominal.T))
        kept = np.flatnonzero(powers > 0.03 * level**2)[::-1][:_RANK]
        basis, weights = axes[:, kept], axes[:, kept] / (powers[kept] + level**2)
        shifts = reach * rng.uniform(-1, 1, (_FIELDS, 9))
        shifts = np.concatenate([shifts[: _FIELDS // 2], -shifts[: _FIELDS // 2]])
        shifts[::3, ::4] = shifts[::3, :1] / max(reach[0], 1e-9) * reach[::4]  # all axes alike, which matters most
        exact = [(basis.T @ (timings * ((signals(x) - nominal) @ nominal.T)) @ weights).T.ravel() for x in shifts]
        terms = _monomials(shifts)
        sizes = np.abs(terms).max(0) + 1e-30
        core = np.linalg.lstsq(terms / sizes, np.array(exact), rcond=1e-4)[0] / sizes[:, None]
        core = core.reshape(-1, len(kept), len(kept)).transpose(1, 0, 2).reshape(len(kept), -1)
        return cls(volumes, basis.astype(np.float32), core.astype(np.float32))


@dataclass(frozen=True, eq=False)
class NominalGradients:
    """The correction. `shifts` is A [voxels, 9], and `log_strengths` is ln of the RMS gradient over the table's."""

    shifts: np.ndarray
    operators: list[_Operator]
    log_strengths: np.ndarray

    @property
    def unevenness(self) -> np.ndarray:
        """The standard deviation of ln strength over directions, √(2/15) |sym A − tr A/3|, [voxels]."""
        a = self.shifts
        off_diagonal = np.square(a[:, [1, 2, 5]] + a[:, [3, 6, 7]]).sum(1) / 2
        return np.sqrt(2 / 15 * (3 * a[:, ::4].var(1) + off_diagonal))

    def uniform(self, log_strength: float, n: int) -> "NominalGradients":
        """For `n` voxels in which all axes deviate alike."""
        shift = np.expm1(-log_strength) * np.eye(3).ravel()
        return NominalGradients(np.tile(shift.astype(np.float32), (n, 1)), self.operators, np.full(n, log_strength))

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        for start in range(0, len(rows), 256):  # so that the products stay in the processor's cache
            part, terms = block[start : start + 256], _monomials(self.shifts[rows[start : start + 256]])[:, None]
            for operator in self.operators:
                volumes = slice(None) if len(operator.volumes) == block.shape[1] else operator.volumes
                with np.errstate(invalid="ignore", over="ignore"):
                    each = (part[:, volumes] @ operator.basis @ operator.core).reshape(len(part), terms.shape[2], -1)
                    part[:, volumes] += (terms @ each)[:, 0] @ operator.basis.T


def _monomials(shifts: np.ndarray) -> np.ndarray:
    """Of the first and second degree; and of the third in the trace, which scales b."""
    trace = shifts[:, ::4].sum(1, keepdims=True)
    return np.concatenate([shifts, shifts[:, _PAIRS[0]] * shifts[:, _PAIRS[1]], shifts * trace**2], 1)


def _dictionary(rng: np.random.Generator, isotropic: bool) -> np.ndarray:
    """Diffusion tensors [tensors, 9] in µm²/ms: sticks, zeppelins and balls, some of them slow, and free water."""
    axial, ratio, kind = rng.random((3, _TENSORS)) * np.array([[3.3], [1], [1]])
    axial = np.where(kind < 0.05, 3, np.where(kind < 0.1, 0.1 * axial, axial))
    radial = axial * (1 if isotropic else np.where(kind < 0.3, 1, np.where(kind < 0.6, 0, 0.7 * ratio)))
    axes = rng.normal(size=(_TENSORS, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    tensors = radial[:, None, None] * np.eye(3) + (axial - radial)[:, None, None] * axes[:, :, None] * axes[:, None]
    return tensors.reshape(-1, 9).astype(np.float32)


def _timings(protocol: Protocol, volumes: np.ndarray) -> np.ndarray:
    """The correlation [volumes, volumes] that their pulse timings leave."""
    if not protocol.has_timing:
        return np.ones((len(volumes),) * 2)
    times = np.where(protocol.is_b0, np.nan, np.log(protocol.diffusion_time))[volumes]
    apart = np.abs(times[:, None] - times) > 0.02
    is_weighted = np.isfinite(times) & apart.any()
    shared = np.where(is_weighted, np.sqrt(_OTHER_TIMING), 1)
    return np.outer(shared, shared) + (1 - _OTHER_TIMING) * (~apart & np.outer(is_weighted, is_weighted))


def _inverted(warps: np.ndarray) -> np.ndarray:
    """By cross products, which is several times faster than LAPACK for a brain of 3 × 3 matrices."""
    cofactors = np.cross(warps[:, [1, 2, 0]], warps[:, [2, 0, 1]])
    return cofactors.mT / (cofactors[:, 0] * warps[:, 0]).sum(1)[:, None, None]


def _in_mask(field: ArrayLike, mask: np.ndarray) -> np.ndarray:
    values = np.asarray(field)
    shape = tuple(size for size in mask.shape if size > 1)
    if (
        values.dtype.kind not in "iuf"
        or values.shape[-1:] != (9,)
        or tuple(x for x in values.shape[:-1] if x > 1) != shape
    ):
        raise InputError(
            f"grad_dev has shape {values.shape} and type {values.dtype}. Give nine numbers for each voxel, as "
            f"{(*mask.shape, 9)}."
        )
    return values.reshape(*mask.shape, 9)[mask].astype(np.float32)
