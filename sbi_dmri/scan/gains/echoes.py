"""Gains between echo times. The signal decays between them, so only the noise shows one, or fluid, which hardly decays.

The null hypothesis is that an echo time has the σ of the first.
"""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.fluid import NEARLY_PURE_FLUID, is_fluid
from sbi_dmri.scan.gains.noise_level import NoiseLevel, noise_level
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.signal import VolumeGains

_SIGNIFICANT = 4  # standard errors of the difference in ln σ: a level of 1 in 16,000

# All that follow are judgement.
_LEAST_GAIN = 0.15  # in ln σ or ln S₀, to be mended
_BRIGHTER = 1.1  # times the first echo time's S₀, which decay cannot give
_FEWEST_FOR_A_LINE = 5  # echo times

# For a model of T2.
_LEAST_DOUBT = 0.07  # in ln σ, to be warned of
_FREE_WATER = 3  # µm²/ms, unless it is given
_FLUID_WEIGHTING = (1, 4.5)  # b·D of free water, in a shell that tells it from tissue
_FLUID_T2 = 350.0  # ms, at the least, with what tissue is mixed in
_FLUID_TOLERANCE = 0.03  # of its signal at the first echo time
_FLUID_SAMPLE = 20_000  # voxels among which it is sought
_FEWEST_FLUID = 10  # voxels


def equalise_echoes(scan: Scan, settings: Settings) -> Scan:
    """Divide each echo time by σ(TE)/σ(first TE), so that one σ holds for all."""
    protocol = scan.protocol
    if len(protocol.echoes) == 1:
        return scan
    if settings.relaxation:
        return scan.having(*_doubts_about_scale(scan, settings.free_water or _FREE_WATER))
    sample = scan.signal[scan.sample()]
    s0 = [sample[:, references].mean(1) for references in protocol.references]
    levels = [noise_level(sample, protocol, echo) for echo in protocol.echoes]
    has_one_gain = _decays_exponentially(s0, protocol)
    gains = np.ones(len(protocol))
    findings, noise_ratios = [], {}
    for te, echo, level, own_s0 in zip(_echo_times(protocol), protocol.echoes, levels, s0, strict=True):
        ratio = _significant_ratio(level, levels[0])
        if ratio is None:
            if np.median(own_s0 / s0[0]) > _BRIGHTER:
                message = f"The signal is higher at TE = {te:g} ms than at the first, so σ differs too. Rescale it."
                findings.append(Finding("echo_brighter", message, {"te": te}))
        elif has_one_gain:  # each is normalised by its own b = 0, so this only gives it its own σ
            gains[echo] = noise_ratios[te] = ratio
        else:
            gains[echo] = ratio if settings.repair else 1
            seen = f"The volumes at TE = {te:g} ms have {ratio:.2f} times the first's noise."
            findings.append(fault("echo_gain", seen, "They were rescaled.", {"te": te, "gain": ratio}, settings.repair))
    if noise_ratios:
        findings.append(_noise_note(noise_ratios))
    if (gains != 1).any():
        scan = scan.corrected(VolumeGains(gains))
    return scan.having(*findings)


def _echo_times(protocol: Protocol) -> list[float]:
    return [float(np.asarray(protocol.te)[echo[0]]) for echo in protocol.echoes]


def _sampling_margin(level: NoiseLevel, first: NoiseLevel) -> float:
    return _SIGNIFICANT * float(np.hypot(level.error, first.error))


def _significant_ratio(level: NoiseLevel | None, first: NoiseLevel | None) -> float | None:
    if level is None or first is None:
        return None
    ratio = level.sigma / first.sigma
    return ratio if abs(np.log(ratio)) > _LEAST_GAIN + _sampling_margin(level, first) else None


def _decays_exponentially(s0: list[np.ndarray], protocol: Protocol) -> bool:
    """Whether ln S₀ [echo times][voxels] falls along one line in TE, which a change of gain would break."""
    if len(s0) < _FEWEST_FOR_A_LINE:
        return False
    te = np.asarray(protocol.te)[[references[0] for references in protocol.references]]
    logs = np.log(np.maximum(np.median(s0, 1), 1e-30))
    slope, intercept = np.polyfit(te, logs, 1)
    return bool(slope < 0 and np.abs(logs - (slope * te + intercept)).max() < _LEAST_GAIN)


def _noise_note(ratios: dict[float, float]) -> Finding:
    message = (
        f"At {len(ratios)} echo time(s) the noise is {min(ratios.values()):.2f} to {max(ratios.values()):.2f} "
        "times the first's, though the signal shows no change of gain. Each is weighted by its own noise."
    )
    return note("echo_noise", message, {"te": list(ratios), "ratios": list(ratios.values())})


def _doubts_about_scale(scan: Scan, free_water: float) -> list[Finding]:
    """A model of T2 takes the echo times as equally scaled. Noise and fluid can cast doubt on that, but neither is sure
    enough to mend by."""
    protocol = scan.protocol
    times = _echo_times(protocol)
    sample = scan.signal[scan.sample(_FLUID_SAMPLE)]
    thinned = sample[:: len(sample) // SAMPLE + 1]
    estimates = [noise_level(thinned, protocol, echo, rough=True) for echo in protocol.echoes]
    noise = {te: level for te, level in zip(times, estimates, strict=True) if level is not None}
    fluid = _fluid_signals(sample, protocol, free_water)

    suspect = {"noise": _suspect_noise(noise), "fluid": _suspect_fluid(fluid)}
    findings = [_scale_finding(witness, ratios) for witness, ratios in suspect.items() if ratios]
    checked = {*fluid, *noise} if len(noise) > 1 else {*fluid}
    if unchecked := [te for te in times[1:] if te not in checked]:
        message = (
            f"Neither noise nor fluid can show whether TE = {unchecked[0]:g} ms has the same gain; that is assumed."
        )
        findings.append(note("echo_scale_unchecked", message, {"te": unchecked}))
    return findings


def _suspect_noise(levels: dict[float, NoiseLevel]) -> dict[float, float]:
    """By echo time, σ over the first's, where they differ."""
    ratios = {}
    for te, level in levels.items():
        first = levels[min(levels)]
        ratio = level.sigma / first.sigma
        margin = _sampling_margin(level, first)
        # Anatomy and the noise floor can only make a later, darker echo time seem less noisy, so that side is wider.
        if not -_LEAST_DOUBT - margin < np.log(ratio) < max(margin, _LEAST_DOUBT):
            ratios[te] = ratio
    return ratios


def _suspect_fluid(signals: dict[float, float]) -> dict[float, float]:
    """Those that rise with the echo time, or fall faster than fluid's does."""
    ratios = {}
    for te, ratio in signals.items():
        lowest = np.exp((min(signals) - te) / _FLUID_T2)
        if not lowest - _FLUID_TOLERANCE < ratio < 1 + _FLUID_TOLERANCE:
            ratios[te] = ratio
    return ratios


def _fluid_signals(sample: np.ndarray, protocol: Protocol, free_water: float) -> dict[float, float]:
    """By echo time, the b = 0 signal of nearly pure fluid over that at the first; empty if there is none."""
    times = _echo_times(protocol)
    references = zip(times, protocol.echo_references, strict=True)
    s0 = {te: sample[:, volumes].mean(1) for te, volumes in references if len(volumes)}
    first_te = min(s0)
    least, most = _FLUID_WEIGHTING
    at_first = [shell for shell in protocol.shells if times[protocol.echo_of(shell)] == first_te]
    shell = next((shell for shell in at_first if least <= shell.b * free_water <= most), None)
    if shell is None or len(s0) < 2:
        return {}
    fluid = is_fluid(sample[:, shell.volumes].mean(1), s0[first_te], shell.b, NEARLY_PURE_FLUID * free_water)
    if fluid.sum() < _FEWEST_FLUID:
        return {}
    return {te: float(np.median(signal[fluid] / s0[first_te][fluid])) for te, signal in s0.items()}


def _scale_finding(witness: str, ratios: dict[float, float]) -> Finding:
    te = max(ratios, key=lambda te: abs(np.log(ratios[te])))
    message = (
        f"At TE = {te:g} ms the {witness} is {ratios[te]:.2f} times that of the first echo time, so the runs "
        "may have different gains. They are taken as equally scaled, and a gain would make the T2s and "
        "fractions wrong. If the scanner rescaled them, undo that."
    )
    return Finding("echo_scale", message, {"witness": witness, "te": list(ratios), "ratios": list(ratios.values())})
