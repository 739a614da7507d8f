"""Whether a scan, taken as a whole, agrees with its table."""

import itertools

import numpy as np

from sbi_dmri.acquisition import harmonics
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.scan.scan import Scan, Settings

B0_SPREAD = 0.12  # between b = 0 volumes, after steps and drift are mended
RISE = 0.02  # of S₀, from one shell to a higher one
_FEWEST_VOXELS, _FEWEST_FOR_ANISOTROPY = 20, 100
_ANISOTROPIC = 2.2  # the upper quartile of the F statistic of degree 2, which is about 1.4 by chance


def check_against_table(scan: Scan, settings: Settings) -> Scan:
    findings = contradictions(scan.signal[scan.sample()], scan.protocol)
    if any(finding.code in ("run_gain", "gain_step", "drift") and not finding.repaired for finding in scan.findings):
        findings = [finding for finding in findings if finding.code != "b0_disagree"]  # its cause has been named
    return scan.having(*findings, *_assumptions(scan.protocol, settings.relaxation))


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


def contradictions(signal: np.ndarray, protocol: Protocol) -> list[Finding]:
    """Warnings on `signal` [voxels, volumes], a sample of those with a finite, positive b = 0."""
    if len(signal) < _FEWEST_VOXELS:
        return []
    relative = np.empty(signal.shape)
    for echo, reference in zip(protocol.echoes, protocol.echo_references, strict=True):
        brightest = signal[:, echo].max(1)  # for an echo time without b = 0
        relative[:, echo] = signal[:, echo] / (signal[:, reference].mean(1) if len(reference) else brightest)[:, None]
    if (empty := ~signal.any(0) & (protocol.b < 3)).any():
        raise InputError(f"Volume {np.argmax(empty)} (counted from 0) is all zeros. Remove it, from the tables too.")

    warnings = []
    for reference in protocol.reference_groups:
        reference = reference[protocol.bvals[reference] <= protocol.bvals[reference].min() + 20]
        levels = np.median(relative[:, reference], 0)
        low, high = reference[levels.argmin()], reference[levels.argmax()]
        along_fibres = 2 * protocol.reference_anisotropy(np.array([low]))  # at 2 µm²/ms
        if _exceeds(relative[:, high] - relative[:, low], B0_SPREAD + along_fibres):
            message = (
                f"The b = 0 volumes disagree: volume {low} has {levels.min() / levels.max():.2f} times the signal of "
                f"volume {high} (counted from 0), which biases every map. If runs were merged, rescale them or give "
                "--te; otherwise check that the table belongs to this image."
            )
            warnings.append(Finding("b0_disagree", message, {"volumes": [int(low), int(high)]}))
    means = {shell: relative[:, shell.volumes].mean(1) for shell in protocol.shells}
    rising = [(0.0, shell.bval) for shell in means if _exceeds(means[shell] - 1, RISE)]
    for low, high in itertools.combinations(protocol.shells, 2):
        alike = all(getattr(low, key) == getattr(high, key) for key in ("bshape", "small_delta", "big_delta", "te"))
        # A shell of a few directions has a mean that depends on which they are.
        averaged = protocol.bvecs is None or min(len(low), len(high)) >= 6
        if alike and averaged and _exceeds(means[high] - means[low], RISE):
            rising.append((low.bval, high.bval))
    if rising:
        message = (
            f"The signal rises from b = {rising[0][0]:.0f} to b = {rising[0][1]:.0f}, which diffusion cannot do, so "
            "the maps are wrong. Check the order of the volumes, and the scaling of merged runs."
        )
        warnings.append(Finding("signal_rises", message, {"b": list(rising[0])}))
    return warnings + _direction_warnings(signal, protocol) + _trace_warnings(signal, protocol)


def _trace_warnings(signal: np.ndarray, protocol: Protocol) -> list[Finding]:
    """A scanner's trace image is the mean of its shell, so it differs from that by far less than noise does."""
    shell = next((s.volumes for s in protocol.shells if s.volumes[-1] == len(protocol) - 1 and len(s) > 6), None)
    if protocol.bvecs is None or shell is None:
        return []
    values = signal[:, shell].astype(float).clip(1e-30)
    for mean in (values[:, :-1].mean(1), np.exp(np.log(values[:, :-1]).mean(1))):
        gaps = np.median(np.abs(values - mean[:, None]), 0)
        if gaps[-1] < 0.25 * gaps[:-1].min():
            message = (
                "The last volume is the mean of its shell, so it is the scanner's trace image, and its direction is "
                "false. Give it a b-vector of zeros, and it is left out."
            )
            return [Finding("trace_with_direction", message)]
    return []


def _direction_warnings(signal: np.ndarray, protocol: Protocol) -> list[Finding]:
    """With b-vectors in the wrong order, tissue looks isotropic and very noisy."""
    shells = [s for s in protocol.shells if len(s) >= 20 and s.bshape == 1 and 0.6 <= s.b <= 3.1]
    if protocol.bvecs is None or not shells or len(signal) < _FEWEST_FOR_ANISOTROPY:
        return []
    explained, total = np.zeros((2, len(signal)))
    for shell in shells:
        values = signal[:, shell.volumes].astype(float)
        values -= values.mean(1, keepdims=True)
        tensor = np.linalg.qr(harmonics.basis(protocol.bvecs[shell.volumes], 2))[0][:, 1:]
        explained += np.square(values @ tensor).sum(1)
        total += np.square(values).sum(1)
    ratio = explained / (5 * len(shells)) / ((total - explained) / sum(len(s) - 6 for s in shells) + 1e-30)
    if np.percentile(ratio, 75) > _ANISOTROPIC:
        return []
    message = (
        "The signal does not follow the gradient directions. Unless the sample is "
        "isotropic, the b-vectors are not in the order of the volumes, and the maps are wrong."
    )
    return [Finding("directions_not_followed", message)]


def _exceeds(differences: np.ndarray, limit: float) -> bool:
    """Whether the median does, by more than noise could explain."""
    low, median, high = np.percentile(differences, [25, 50, 75])
    return bool(median - 4 * (high - low) / np.sqrt(len(differences)) > limit)
