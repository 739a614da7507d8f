"""From an image to a scan that is ready for a network. Every command that reads a scan comes through here."""

import logging
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError, NothingToFit
from sbi_dmri.scan.directions import (
    allow_for_nonlinearity,
    check_against_table,
    check_frame,
    mend_directions,
    note_references,
)
from sbi_dmri.scan.free_water import measure_free_water
from sbi_dmri.scan.gains import equalise_echoes, match_runs, mend_gains
from sbi_dmri.scan.grids import as_mask
from sbi_dmri.scan.mask import find_object, mark_background
from sbi_dmri.scan.noise import choose_noise, screen_by_snr, settle_sigma
from sbi_dmri.scan.outliers import allow_for_outliers, check_lone_reference, remove_spikes, set_aside_outliers
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.series import Series, as_series
from sbi_dmri.scan.signal import Signal
from sbi_dmri.scan.status import losses, triage

log = logging.getLogger("sbi_dmri")

Stage = Callable[[Scan, Settings], Scan]


def count_losses(scan: Scan, settings: Settings) -> Scan:
    tissue = scan.status if scan.background is None else scan.status[~scan.background]
    return scan.having(*losses(tissue, len(tissue)))


# The order matters. Spikes would spoil every mean. A series with another gain, or with flipped b-vectors, would pass
# for outliers. Any fault that is left would pass for noise, and the last stages need σ.
STAGES: tuple[Stage, ...] = (
    note_references,
    mark_background,
    remove_spikes,
    match_runs,
    mend_gains,
    mend_directions,
    set_aside_outliers,
    check_frame,
    check_against_table,
    check_lone_reference,
    equalise_echoes,
    choose_noise,
    settle_sigma,
    allow_for_nonlinearity,
    measure_free_water,
    screen_by_snr,
    allow_for_outliers,
    count_losses,
)


def prepare(image: ArrayLike | Series, protocol: Protocol, settings: Settings) -> Scan:
    """`image` is [..., volumes]."""
    protocol = protocol.plain
    if not (settings.relaxation and protocol.is_b0.any()):
        protocol.references  # noqa: B018 (refuses a scan without b = 0)
    scan = select_voxels(image, protocol, settings.mask)
    for stage in STAGES:
        try:
            scan = stage(scan, settings)
        except NothingToFit as error:
            error.scan = scan
            raise
    log.info("Mask: %s (%d voxels).", scan.mask_method, len(scan.status))
    if scan.sigma is not None:
        log.info("σ: %s; median %.3g.", scan.sigma.method, np.nanmedian(scan.sigma.values))
    return scan


def select_voxels(image: ArrayLike | Series, protocol: Protocol, mask: ArrayLike | None) -> Scan:
    given = image if isinstance(image, Series) else np.asarray(image)
    kind = given.dtype if isinstance(given, np.ndarray) else np.dtype(np.float32)
    if kind.kind not in "iuf" or given.shape[-1:] != (len(protocol),) or 0 in given.shape:
        raise InputError(
            f"The signal has shape {given.shape} and type {kind}, but the protocol has "
            f"{len(protocol)} volumes. Give real numbers, with the volumes along the last axis."
        )
    series = as_series(given)
    if mask is None:
        inside, method, findings = find_object(series, protocol)
    else:
        inside, method, findings = as_mask(mask, series.shape[:-1], "mask"), "given", []
    signal = Signal(series.gather(inside))
    status, s0 = triage(signal, protocol)
    scan = Scan(series, protocol, inside, method, signal, status, s0, findings=tuple(findings))
    if not scan.usable.any():
        raise NothingToFit("No voxel in the mask has a finite, positive signal. Check the image and the mask.")
    return scan
