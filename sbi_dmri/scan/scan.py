"""A scan on its way to a network, and what the user has said about it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.scan.series import Series
from sbi_dmri.scan.signal import Correction, Replacements, Signal, thinned
from sbi_dmri.scan.status import Status, mean_reference
from sbi_dmri.simulators.noise import Noise

SAMPLE = 4000  # voxels; enough to judge a whole scan by; judgement


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit` that describe the scan.

    Attributes:
        repair: whether faults are mended, or only warned of.
        orientations: whether directions will be written, which needs the table to be right as a whole.
        trained_for: the name of a posterior that is trained already, and its noise, which then cannot change.
        relaxation: whether the model reads the decay between echo times, so that they must keep their scale.
    """

    mask: ArrayLike | None = None
    sigma: ArrayLike | None = None
    ventricles: ArrayLike | None = None
    noise: Noise | str | None = None
    denoise: bool = False
    denoised: bool = False
    free_water: float | None = None
    repair: bool = True
    orientations: bool = False
    trained_for: tuple[str, Noise] | None = None
    grad_dev: ArrayLike | None = None
    relaxation: bool = False

    def __post_init__(self) -> None:
        if self.denoise and self.denoised:
            raise InputError("The scan is said to be denoised already. Leave out --denoise or --denoised.")


@dataclass(frozen=True, eq=False)
class Sigma:
    """The noise of one real channel, [voxels].

    Attributes:
        error: its relative standard error: one for each voxel if it comes from residuals, and 0 if it is given.
    """

    values: np.ndarray
    error: np.ndarray | float
    method: str


@dataclass(frozen=True, eq=False)
class Scan:
    """The voxels in `mask`, in C order. `status` and `s0` are [voxels]. Nothing in it is ever changed.

    Attributes:
        image: the whole image as it is stored, for what lies outside the mask.
        noise: what the posterior must be trained for.
        sigma: None if it is unknown.
        free_water: the diffusivity in µm²/ms, if it was given or measured.
        outliers: those that were found, in slices across `slice_axis`. `outliers_set_aside` is whether they were.
        widening: how many times as noisy each voxel counts, for lost samples and deviating gradients.
        background: which voxels hold only air, [voxels]; None if none do.
        withheld: the gains that would have been removed, were repairs not off.
        before_denoising: the signal as it was, for regions and for the pictures of the repairs.
    """

    image: Series
    protocol: Protocol
    mask: np.ndarray
    mask_method: str
    signal: Signal
    status: np.ndarray
    s0: np.ndarray
    noise: Noise = field(default_factory=Noise)
    sigma: Sigma | None = None
    free_water: float | None = None
    findings: tuple[Finding, ...] = ()
    outliers: Replacements | None = None
    slice_axis: int = 2
    outliers_set_aside: bool = False
    widening: np.ndarray | None = None
    background: np.ndarray | None = None
    withheld: tuple[Correction, ...] = ()
    before_denoising: Signal | None = None

    def __post_init__(self) -> None:
        for array in (self.mask, self.status, self.s0):
            array.flags.writeable = False

    @property
    def usable(self) -> np.ndarray:
        return self.status == Status.FITTED

    @property
    def usable_mask(self) -> np.ndarray:
        """The usable voxels, on the image's grid."""
        grid = self.mask.copy()
        grid[self.mask] = self.usable
        return grid

    @property
    def sigma_method(self) -> str:
        return "unknown" if self.sigma is None else self.sigma.method

    def sample(self, most: int = SAMPLE) -> np.ndarray:
        """The rows of some usable voxels, spread evenly."""
        return thinned(np.flatnonzero(self.usable), most)

    def snr(self) -> np.ndarray | None:
        """S₀/σ of the usable voxels; noise-free data get a million."""
        if self.sigma is None:
            return None
        s0 = self.s0[self.usable]
        return s0 / np.maximum(self.sigma.values[self.usable], 1e-6 * s0)

    def median_snr(self) -> float | None:
        snr = self.snr()
        return None if snr is None else float(np.median(snr))

    def noise_inputs(self) -> np.ndarray | None:
        """σ and its relative error as a network is given them, [voxels, 2]."""
        if self.sigma is None:
            return None
        sigma = self.sigma.values if self.widening is None else self.sigma.values * self.widening
        return np.column_stack(np.broadcast_arrays(sigma, self.sigma.error))

    def having(self, *findings: Finding, **changes: Any) -> "Scan":
        """The scan that a stage returns."""
        return replace(self, findings=(*self.findings, *findings), **changes)

    def corrected(self, *corrections: Correction) -> "Scan":
        """With S₀ measured again."""
        signal = self.signal.corrected(*corrections)
        return self.having(signal=signal, s0=mean_reference(signal, self.protocol))

    def excluding(self, voxels: np.ndarray, reason: Status) -> "Scan":
        """Without those usable voxels that are marked in `voxels`."""
        return replace(self, status=np.where(self.usable & voxels, np.uint8(reason), self.status))
