"""The units that a table was written in, where its numbers leave no doubt."""

import numpy as np

from sbi_dmri.acquisition.references import B0_LIMIT
from sbi_dmri.errors import InputError
from sbi_dmri.io.gradients.frames import LENGTH_TOLERANCE, ZERO_LENGTH, is_unit, lengths_of
from sbi_dmri.io.gradients.schemes import SI_ABOVE, Scheme

# All are judgement.
_HIGHEST_B_IN_MS = (0.1, 50.0)  # ms/µm²; an acquisition's highest b lies in between
_AMBIGUOUS_B = (0.7, 5.0)  # b-values that all lie in between are a usual shell in ms/µm², or references in s/mm²


def convert(scheme: Scheme, is_attenuated: bool = True) -> None:
    """To s/mm² and unit vectors. Unless the image `is_attenuated` at its highest b, small b-values are references."""
    _convert_bvals(scheme, is_attenuated)
    _convert_bvecs(scheme)


def may_be_ms(bvals: np.ndarray) -> bool:
    """Whether these could be an acquisition in ms/µm², and not only references in s/mm²."""
    return bool(_HIGHEST_B_IN_MS[0] < bvals.max() <= _HIGHEST_B_IN_MS[1] and bvals.min() < bvals.max() / 2)


def _convert_bvals(scheme: Scheme, is_attenuated: bool) -> None:
    largest = scheme.bvals.max()
    if largest > SI_ABOVE:
        scheme.bvals = scheme.bvals / 1e6
        scheme.note("its b-values are taken as s/m²")
    elif may_be_ms(scheme.bvals) and is_attenuated:
        scheme.bvals = scheme.bvals * 1000
        scheme.note("its b-values are taken as ms/µm²")
    elif _AMBIGUOUS_B[0] <= scheme.bvals.min() and largest < _AMBIGUOUS_B[1]:
        raise InputError(f"{scheme.source}: its b-values, up to {largest:g}, could be b = 0 or ms/µm². Give s/mm².")
    elif 0 < largest <= B0_LIMIT:
        scheme.note(f"its b-values, which reach only {largest:g}, are taken as b = 0")


def _convert_bvecs(scheme: Scheme) -> None:
    """Make them unit vectors, if it is clear what their lengths mean; `Protocol` refuses the rest."""
    if scheme.bvecs is None:
        return
    all_lengths = lengths_of(scheme.bvecs)
    directed = (scheme.bvals > B0_LIMIT) & (all_lengths > ZERO_LENGTH)
    is_mrtrix = scheme.frame == "scanner"
    if is_mrtrix and directed.any():
        _take_zero_vectors_as_references(scheme, all_lengths, directed)
    lengths = all_lengths[directed]
    bvals = scheme.bvals[directed]
    if is_unit(lengths).all():
        return
    are_equally_long = _is_constant(lengths)
    grow_with_b = not are_equally_long and (_is_constant(lengths / bvals) or _is_constant(lengths / np.sqrt(bvals)))
    if grow_with_b or np.allclose(lengths, bvals, rtol=LENGTH_TOLERANCE):
        scheme.note("its b-vectors are scaled by their b-values, and are normalised")
    elif are_equally_long and not is_mrtrix:
        scheme.note(f"its b-vectors all have length {lengths.mean():.3g}, and are normalised")
    elif is_mrtrix and not are_equally_long and np.ptp(bvals) == 0:
        scheme.bvals = np.where(directed, scheme.bvals * all_lengths**2, scheme.bvals)
        scheme.note("its one b-value is scaled by each vector's squared length, as MRtrix does")
    else:
        return
    scheme.bvecs = scheme.bvecs / np.where(all_lengths > ZERO_LENGTH, all_lengths, 1)[:, None]


def _take_zero_vectors_as_references(scheme: Scheme, lengths: np.ndarray, directed: np.ndarray) -> None:
    """In a table that is scaled by length, `0 0 0 2800` is b = 0, unless it could be a trace image at the end."""
    blank = (scheme.bvals > B0_LIMIT) & ~directed
    if not blank.any() or np.ptp(scheme.bvals[directed | blank]) > 0:
        return
    is_scaled = not _is_constant(lengths[directed])
    comes_before_the_end = blank[: np.flatnonzero(directed)[-1]].any()
    lacks_references = not (scheme.bvals * lengths**2 <= B0_LIMIT)[~blank].any()
    if sum([is_scaled, comes_before_the_end, lacks_references]) >= 2:  # judgement: any two of the three signs
        scheme.bvals = np.where(blank, 0, scheme.bvals)
        scheme.note(f"its {blank.sum()} zero vector(s) are taken as b = 0, since its one b-value is nominal")


def _is_constant(lengths: np.ndarray) -> bool:
    """Up to the tolerance, on either side."""
    return bool(np.ptp(lengths) <= 2 * LENGTH_TOLERANCE * lengths.mean())
