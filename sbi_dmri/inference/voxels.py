"""From an image to the voxels that can be fitted, and their noise. NumPy only."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.inference.consistency import contradictions
from sbi_dmri.inference.denoising import FLOOR_ERROR, floor_sigma, shared_noise
from sbi_dmri.inference.free_water import ventricle_diffusivity
from sbi_dmri.inference.masking import automatic_mask
from sbi_dmri.inference.noise import echo_noise, estimate_sigma
from sbi_dmri.inference.series import Series, as_series
from sbi_dmri.inference.status import REASONS, Status, triage

_SIGMA_MISMATCH = 1.4
_SHARED, _HIDDEN = 0.15, 2.0  # the neighbours' correlation, and the floor's σ over the residuals', once denoised
_OTHER_GAIN = 0.15  # in ln σ
_OFTEN_NEGATIVE = 0.02  # of the highest shell's values; interpolation alone leaves far fewer


@dataclass
class Voxels:
    """The voxels in `mask`, in C order: `signal` is [voxels, volumes], and the other arrays [voxels]."""

    protocol: Protocol
    mask: np.ndarray
    mask_method: str
    signal: np.ndarray
    status: np.ndarray
    s0: np.ndarray
    sigma: np.ndarray | None = None
    sigma_error: np.ndarray | float = 0.0  # relative; a σ that is given is taken as exact
    sigma_method: str = "unknown"
    gains: np.ndarray = field(default_factory=lambda: np.ones(1))  # what each volume has been divided by
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def select(cls, image: ArrayLike | Series, protocol: Protocol, mask: ArrayLike | None) -> "Voxels":
        """`image` is [..., volumes]."""
        given = image if isinstance(image, Series) else np.asarray(image)
        kind = given.dtype if isinstance(given, np.ndarray) else np.dtype(np.float32)
        if kind.kind not in "iuf" or given.shape[-1:] != (len(protocol),) or 0 in given.shape:
            raise InputError(
                f"The signal has shape {given.shape} and type {kind}, but the protocol has "
                f"{len(protocol)} volumes. Give real numbers, with the volumes along the last axis."
            )
        signal = as_series(given)
        if mask is None:
            protocol.references  # noqa: B018 (refuses a scan without b = 0)
            inside, method = automatic_mask(signal, protocol)
        else:
            inside, method = as_mask(mask, signal.shape[:-1], "mask"), "given"
        values = signal.gather(inside)
        voxels = cls(protocol, inside, method, values, *triage(values, protocol))
        voxels.warnings += contradictions(values[voxels._some()], protocol)
        if len(protocol.echoes) > 1:
            voxels._equalise_echoes()
        return voxels

    @property
    def usable(self) -> np.ndarray:
        return self.status == Status.FITTED

    def is_real_valued(self) -> bool:
        """Whether negative values are too common for magnitude data."""
        highest = max(self.protocol.shells, key=lambda shell: shell.b).volumes
        sample = self.signal[self._some()][:, highest]
        return bool(sample.size and np.mean(sample < 0) > _OFTEN_NEGATIVE)

    def set_sigma(self, sigma: ArrayLike, coils: int | None, denoised: bool = False) -> None:
        """`coils` is as for `estimate_sigma`, with which a σ that is given is cross-checked."""
        values = np.asarray(sigma, dtype=np.float32)
        if values.ndim and values.shape != self.mask.shape:
            raise InputError(f"σ has shape {values.shape} and the image {self.mask.shape}. Give a number or a map.")
        self.sigma, self.sigma_method = np.broadcast_to(values, self.mask.shape)[self.mask], "given"
        valid = np.isfinite(self.sigma) & (self.sigma > 0)
        if not valid.any():
            raise InputError("σ is nowhere a positive number. Give it in the image's units, or leave it out.")
        self.status[self.usable & ~valid] = Status.NO_SIGMA
        rows = self._some()
        own = estimate_sigma(self.signal[rows], self.protocol, np.ones(len(rows), bool), coils) if len(rows) else None
        if own is None or own.caveat:
            return
        ratio = float(np.median(own.sigma / self.sigma[rows]))
        margin = _SIGMA_MISMATCH * (1 + 3 * own.error[0] / np.sqrt(len(rows)))
        if ratio > margin:
            self.warnings.append(
                f"The scan scatters {ratio:.1f} times as much as the σ given, so the intervals are too narrow. "
                "Check that σ is in the image's units, or leave it out."
            )
        elif ratio < 1 / margin and not denoised:
            self.warnings.append(
                f"The scan scatters only {ratio:.2f} times as much as the σ given. If it was denoised, that is "
                "right, and --denoised says so; if not, check σ."
            )

    def free_water(self, image: ArrayLike | Series, ventricles: ArrayLike, coils: int | None) -> float:
        """The diffusivity in a mask of the ventricles, which may reach outside `mask`."""
        inside, floor = as_mask(ventricles, self.mask.shape, "ventricle mask"), 0.0
        if self.sigma is not None:
            near = self.usable & inside[self.mask]
            floor = (2 * coils if coils else 1) * float(np.median(self.sigma[near if near.any() else self.usable])) ** 2
        found, doubts = ventricle_diffusivity(as_series(image).gather(inside), self.protocol, floor)
        self.warnings += doubts
        return found

    def estimate_sigma(self, coils: int | None) -> None:
        """Leaves `sigma` as None if the protocol cannot tell."""
        usable, where = self.usable, self.mask.copy()
        where[self.mask] = usable
        if (found := estimate_sigma(self.signal, self.protocol, where, coils, np.flatnonzero(usable))) is None:
            return
        self.sigma, self.sigma_method = (
            np.full(len(usable), np.nan, np.float32),
            f"estimated from {found.method}",
        )
        self.sigma_error = np.zeros_like(self.sigma)
        self.sigma[usable], self.sigma_error[usable] = found.sigma, found.error
        self.warnings += [f"{found.caveat} Give --sigma if you know it."] if found.caveat else []

    def allow_for_denoising(self, coils: int | None, denoised: bool) -> None:
        """Replace an estimated σ by that of the floor, if the scan is said to be `denoised`, or looks it."""
        rows, where = np.flatnonzero(self.usable), self.mask.copy()
        where[self.mask] = self.usable
        if not denoised and (self.sigma is None or shared_noise(self.signal, self.protocol, where, rows) < _SHARED):
            return
        remedy = "Give the original scan's σ as --sigma, such as dwidenoise's map"
        floor = floor_sigma(self.signal[rows[:: len(rows) // 50_000 + 1]], self.protocol, coils) if coils else None
        if floor is None and denoised:
            raise InputError(f"Denoising hides σ, and no fluid shows the noise floor at high b. {remedy}.")
        if floor is None:
            self.warnings.append(
                "Neighbouring voxels share their noise, as after denoising or interpolation. If the scan was "
                f"denoised, its intervals are far too narrow. {remedy}."
            )
        elif denoised or floor > _HIDDEN * np.median(np.asarray(self.sigma)[rows]):
            self.sigma, self.sigma_error = np.full(len(self.status), floor, np.float32), FLOOR_ERROR
            self.sigma_method = "estimated from the noise floor in fluid, since the scan is denoised"
            self.warnings.append(
                f"The scan {'is' if denoised else 'looks'} denoised, so one σ for all voxels, {floor:.3g}, is read "
                f"from the noise floor in fluid. {remedy}, for one that follows the coils."
            )

    def losses(self) -> list[str]:
        """A warning on the voxels that cannot be fitted, if there are any."""
        counts = {code: int((self.status == code).sum()) for code in REASONS}
        if not (lost := sum(counts.values())):
            return []
        reasons = "; ".join(f"{count} with {REASONS[code]}" for code, count in counts.items() if count)
        return [f"{lost} of {len(self.status)} voxels were not fitted, and hold NaN: {reasons}. See qc/status."]

    def noise_inputs(self) -> np.ndarray | None:
        """σ and its relative error, [voxels, 2]."""
        return None if self.sigma is None else np.column_stack(np.broadcast_arrays(self.sigma, self.sigma_error))

    def usable_error(self) -> np.ndarray:
        """The relative error of the usable voxels' σ."""
        return np.broadcast_to(self.sigma_error, len(self.status))[self.usable]

    def snr(self) -> np.ndarray | None:
        """S₀/σ of the usable voxels; noise-free data get a million."""
        if self.sigma is None:
            return None
        s0 = self.s0[self.usable]
        return s0 / np.maximum(self.sigma[self.usable], 1e-6 * s0)

    def _equalise_echoes(self) -> None:
        """Undo any gain between echo times, which shows in the noise alone, so that one σ holds for all."""
        self.gains = np.ones(len(self.protocol))
        sample, references = self.signal[self._some()], self.protocol.references
        if not len(sample):
            return
        first = echo_noise(sample, self.protocol, 0)
        for index, (echo, reference) in enumerate(zip(self.protocol.echoes, references, strict=True)):
            own, at = echo_noise(sample, self.protocol, index), f"TE = {np.asarray(self.protocol.te)[echo[0]]:g} ms"
            if first and own and abs(np.log(ratio := own[0] / first[0])) > _OTHER_GAIN + 4 * np.hypot(own[1], first[1]):
                self.signal[:, echo] /= ratio
                self.gains[echo] = ratio
                self.warnings.append(
                    f"The volumes at {at} have {ratio:.2f} times the first's noise, and were rescaled."
                )
            elif np.median(sample[:, reference].mean(1) / sample[:, references[0]].mean(1)) > 1.1:
                self.warnings.append(f"The signal is higher at {at} than at the first, so σ differs too. Rescale it.")

    def _some(self) -> np.ndarray:
        """The rows of a few thousand usable voxels."""
        rows = np.flatnonzero(self.usable)
        return rows[:: len(rows) // 4000 + 1]


def as_mask(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    mask = np.asarray(values) > 0
    if mask.shape != shape:
        raise InputError(f"The {name} has shape {mask.shape} and the image {shape}. Give it on the image's grid.")
    if not mask.any():
        raise InputError(f"The {name} is empty. Give one that is above zero in the voxels wanted.")
    return mask
