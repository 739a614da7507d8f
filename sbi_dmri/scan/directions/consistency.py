"""Whether a scan, taken as a whole, agrees with its table."""

import itertools

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol, Shell
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.scan.directions.anisotropy import PATTERN_TERMS
from sbi_dmri.scan.scan import Scan, Settings

_MEDIAN_MARGIN = 4  # × IQR/√n. The median of n normal values has an error of 0.93 IQR/√n, so the level is 1e-5

# All that follow are judgement.
_FEWEST_VOXELS = 20
_NEVER_EMPTY = 3  # ms/µm²; at a lower b, a volume of zeros cannot be real

_REFERENCE_SPREAD = 0.12  # of S₀, between b = 0 volumes, after steps and drift are mended
_SAME_B = 20  # s/mm² above the lowest; only such references are compared
_ALONG_FIBRES = 2  # µm²/ms, by which weighted references may differ with their direction

_RISE = 0.02  # of S₀, from one shell to a higher one
_FEWEST_DIRECTIONS = 6  # for a shell's mean not to depend on which they are
_TRACE_DISTANCE = 0.25  # from the shell's mean, as a share of that of the nearest other volume

# The test for anisotropy.
_FEWEST_FOR_ANISOTROPY = 100  # voxels
_FEWEST_IN_SHELL = 20  # volumes
_B_RANGE = (0.6, 3.1)  # ms/µm²
_ANISOTROPIC = 2.2  # the upper quartile over voxels of the F statistic, which is about 1.4 by chance


def check_against_table(scan: Scan, settings: Settings) -> Scan:
    protocol = scan.protocol
    signal = scan.signal[scan.sample()]
    findings = []
    if len(signal) >= _FEWEST_VOXELS:
        relative = _normalised(signal, protocol)
        _refuse_empty_volumes(signal, protocol)
        # A gain that was left unmended makes the references disagree, and has been warned of already.
        if not any(f.code in ("run_gain", "gain_step", "drift") and not f.repaired for f in scan.findings):
            findings += _reference_warnings(relative, protocol)
        findings += _rise_warnings(relative, protocol)
        findings += _direction_warnings(signal, protocol)
        findings += _trace_warnings(signal, protocol)
    return scan.having(*findings, *_assumptions(protocol, settings.relaxation))


def _assumptions(protocol: Protocol, relaxation: bool) -> list[Finding]:
    findings = []
    if protocol.bvecs is None:
        message = (
            "There are no b-vectors, so the volumes are taken as direction averages; if they are not, give --bvec. "
            "Averaging keeps the noise floor of magnitude data, which must have been removed beforehand."
        )
        findings.append(Finding("direction_averages", message))
    if len(protocol.echoes) > 1 and not relaxation:
        message = "Each echo time is normalised by its own b = 0, but fractions remain weighted by T2."
        message += " The model standard_t2 allows for that."
        findings.append(Finding("several_echo_times", message))
    return findings


def _normalised(signal: np.ndarray, protocol: Protocol) -> np.ndarray:
    """`signal` [voxels, volumes] over the S₀ of each echo time, or over its brightest volume if it has no b = 0."""
    relative = np.empty(signal.shape)
    for echo, references in zip(protocol.echoes, protocol.echo_references, strict=True):
        s0 = signal[:, references].mean(1) if len(references) else signal[:, echo].max(1)
        relative[:, echo] = signal[:, echo] / s0[:, None]
    return relative


def _refuse_empty_volumes(signal: np.ndarray, protocol: Protocol) -> None:
    empty = ~signal.any(0) & (protocol.b < _NEVER_EMPTY)
    if empty.any():
        raise InputError(f"Volume {np.argmax(empty)} (counted from 0) is all zeros. Remove it, from the tables too.")


def _reference_warnings(relative: np.ndarray, protocol: Protocol) -> list[Finding]:
    warnings = []
    for references in protocol.reference_groups:
        bvals = protocol.bvals[references]
        references = references[bvals <= bvals.min() + _SAME_B]
        levels = np.median(relative[:, references], 0)
        low, high = references[levels.argmin()], references[levels.argmax()]
        along_fibres = _ALONG_FIBRES * protocol.reference_anisotropy(np.array([low]))
        if _median_exceeds(relative[:, high] - relative[:, low], _REFERENCE_SPREAD + along_fibres):
            message = (
                f"The b = 0 volumes disagree: volume {low} has {levels.min() / levels.max():.2f} times the signal of "
                f"volume {high} (counted from 0), which biases every map. If runs were merged, rescale them or give "
                "--te; otherwise check that the table belongs to this image."
            )
            warnings.append(Finding("b0_disagree", message, {"volumes": [int(low), int(high)]}))
    return warnings


def _rise_warnings(relative: np.ndarray, protocol: Protocol) -> list[Finding]:
    means = {shell: relative[:, shell.volumes].mean(1) for shell in protocol.shells}
    rising = [(0.0, shell.bval) for shell in means if _median_exceeds(means[shell] - 1, _RISE)]
    for low, high in itertools.combinations(protocol.shells, 2):
        if _differ_only_in_b(low, high, protocol) and _median_exceeds(means[high] - means[low], _RISE):
            rising.append((low.bval, high.bval))
    if not rising:
        return []
    low_b, high_b = rising[0]
    message = (
        f"The signal rises from b = {low_b:.0f} to b = {high_b:.0f}, which diffusion cannot do, so "
        "the maps are wrong. Check the order of the volumes, and the scaling of merged runs."
    )
    return [Finding("signal_rises", message, {"b": [low_b, high_b]})]


def _differ_only_in_b(one: Shell, other: Shell, protocol: Protocol) -> bool:
    alike = all(getattr(one, key) == getattr(other, key) for key in ("bshape", "small_delta", "big_delta", "te"))
    return alike and (protocol.bvecs is None or min(len(one), len(other)) >= _FEWEST_DIRECTIONS)


def _trace_warnings(signal: np.ndarray, protocol: Protocol) -> list[Finding]:
    """A scanner's trace image is the mean of its shell, so it differs from that by far less than noise does."""
    shell = next((shell for shell in protocol.shells if shell.volumes[-1] == len(protocol) - 1), None)
    if protocol.bvecs is None or shell is None or len(shell) <= _FEWEST_DIRECTIONS:
        return []
    values = signal[:, shell.volumes].astype(float).clip(1e-30)
    arithmetic = values[:, :-1].mean(1)
    geometric = np.exp(np.log(values[:, :-1]).mean(1))
    for mean in (arithmetic, geometric):
        distances = np.median(np.abs(values - mean[:, None]), 0)
        if distances[-1] < _TRACE_DISTANCE * distances[:-1].min():
            message = (
                "The last volume is the mean of its shell, so it is the scanner's trace image, and its direction is "
                "false. Give it a b-vector of zeros, and it is left out."
            )
            return [Finding("trace_with_direction", message)]
    return []


def _direction_warnings(signal: np.ndarray, protocol: Protocol) -> list[Finding]:
    """With b-vectors in the wrong order, tissue looks isotropic and very noisy.

    Each voxel gets the F statistic of the harmonics of degree 2, against the null hypothesis of constant shells.
    """
    least_b, most_b = _B_RANGE
    shells = [s for s in protocol.shells if len(s) >= _FEWEST_IN_SHELL and s.bshape == 1 and least_b <= s.b <= most_b]
    if protocol.bvecs is None or not shells or len(signal) < _FEWEST_FOR_ANISOTROPY:
        return []
    explained, total = np.zeros((2, len(signal)))
    for shell in shells:
        values = signal[:, shell.volumes].astype(float)
        values -= values.mean(1, keepdims=True)
        degree_2 = np.linalg.qr(harmonics.basis(protocol.bvecs[shell.volumes], 2))[0][:, 1:]
        explained += np.square(values @ degree_2).sum(1)
        total += np.square(values).sum(1)
    model_dof = PATTERN_TERMS * len(shells)
    residual_dof = sum(len(shell) - 1 for shell in shells) - model_dof
    f_statistic = explained / model_dof / ((total - explained) / residual_dof + 1e-30)
    if np.percentile(f_statistic, 75) > _ANISOTROPIC:
        return []
    message = (
        "The signal does not follow the gradient directions. Unless the sample is "
        "isotropic, the b-vectors are not in the order of the volumes, and the maps are wrong."
    )
    return [Finding("directions_not_followed", message)]


def _median_exceeds(differences: np.ndarray, limit: float) -> bool:
    """A one-sided test of the null hypothesis that the median over voxels is at most `limit`."""
    low, median, high = np.percentile(differences, [25, 50, 75])
    return bool(median - _MEDIAN_MARGIN * (high - low) / np.sqrt(len(differences)) > limit)
