"""Gradient non-linearity: from the b-tensors that a voxel really got to those of the table.

A voxel with the deviation L got B′ = M B Mᵀ, where M = I + L. As a function of the table's B, its signal g(B) is still
that of some tissue, and what the table's B would have given is g(M⁻¹ B M⁻ᵀ). So g is estimated by Gaussian-process
regression, and the signal gets the difference

    ĝ(M⁻¹ B M⁻ᵀ) − ĝ(B) ≈ Σ_k φ_k(A) T_k S,   A = M⁻¹ − I.

The φ_k are monomials of A, and the matrices T_k are the same for all voxels. Each sample keeps its own noise, and
every model, test and posterior then works on the one table.

A warped b-tensor is not axially symmetric, so the covariance is a mean over tensors that point every way, in place of
the series in `acquisition.gaussian_process`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.gaussian_process import principal_modes
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, note
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.status import Status

# The field. All judgement; sizes are those of L's entries.
_IMPOSSIBLE = 0.5  # beyond any scanner's
_UNTESTED = 0.15  # beyond the benchmark's 0.1
_STRAY_SHARE = 0.01  # of the voxels, which may be beyond either without counting against the field
_WILD = 2  # times the size that all but the strays keep within
_LEAST_DETERMINANT = 0.15  # of I + L

# The regression. All judgement.
_BANK_SIZE = 3000  # tensors
_NOISE_FACTOR = 1.5  # on the scan's own noise; the prior is rougher than tissue is
_USUAL_SNR = 30  # where the scan's is unknown
_HIGHEST_SNR = 100
_MOST_MODES = 96
_WEAKEST_MODE = 0.03  # of the noise's variance
_TIMING_CORRELATION = 0.97  # between the signals of two diffusion times
_SAME_TIME = 0.02  # in ln diffusion time
_TRIAL_PAIRS = 55  # of opposite A, to which the T_k are fitted; there are 63 monomials

_REACH_SAMPLE = 100_000  # voxels, from which the range of A is read
_ROWS_AT_ONCE = 256  # so that the products stay in the processor's cache
_DIAGONAL = slice(None, None, 4)  # of a flattened 3 × 3 matrix
_PAIRS = np.triu_indices(9)


def check_field(values: np.ndarray) -> np.ndarray:
    """Refuse `values` [voxels, 9] that cannot be such a field. Returns which voxels have sound ones."""
    sound = (np.abs(values) < _IMPOSSIBLE).all(1)
    if sound.mean() >= 1 - _STRAY_SHARE:
        return sound
    if np.isfinite(values).all(1).mean() < 1 - _STRAY_SHARE:
        raise InputError("the gradient deviations are NaN or infinite in the brain. Give a field that covers it.")
    has_unit_diagonal = np.abs(np.nanmedian(values[:, _DIAGONAL], 0) - 1).max() < _IMPOSSIBLE
    if has_unit_diagonal and np.nanmedian(np.abs(values[:, 1:4])) < 0.2:
        raise InputError(
            "the gradient deviations are near 1 on the diagonal, so they include the identity. Subtract 1 from the "
            "volumes 0, 4 and 8, and check that the order is HCP's."
        )
    raise InputError(
        f"the gradient deviations reach {np.nanmax(np.abs(values)):.3g}, but no scanner's exceed {_IMPOSSIBLE}. If "
        "they are percentages, divide them by 100; otherwise check that this is the right file."
    )


def allow_for_nonlinearity(scan: Scan, settings: Settings) -> Scan:
    if settings.grad_dev is None:
        return scan
    values = _in_mask(settings.grad_dev, scan.mask)
    scan, sound = _without_unsound_voxels(scan, values)
    values[~sound] = 0
    if not values.any():
        return scan.having(note("gradient_deviations", "The gradient deviations are all zero, and change nothing."))

    identity = np.eye(3, dtype=np.float32)
    warps = identity + values.reshape(-1, 3, 3).mT
    if (np.cross(warps[:, 0], warps[:, 1]) * warps[:, 2]).sum(1).min() < _LEAST_DETERMINANT:
        raise InputError("In grad_dev, the deviations nearly cancel a gradient. Check that this is the right file.")
    b_scales = np.square(warps).sum((1, 2)) / 3
    log_strengths = np.log(b_scales) / 2
    if scan.protocol.bvecs is None:
        warps = np.sqrt(b_scales)[:, None, None] * identity
    shifts = (_inverted(warps) - identity).reshape(-1, 9)

    reach = np.abs(shifts[:: len(shifts) // _REACH_SAMPLE + 1]).max(0)
    # The diagonal must also span what `NominalGradients.uniform` is asked for.
    reach[_DIAGONAL] = max(reach[_DIAGONAL].max(), np.expm1(np.abs(log_strengths).max()))
    noise = _NOISE_FACTOR / min(scan.median_snr() or _USUAL_SNR, _HIGHEST_SNR)
    operators = [_Operator.of(scan.protocol, echo, reach, noise, settings.free_water) for echo in scan.protocol.echoes]
    corrected = scan.signal.corrected(NominalGradients(shifts, operators, log_strengths))
    return scan.having(*_findings(values[sound], b_scales[sound]), signal=corrected)


def _without_unsound_voxels(scan: Scan, values: np.ndarray) -> tuple[Scan, np.ndarray]:
    """The scan without the voxels whose deviations cannot be trusted, and which voxels are left."""
    sound = np.zeros(len(values), bool)
    try:
        sound[scan.usable] = check_field(values[scan.usable])
    except InputError as error:
        raise InputError(f"In grad_dev, {error}") from error
    # A real field is smooth, and a few wild voxels would coarsen the correction for all.
    size = np.where(sound, np.abs(values).max(1), 0)
    wild = size > max(_UNTESTED, _WILD * np.quantile(size[sound], 1 - _STRAY_SHARE))
    if wild.any():
        message = f"In {wild.sum()} voxel(s) the gradient deviations are far above all others'. They were left out."
        scan = scan.having(Finding("gradient_deviations_wild", message, {"voxels": int(wild.sum())}))
    sound &= ~wild
    return scan.excluding(~sound, Status.NOT_FINITE), sound


def _findings(values: np.ndarray, b_scales: np.ndarray) -> list[Finding]:
    low, high = np.percentile(b_scales, [1, 99]).tolist()
    message = f"Gradient non-linearity is allowed for: over the mask, b is {low:.2f} to {high:.2f} times the table's."
    findings = [note("gradient_deviations", message, {"lowest": low, "highest": high})]
    share = float(np.mean(np.abs(values).max(1) > _UNTESTED))
    if share > _STRAY_SHARE:
        message = (
            f"In {share:.0%} of the voxels gradients deviate by over {_UNTESTED:.0%}; intervals may be too narrow."
        )
        findings.append(Finding("gradient_deviations_large", message, {"share": share}))
    return findings


@dataclass(frozen=True, eq=False)
class _Operator:
    """For the `volumes` of one echo time: T_k = `modes` core_k `modes`ᵀ, with `core` [modes, monomials · modes]."""

    volumes: np.ndarray
    modes: np.ndarray
    core: np.ndarray

    @classmethod
    def of(
        cls, protocol: Protocol, volumes: np.ndarray, reach: np.ndarray, noise: float, free_water: float | None
    ) -> "_Operator":
        """The T_k are fitted by least squares to the exact operators of random A, whose entries are within `reach`.

        K_A is the covariance of the signals at the warped b-tensors with those at the table's. In the modes of
        K_0 = V diag(λ) Vᵀ, the exact operator is Vᵀ(K_A − K_0)V diag(λ + σ²)⁻¹.
        """
        rng = np.random.default_rng(0)
        volumes = np.sort(volumes)
        tensors = _bank(rng, protocol.bvecs is None) * np.float32((free_water or 3) / 3)
        isotropic = protocol.bvals[:, None, None] * np.eye(3) / 3
        btensors = (isotropic if protocol.bvecs is None else protocol.btensors)[volumes] / 1000

        def signals(shift: np.ndarray) -> np.ndarray:
            """[volumes, bank], scaled so that products summed over the bank are means."""
            warp = np.eye(3) + shift.reshape(3, 3)
            exponents = (warp @ btensors @ warp.T).reshape(-1, 9).astype(np.float32) @ tensors.T
            # The bound keeps clear of subnormal numbers, which are very slow.
            return np.exp(-exponents.clip(max=30)) / np.float32(np.sqrt(_BANK_SIZE))

        nominal = signals(np.zeros(9))
        correlation = _timing_correlation(protocol, volumes)
        powers, modes = principal_modes(correlation * (nominal @ nominal.T), _MOST_MODES)
        is_strong = powers > _WEAKEST_MODE * noise**2
        powers, modes = powers[is_strong], modes[:, is_strong]
        weights = modes / (powers + noise**2)

        def exact(shift: np.ndarray) -> np.ndarray:
            change = correlation * ((signals(shift) - nominal) @ nominal.T)
            return (modes.T @ change @ weights).T.ravel()

        shifts = _trial_shifts(rng, reach)
        terms = _monomials(shifts)
        sizes = np.abs(terms).max(0) + 1e-30
        cores = np.linalg.lstsq(terms / sizes, np.array([exact(shift) for shift in shifts]), rcond=1e-4)[0]
        cores = (cores / sizes[:, None]).reshape(-1, len(powers), len(powers))
        return cls(volumes, modes.astype(np.float32), np.hstack(list(cores)).astype(np.float32))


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
        return np.sqrt(2 / 15 * (3 * a[:, _DIAGONAL].var(1) + off_diagonal))

    def uniform(self, log_strength: float, n: int) -> "NominalGradients":
        """For `n` voxels in which all axes deviate alike."""
        shift = np.expm1(-log_strength) * np.eye(3).ravel()
        return NominalGradients(np.tile(shift.astype(np.float32), (n, 1)), self.operators, np.full(n, log_strength))

    def apply(self, block: np.ndarray, rows: np.ndarray) -> None:
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            chunk = slice(start, start + _ROWS_AT_ONCE)
            signal = block[chunk]
            terms = _monomials(self.shifts[rows[chunk]])[:, None]  # [rows, 1, monomials]
            for operator in self.operators:
                # A slice saves a copy.
                volumes = slice(None) if len(operator.volumes) == block.shape[1] else operator.volumes
                with np.errstate(invalid="ignore", over="ignore"):
                    by_term = signal[:, volumes] @ operator.modes @ operator.core
                    change = terms @ by_term.reshape(len(signal), terms.shape[2], -1)
                    signal[:, volumes] += change[:, 0] @ operator.modes.T


def _monomials(shifts: np.ndarray) -> np.ndarray:
    """Of the first and second degree; and of the third in the trace, which scales b."""
    trace = shifts[:, _DIAGONAL].sum(1, keepdims=True)
    return np.concatenate([shifts, shifts[:, _PAIRS[0]] * shifts[:, _PAIRS[1]], shifts * trace**2], 1)


def _trial_shifts(rng: np.random.Generator, reach: np.ndarray) -> np.ndarray:
    """Random A [trials, 9], in opposite pairs. Every third has all axes alike, which is the case that matters most."""
    shifts = reach * rng.uniform(-1, 1, (_TRIAL_PAIRS, 9))
    shifts = np.concatenate([shifts, -shifts])
    shifts[::3, _DIAGONAL] = shifts[::3, :1]
    return shifts


def _bank(rng: np.random.Generator, isotropic: bool) -> np.ndarray:
    """Diffusion tensors [bank, 9] in µm²/ms: 5% free water, 5% slow balls, 20% balls, 30% sticks and 40% zeppelins."""
    size, slenderness, kind = rng.random((3, _BANK_SIZE))
    axial = np.select([kind < 0.05, kind < 0.1], [3, 0.33 * size], 3.3 * size)
    radial = axial if isotropic else axial * np.select([kind < 0.3, kind < 0.6], [1, 0], 0.7 * slenderness)
    axes = rng.normal(size=(_BANK_SIZE, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    tensors = radial[:, None, None] * np.eye(3) + (axial - radial)[:, None, None] * axes[:, :, None] * axes[:, None]
    return tensors.reshape(-1, 9).astype(np.float32)


def _timing_correlation(protocol: Protocol, volumes: np.ndarray) -> np.ndarray:
    """[volumes, volumes]. Most of a signal is the same at all diffusion times, and the rest is each one's own."""
    if not protocol.has_timing:
        return np.ones((len(volumes),) * 2)
    log_times = np.where(protocol.is_b0, np.nan, np.log(protocol.diffusion_time))[volumes]
    apart = np.abs(log_times[:, None] - log_times) > _SAME_TIME
    has_own_part = np.isfinite(log_times) & apart.any()
    shared = np.where(has_own_part, np.sqrt(_TIMING_CORRELATION), 1)
    return np.outer(shared, shared) + (1 - _TIMING_CORRELATION) * (~apart & np.outer(has_own_part, has_own_part))


def _inverted(warps: np.ndarray) -> np.ndarray:
    """By cross products, which is several times faster than LAPACK for a brain of 3 × 3 matrices."""
    cofactors = np.cross(warps[:, [1, 2, 0]], warps[:, [2, 0, 1]])
    return cofactors.mT / (cofactors[:, 0] * warps[:, 0]).sum(1)[:, None, None]


def _in_mask(field: ArrayLike, mask: np.ndarray) -> np.ndarray:
    values = np.asarray(field)
    is_on_grid = [size for size in values.shape[:-1] if size > 1] == [size for size in mask.shape if size > 1]
    if values.dtype.kind not in "iuf" or values.shape[-1:] != (9,) or not is_on_grid:
        raise InputError(
            f"grad_dev has shape {values.shape} and type {values.dtype}. Give nine numbers for each voxel, as "
            f"{(*mask.shape, 9)}."
        )
    return values.reshape(*mask.shape, 9)[mask].astype(np.float32)
