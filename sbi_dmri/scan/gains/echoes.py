"""Gains between echo times. The signal decays between them, so only the noise shows one."""

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.findings import Finding, fault, note
from sbi_dmri.scan.fluid import NEARLY_PURE_FLUID, is_fluid
from sbi_dmri.scan.noise import estimate_sigma
from sbi_dmri.scan.scan import SAMPLE, Scan, Settings
from sbi_dmri.scan.signal import VolumeGains

_OTHER_GAIN = 0.15  # in ln σ
_FEWEST_FOR_A_LINE = 5  # echo times
_OTHER_SCALE, _ANATOMY, _FLUID_SLACK = 0.07, 0.008, 0.03  # in ln σ, twice; of fluid's signal
_FLUID_T2 = 350.0  # ms, with what tissue is mixed in
_FOR_FLUID, _FEWEST_FLUID = 20_000, 10  # voxels


def equalise_echoes(scan: Scan, settings: Settings) -> Scan:
    """Divide each echo time by σ(TE)/σ(first TE), so that one σ holds for all."""
    protocol = scan.protocol
    if len(protocol.echoes) == 1:
        return scan
    if settings.relaxation:
        return scan.having(*_doubts_about_scale(scan, settings.free_water or 3))
    gains, findings = np.ones(len(protocol)), []
    sample, references = scan.signal[scan.sample()], protocol.references
    levels = [noise_level(sample, protocol, echo) for echo in protocol.echoes]
    is_unscaled, ratios = _decays_evenly(sample, protocol), {}
    for echo, reference, level in zip(protocol.echoes, references, levels, strict=True):
        te, first = float(np.asarray(protocol.te)[echo[0]]), levels[0]
        if (
            first
            and level
            and abs(np.log(ratio := level[0] / first[0])) > _OTHER_GAIN + 4 * np.hypot(level[1], first[1])
        ):
            if is_unscaled:  # each is normalised by its own b = 0, so this only gives it its own σ
                gains[echo] = ratios[te] = ratio
                continue
            gains[echo] = ratio if settings.repair else 1
            seen = f"The volumes at TE = {te:g} ms have {ratio:.2f} times the first's noise."
            findings.append(fault("echo_gain", seen, "They were rescaled.", {"te": te, "gain": ratio}, settings.repair))
        elif np.median(sample[:, reference].mean(1) / sample[:, references[0]].mean(1)) > 1.1:
            message = f"The signal is higher at TE = {te:g} ms than at the first, so σ differs too. Rescale it."
            findings.append(Finding("echo_brighter", message, {"te": te}))
    if ratios:
        message = (
            f"At {len(ratios)} echo time(s) the noise is {min(ratios.values()):.2f} to {max(ratios.values()):.2f} "
            "times the first's, though the signal shows no change of gain. Each is weighted by its own noise."
        )
        findings.append(note("echo_noise", message, {"te": list(ratios), "ratios": list(ratios.values())}))
    return (scan if (gains == 1).all() else scan.corrected(VolumeGains(gains))).having(*findings)


def _doubts_about_scale(scan: Scan, free_water: float) -> list[Finding]:
    """A model of T2 takes the echo times as equally scaled. A gain would show in the noise, and in fluid, which hardly
    decays. Neither is sure enough to mend by."""
    protocol, sample = scan.protocol, scan.signal[scan.sample(_FOR_FLUID)]
    times = [float(np.asarray(protocol.te)[echo[0]]) for echo in protocol.echoes]
    levels = {
        te: x
        for te, echo in zip(times, protocol.echoes, strict=True)
        if (x := noise_level(sample[:: len(sample) // SAMPLE + 1], protocol, echo, True))
    }
    witnesses: dict[str, dict[float, float]] = {"noise": {}, "fluid": {}}
    for te, (level, error) in levels.items():
        first, first_error = levels[min(levels)]
        # Anatomy and the noise floor can only make a later, darker echo time seem less noisy.
        slack = 4 * np.hypot(error, first_error)
        if not -_OTHER_SCALE - slack < np.log(level / first) < max(slack, _OTHER_SCALE):
            witnesses["noise"][te] = level / first
    fluid = _fluid_levels(sample, protocol, dict(zip(times, protocol.echo_references, strict=True)), free_water)
    for te, ratio in fluid.items():
        if not np.exp((min(fluid) - te) / _FLUID_T2) - _FLUID_SLACK < ratio < 1 + _FLUID_SLACK:
            witnesses["fluid"][te] = ratio
    findings = []
    for witness, ratios in witnesses.items():
        if ratios:
            te = max(ratios, key=lambda te: abs(np.log(ratios[te])))
            message = (
                f"At TE = {te:g} ms the {witness} is {ratios[te]:.2f} times that of the first echo time, so the runs "
                "may have different gains. They are taken as equally scaled, and a gain would make the T2s and "
                "fractions wrong. If the scanner rescaled them, undo that."
            )
            figures = {"witness": witness, "te": list(ratios), "ratios": list(ratios.values())}
            findings.append(Finding("echo_scale", message, figures))
    if unchecked := [te for te in times[1:] if te not in fluid and (te not in levels or len(levels) < 2)]:
        message = (
            f"Neither noise nor fluid can show whether TE = {unchecked[0]:g} ms has the same gain; that is assumed."
        )
        findings.append(note("echo_scale_unchecked", message, {"te": unchecked}))
    return findings


def _fluid_levels(
    sample: np.ndarray, protocol: Protocol, references: dict[float, np.ndarray], free_water: float
) -> dict[float, float]:
    """By echo time, the b = 0 signal of nearly pure fluid over that at the first; empty if there is none."""
    means = {te: sample[:, volumes].mean(1) for te, volumes in references.items() if len(volumes)}
    s0, first = means[min(means)], list(references).index(min(means))
    shells = [s for s in protocol.shells if protocol.echo_of(s) == first and 1 <= s.b * free_water <= 4.5]
    if not shells or len(means) < 2:
        return {}
    fluid = is_fluid(sample[:, shells[0].volumes].mean(1), s0, shells[0].b, NEARLY_PURE_FLUID * free_water)
    if fluid.sum() < _FEWEST_FLUID:
        return {}
    return {te: float(np.median(x[fluid] / s0[fluid])) for te, x in means.items()}


def _decays_evenly(sample: np.ndarray, protocol: Protocol) -> bool:
    """Whether ln S₀ falls along one line in TE, which a change of gain would break."""
    if len(protocol.echoes) < _FEWEST_FOR_A_LINE:
        return False
    te = np.asarray(protocol.te)[[reference[0] for reference in protocol.references]]
    logs = np.log(np.maximum([np.median(sample[:, reference].mean(1)) for reference in protocol.references], 1e-30))
    line = np.polyfit(te, logs, 1)
    return bool(line[0] < 0 and np.abs(logs - np.polyval(line, te)).max() < _OTHER_GAIN)


def noise_level(
    signal: np.ndarray, protocol: Protocol, volumes: np.ndarray, rough: bool = False
) -> tuple[float, float] | None:
    """The typical σ of some volumes, and its relative error, if they tell it. A `rough` one may hold anatomy."""
    if protocol.is_b0[volumes].all():
        return None
    estimate = estimate_sigma(signal[:, volumes], protocol.take(volumes), np.ones(len(signal), bool))
    if (
        estimate is None
        or (estimate.caveat and not rough)
        or not np.median(estimate.sigma) > 1e-4 * np.median(np.abs(signal).max(1))
    ):
        return None
    return float(np.median(estimate.sigma)), float(estimate.error[0] / np.sqrt(len(signal))) + _ANATOMY * bool(
        estimate.caveat
    )
