"""The units that a table was written in, where its numbers leave no doubt."""

import numpy as np

from sbi_dmri.acquisition.references import B0_LIMIT
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.schemes import Scheme

# The largest value of a timing is in seconds if it is below this; no such time in ms is.
SECONDS_BELOW = {"small_delta": 0.2, "big_delta": 1.0, "te": 2.0}
_SI_ABOVE = 1e6  # s/m²


def may_be_ms(bvals: np.ndarray) -> bool:
    """Whether these could be an acquisition in ms/µm², and not only references in s/mm²."""
    return bool(0.1 < bvals.max() <= 50 and bvals.min() < bvals.max() / 2)


def convert_b(scheme: Scheme, attenuated: bool) -> None:
    """To s/mm². If the image is not `attenuated` at its highest b, small values are those of references."""
    largest = scheme.bvals.max()
    if largest > _SI_ABOVE:
        scheme.bvals = scheme.bvals / 1e6
        scheme.note("its b-values are taken as s/m²")
    elif may_be_ms(scheme.bvals) and attenuated:
        scheme.bvals = scheme.bvals * 1000
        scheme.note("its b-values are taken as ms/µm²")
    elif 0.7 <= scheme.bvals.min() <= largest < 5:
        raise InputError(f"{scheme.source}: its b-values, up to {largest:g}, could be b = 0 or ms/µm². Give s/mm².")
    elif 0 < largest <= B0_LIMIT:
        scheme.note(f"its b-values, which reach only {largest:g}, are taken as b = 0")


def in_ms(name: str, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """A timing in ms, and whether it was in seconds."""
    in_seconds = bool(name in SECONDS_BELOW and 0 < values.max() < SECONDS_BELOW[name])
    return (np.round(1000 * values, 9) if in_seconds else values), in_seconds


def convert_lengths(scheme: Scheme) -> None:
    """Make the b-vectors unit vectors, if it is clear what their lengths mean; `Protocol` refuses the rest."""
    if scheme.bvecs is None:
        return
    length = np.linalg.norm(np.nan_to_num(scheme.bvecs), axis=1)
    used = (scheme.bvals > B0_LIMIT) & (length > 1e-6)
    if scheme.frame == "scanner" and used.any():
        _zero_references(scheme, length, used)
    if (np.abs(length[used] - 1) <= 0.02).all():
        return

    def follows(power: float) -> bool:
        ratio = length[used] / scheme.bvals[used] ** power
        return bool(np.ptp(ratio) <= 0.04 * ratio.mean())

    is_mrtrix, as_long_as_b = scheme.frame == "scanner", np.allclose(length[used], scheme.bvals[used], 0.02)
    if as_long_as_b or ((follows(1) or follows(0.5)) and not follows(0)):
        scheme.note("its b-vectors are scaled by their b-values, and are normalised")
    elif follows(0) and not is_mrtrix:
        scheme.note(f"its b-vectors all have length {length[used].mean():.3g}, and are normalised")
    elif is_mrtrix and not follows(0) and np.ptp(scheme.bvals[used]) == 0:
        scheme.bvals = np.where(used, scheme.bvals * length**2, scheme.bvals)
        scheme.note("its one b-value is scaled by each vector's squared length, as MRtrix does")
    else:
        return
    scheme.bvecs = scheme.bvecs / np.where(length > 1e-6, length, 1)[:, None]


def _zero_references(scheme: Scheme, length: np.ndarray, used: np.ndarray) -> None:
    """In a table that is scaled by length, `0 0 0 2800` is b = 0, unless it could be a trace image at the end."""
    blank = (scheme.bvals > B0_LIMIT) & ~used
    if not blank.any() or np.ptp(scheme.bvals[used | blank]) > 0:
        return
    is_scaled = np.ptp(length[used]) > 0.04 * length[used].mean()
    has_references = (scheme.bvals * length**2 <= B0_LIMIT)[~blank].any()
    is_within = blank[: np.flatnonzero(used)[-1]].any()
    if (is_scaled and is_within) or (not has_references and (is_scaled or is_within)):
        scheme.bvals = np.where(blank, 0, scheme.bvals)
        scheme.note(f"its {blank.sum()} zero vector(s) are taken as b = 0, since its one b-value is nominal")
