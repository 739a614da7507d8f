"""Steps of gain that are only a few dark volumes.

A shell's level is free, so a dropout at its edge can be explained as well by rescaling all the rest of it. The noise
decides, since a gain scales it too, unless only one explanation lets the signal fall with b.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.change_points import Course, Step, likely_starts
from sbi_dmri.scan.gains.course import find_course
from sbi_dmri.scan.gains.levels import Levels
from sbi_dmri.scan.gains.noise_level import noise_level

# All judgement.
_LEAST_SUSPECT = 0.15  # in ln gain; a smaller step is not put down to a dropout
_LEAST_SUSPECT_AT_B0 = 0.4  # the same where a series is likely to start, since gains often change there
_LEAST_RISE = 0.075  # in ln signal, from one shell to the next higher
_DROPOUT_LENGTH = 8  # volumes beside a step that may have dropped out
_MOST_CHECKED = 6  # steps; each costs new fits


class DoubtfulStep(NamedTuple):
    """A step that was rejected but may yet be true, and a dark reference that it rests on."""

    step: Step
    dark_volume: int


def checked_course(
    signal: np.ndarray, protocol: Protocol, files: Collection[int], known: Collection[int]
) -> tuple[Course, list[DoubtfulStep]]:
    """The course of `signal` [voxels, volumes] without false steps. For `files` and `known`, see `find_course`."""
    course, doubts = _course_without_dark_volumes(signal, protocol, files, known)
    steps = []
    for step in course.steps:
        dark = _dark_witness(step)
        if dark is None or _noise_steps_too(step, signal, protocol):
            steps.append(step)
        else:
            doubts.append(DoubtfulStep(step, dark))
    return replace(course, steps=tuple(steps)), doubts


def _course_without_dark_volumes(
    signal: np.ndarray, protocol: Protocol, files: Collection[int], known: Collection[int]
) -> tuple[Course, list[DoubtfulStep]]:
    """For each large step, fit again without the dark volumes beside it, and keep that fit if it is likelier."""
    levels = Levels.of(signal, protocol)
    course = find_course(levels, protocol, files, known)
    starts = likely_starts(protocol.is_b0)
    doubts = []
    for step in course.steps[:_MOST_CHECKED]:
        at_start = step.volume in starts
        is_large = abs(step.size) >= (_LEAST_SUSPECT_AT_B0 if at_start else _LEAST_SUSPECT)
        remains = any(other.volume == step.volume for other in course.steps)
        if not (is_large and remains) or step.volume in {*files, *known}:
            continue
        for dark in _possible_dropouts(step, protocol):
            rest = levels.without(dark)
            if np.isnan(rest.values[protocol.is_b0]).all():
                continue
            rival = find_course(rest, protocol, files, known)
            if len(rival.steps) >= len(course.steps):
                continue
            only_rival_decays = _rises(rest, course, protocol) and not _rises(rest, rival, protocol)
            if only_rival_decays or _noise_prefers(rival, course, signal, protocol, rest):
                course = rival
                levels = rest
                if at_start:
                    doubts.append(DoubtfulStep(step, int(np.argmax(dark & protocol.is_b0))))
                break
    return course, doubts


def _possible_dropouts(step: Step, protocol: Protocol) -> Iterator[np.ndarray]:
    """The sets of volumes on its dark side whose loss could have made a step, each [volumes]."""
    offsets = np.arange(len(protocol)) - step.volume
    distances = offsets if step.size < 0 else -1 - offsets
    on_dark_side = distances >= 0
    near = on_dark_side & (distances < _DROPOUT_LENGTH)
    references = on_dark_side & protocol.is_b0
    if (near & ~protocol.is_b0).any():
        yield near & ~protocol.is_b0
    if (near & protocol.is_b0).any():
        yield near
    elif references.any() and np.ptp(np.flatnonzero(references)) < _DROPOUT_LENGTH:
        yield references


def _rises(levels: Levels, course: Course, protocol: Protocol) -> bool:
    """Whether the signal would rise with b once `course` is divided out, which diffusion cannot do."""
    mended = levels.values - course.log_gains
    shells = sorted(protocol.shells, key=lambda shell: shell.b)
    by_b = [mended[protocol.is_b0], *(mended[shell.volumes] for shell in shells)]
    means = [np.nanmean(values) for values in by_b if not np.isnan(values).all()]
    return bool((np.diff(means) > _LEAST_RISE).any())


def _noise_prefers(rival: Course, course: Course, signal: np.ndarray, protocol: Protocol, levels: Levels) -> bool:
    """The courses scale two sets of weighted volumes apart by a gap, in ln gain. Once the `rival` is divided out, their
    ln σ differ by 0 if it is right, and by that gap if `course` is. The nearer wins."""
    weighted = ~protocol.is_b0 & ~np.isnan(levels.values)
    if not weighted.any():
        return False
    disagreement = course.log_gains - rival.log_gains
    gap = np.ptp(disagreement[weighted])
    if gap < _LEAST_SUSPECT / 2:
        return False
    is_high = disagreement > disagreement[weighted].min() + gap / 2
    mended = signal / np.exp(rival.log_gains)
    reference = np.argmax(protocol.is_b0)
    low, high = (
        noise_level(mended, protocol, np.r_[reference, np.flatnonzero(weighted & side)], rough=True)
        for side in (~is_high, is_high)
    )
    return low is not None and high is not None and bool(abs(np.log(high.sigma / low.sigma)) < gap / 2)


def _dark_witness(step: Step) -> int | None:
    """The one volume that a large step rests on, if that lies on its dark side."""
    if step.witness is None or abs(step.size) < _LEAST_SUSPECT:
        return None
    on_bright_side = (step.witness >= step.volume) == (step.size > 0)
    return None if on_bright_side else step.witness


def _noise_steps_too(step: Step, signal: np.ndarray, protocol: Protocol) -> bool:
    """Whether the change of ln σ across a step is known, and nearer to its size than to 0."""
    sides = np.split(np.arange(len(protocol)), [step.volume])
    if not all(protocol.is_b0[side].any() for side in sides):
        return False
    before, after = (noise_level(signal, protocol, side) for side in sides)
    return before is not None and after is not None and bool(np.log(after.sigma / before.sigma) / step.size > 0.5)
