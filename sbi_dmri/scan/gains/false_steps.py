"""Steps of gain that are only a few dark volumes.

A shell's level is free, so a dropout at its edge can be explained as well by rescaling all the rest of it. The noise
decides, since a gain scales it too.
"""

from collections.abc import Collection, Iterator

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.course import Course, Step, find_course, likely_starts
from sbi_dmri.scan.gains.levels import Levels
from sbi_dmri.scan.noise import estimate_sigma

LIKE_A_DROPOUT = 0.15  # in ln gain
_USUAL_BETWEEN_SERIES = 0.4  # in ln gain; where a series starts, a smaller step is likelier than lost references
_FEW = 8  # volumes
_MOST_STEPS = 6


def checked_course(
    signal: np.ndarray, protocol: Protocol, files: Collection[int], known: Collection[int]
) -> tuple[Course, list[tuple[Step, int]]]:
    """The course of `signal` [voxels, volumes]; and rejected steps that may yet be true, each with a dark volume."""
    levels, starts, doubts = Levels.of(signal, protocol), likely_starts(protocol.is_b0), []
    course = find_course(levels, protocol, files, known)
    for step in sorted(course.steps, key=lambda step: step.volume in starts)[:_MOST_STEPS]:
        least = _USUAL_BETWEEN_SERIES if step.volume in starts else LIKE_A_DROPOUT
        if abs(step.size) < least or step.volume not in {s.volume for s in course.steps} - {*files, *known}:
            continue
        for dark in _dark_volumes(step, protocol):
            if np.isnan((spared := levels.without(dark)).values[protocol.is_b0]).all():
                continue
            rival = find_course(spared, protocol, files, known)
            if len(rival.steps) < len(course.steps) and (
                _rises(spared, course, protocol) > _rises(spared, rival, protocol)
                or _noise_prefers(rival, course, signal, protocol, spared)
            ):
                course, levels = rival, spared
                doubts += [(step, int(np.argmax(dark & protocol.is_b0)))] * (step.volume in starts)
                break
    return course, doubts


def _dark_volumes(step: Step, protocol: Protocol) -> Iterator[np.ndarray]:
    """The sets on its dark side that a step could rest on, [volumes]."""
    offsets = np.arange(len(protocol)) - step.volume
    distances = offsets if step.size < 0 else -1 - offsets
    near, references = (distances >= 0) & (distances < _FEW), (distances >= 0) & protocol.is_b0
    if (near & ~protocol.is_b0).any():
        yield near & ~protocol.is_b0
    if (near & protocol.is_b0).any():
        yield near
    elif references.any() and np.ptp(np.flatnonzero(references)) < _FEW:
        yield references


def _rises(levels: Levels, course: Course, protocol: Protocol) -> bool:
    """Whether the mended signal would rise with b, which diffusion cannot do."""
    mended = levels.values - course.log_gains
    shells = [shell.volumes for shell in sorted(protocol.shells, key=lambda shell: shell.b)]
    means = [np.nanmean(mended[part]) for part in (protocol.is_b0, *shells) if not np.isnan(mended[part]).all()]
    return bool((np.diff(means) > LIKE_A_DROPOUT / 2).any())


def _noise_prefers(rival: Course, course: Course, signal: np.ndarray, protocol: Protocol, levels: Levels) -> bool:
    """Whether σ is more even under the `rival`, between the volumes that the two courses would scale apart."""
    weighted, gaps = ~protocol.is_b0 & ~np.isnan(levels.values), course.log_gains - rival.log_gains
    if not weighted.any():
        return False
    if (gap := np.ptp(gaps[weighted])) < LIKE_A_DROPOUT / 2:
        return False
    high, sigmas = gaps > gaps[weighted].min() + gap / 2, []
    for side in (weighted & ~high, weighted & high):
        volumes = np.concatenate([np.flatnonzero(protocol.is_b0)[:1], np.flatnonzero(side)])
        values = signal[:, volumes] / np.exp(rival.log_gains[volumes])
        estimate = estimate_sigma(values, protocol.take(volumes), np.ones(len(signal), bool))
        if estimate is None or not np.median(estimate.sigma) > 0:
            return False
        sigmas.append(np.median(estimate.sigma))
    return bool(abs(np.log(sigmas[1] / sigmas[0])) < gap / 2)
