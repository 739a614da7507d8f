"""The course of the gain through one echo time: its change points, less those that are dropouts or too small."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.scan.gains.change_points import Course, StepwiseRegression, term_penalties
from sbi_dmri.scan.gains.levels import Levels
from sbi_dmri.scan.gains.steady_levels import SteadyLevels

# All judgement.
LEAST_CHANGE = 0.01  # in ln gain; a smaller step or drift is left alone
_LARGEST_ERROR = 0.05  # in ln gain: the standard error of a step or drift that is still worth removing

# Faults inflate the first estimate of the covariance, and would hide behind it. So the first pass is lenient.
_FIRST_LARGEST_ERROR = 1.0  # in ln gain
_FIRST_PENALTY_DIVISOR = 3
_MOST_PASSES = 4
_CONVERGED = 1e-3  # in ln gain

# A dip is a dark segment between change points that is too short to be a series.
_LONGEST_DIP = 12  # volumes
_LONGEST_DIP_AT_AN_END = 5  # volumes; there, one step would explain it
_LONGEST_DIP_SHARE = 0.25  # of all volumes
_LEAST_ACROSS_DIP = 6  # standard errors, for the change between its two sides to count as a step


def find_course(
    levels: Levels,
    protocol: Protocol,
    files: Collection[int] = (),
    known: Collection[int] = (),
    is_ratio: bool = False,
) -> Course:
    """`files` are the volumes at which files start, and `known` those at which a series surely does.

    If the levels are those of one region over another's (`is_ratio`), a dropout may raise them as well as lower them.
    """
    boundaries = {*files, *known}
    penalties = term_penalties(protocol.is_b0, files, known)
    course, dips = _prune(_fit(levels, protocol, penalties, boundaries), protocol, boundaries, is_ratio)
    if not course.steps or not dips.any() or dips[protocol.is_b0].all():
        return course
    # A dip is fitted as flat, which it never quite is, and the misfit can leave a false step behind.
    refitted, _ = _prune(_fit(levels.without(dips), protocol, penalties, boundaries), protocol, boundaries, is_ratio)
    return refitted if len(refitted.steps) < len(course.steps) else course


def _fit(levels: Levels, protocol: Protocol, penalties: np.ndarray, boundaries: set[int]) -> Course:
    """Iterated feasible generalised least squares: the covariance and the course are estimated in turn."""
    steady = SteadyLevels(protocol, levels.scatter)
    log_gains = np.zeros(len(protocol))
    for index in range(_MOST_PASSES):
        first = index == 0
        covariance = steady.covariance(levels.values - log_gains, first)
        largest_error = _FIRST_LARGEST_ERROR if first else _LARGEST_ERROR
        regression = StepwiseRegression(np.nan_to_num(levels.values), covariance, largest_error)
        terms = regression.select(penalties / _FIRST_PENALTY_DIVISOR if first else penalties)
        course = regression.course(terms, boundaries)
        change = np.abs(course.log_gains - log_gains).max()
        log_gains = course.log_gains
        needs_strict_pass = first and log_gains.any()
        if change < _CONVERGED and not needs_strict_pass:
            break
    return course


def _prune(course: Course, protocol: Protocol, boundaries: set[int], is_ratio: bool) -> tuple[Course, np.ndarray]:
    """The course without its dips, and without changes too small to matter; and which volumes lie in dips.

    Step i leads from segment i to segment i + 1. The steps on the two sides of a dip are merged into one.
    """
    edges = [0, *(step.volume for step in course.steps), len(protocol)]
    heights = np.cumsum([0, *(step.size for step in course.steps)])
    is_short = np.array([_is_short(start, end, protocol, boundaries) for start, end in pairwise(edges)])
    series = np.flatnonzero(~is_short)
    is_dip = np.zeros(len(heights), bool)
    for segment in np.flatnonzero(is_short):
        neighbours = [*series[series < segment][-1:], *series[series > segment][:1]]
        if neighbours:
            is_dip[segment] = is_ratio or heights[segment] < heights[neighbours].min()

    steps = []
    for before, after in pairwise(np.flatnonzero(~is_dip)):
        between = course.steps[before:after]
        size = float(heights[after] - heights[before])
        merged = replace(between[-1], size=size, weights=np.sum([step.weights for step in between], 0))
        least = LEAST_CHANGE if len(between) == 1 else max(LEAST_CHANGE, _LEAST_ACROSS_DIP * merged.error)
        if abs(size) >= least or merged.volume in boundaries:
            steps.append(merged)
    drift = course.drift if np.ptp(course.drift) >= LEAST_CHANGE else np.zeros(len(protocol))
    return Course(tuple(steps), drift, course.drift_error), np.repeat(is_dip, np.diff(edges))


def _is_short(start: int, end: int, protocol: Protocol, boundaries: set[int]) -> bool:
    """Whether a segment is too short to be a series. A whole file, or a block of references, may have any length."""
    n = len(protocol)
    if protocol.is_b0[start:end].all() or {start, end} <= boundaries | {0, n}:
        return False
    longest = _LONGEST_DIP_AT_AN_END if start == 0 or end == n else _LONGEST_DIP
    return end - start <= min(longest, _LONGEST_DIP_SHARE * n)
