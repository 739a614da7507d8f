"""Whether a posterior is calibrated, and which parameters its protocol can measure, from fresh simulations."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from sbi_dmri.diagnostics.protocol import UNINFORMED
from sbi_dmri.errors import InputError
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.description import describe_all
from sbi_dmri.training.calibration import TOLERANCE, Ranks, ranks
from sbi_dmri.training.simulation import Stream, generator, measure

MEASURED = 0.5  # the most error, as a share of that of quoting the prior, of a parameter that is measured; judgement
JOINT_TOLERANCE = 0.04  # how far the joint flow's ranks may be from uniform, beyond sampling error; judgement
LEVELS = np.linspace(0.05, 0.95, 19)
_LEVEL_50 = 9  # index into LEVELS
_LEVEL_90 = 17  # likewise
_JOINT_EXCESS = 1.25  # the most error of the joint draws' mean, as a multiple of that of the maps; judgement
_JOINT_VOXELS = 4000  # the most that the joint flow is tested on; judgement
_JOINT_DRAWS = 100  # for each of them; judgement
_INFORMATION_SNRS = (5, 10, 20, 50, 100, 200)  # at which the bits gained are shown
_INFORMATION_VOXELS = 500  # at each of them; judgement


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found; print it for a table.

    Attributes:
        failures: why the posterior should not be used; empty if it `passed`.
        parameters: each one's verdict, errors, coverage at `LEVELS`, and bits gained at each SNR.
        joint: the SBC ranks and TARP curve of the joint flow; None for models with fascicles.
        errors: each parameter's truths, and the errors of its posterior means.
    """

    snr: float | None
    failures: list[str]
    parameters: dict[str, dict[str, Any]]
    joint: dict[str, Any] | None = field(repr=False)
    errors: dict[str, tuple[np.ndarray, np.ndarray]] = field(repr=False)

    @property
    def passed(self) -> bool:
        return not self.failures

    def __str__(self) -> str:
        lines = [f"{'parameter':<16}{'verdict':<15}    error  of prior      bias  50% covers  90% covers"]
        for name, row in self.parameters.items():
            errors = f"{row['rmse']:>9.3g}{row['relative_error']:>10.0%}{row['bias']:>10.2g}"
            coverages = f"{row['coverage'][_LEVEL_50]:>12.0%}{row['coverage'][_LEVEL_90]:>12.0%}"
            lines.append(f"{name:<16}{row['verdict']:<15}{errors}{coverages}")
        at = "over all SNRs" if self.snr is None else f"at SNR {self.snr:g}"
        margin = 100 * (TOLERANCE + _chance(max(len(truth) for truth, _ in self.errors.values())))
        passed = f"Passed {at}; coverage that is off by less than {margin:.0f} points would not have been noticed."
        return "\n".join([*lines, passed if self.passed else f"FAILED {at}: {'; '.join(self.failures)}."])


@torch.no_grad()
def examine(posterior: Posterior, snr: float, n: int, seed: int) -> Diagnosis:
    noise = posterior.noise
    if not noise.snr_min <= snr <= noise.snr_max or n < 1000 or seed < 0:
        raise InputError(
            f"{n} simulations at SNR {snr:g} with seed {seed} cannot test this posterior. Give 1000 or more, an SNR "
            f"from {noise.snr_min:g} to {noise.snr_max:g}, and a seed from 0."
        )
    # A posterior that is not told σ is calibrated over its range of SNRs, and at no single one.
    level = snr if noise.known else None
    rng = generator(seed, Stream.DIAGNOSIS, 0, posterior.device)
    ranked = ranks(posterior, level, n, rng)
    bits = _information(posterior, rng)
    parameters = {name: _judge(columns) | {"bits": bits.get(name, {})} for name, columns in ranked.items()}
    joint = _joint(posterior, level, min(n, _JOINT_VOXELS), rng) if posterior.has_joint_density else None
    errors = {name: (truth.cpu().numpy(), (mean - truth).cpu().numpy()) for name, (_, mean, truth) in ranked.items()}
    return Diagnosis(level, _failures(parameters, joint), parameters, joint, errors)


def _failures(parameters: dict[str, dict[str, Any]], joint: dict[str, Any] | None) -> list[str]:
    failures = []
    if wrong := [name for name, row in parameters.items() if row["verdict"] == "miscalibrated"]:
        failures.append(f"the intervals of {', '.join(wrong)} do not cover as they claim")
    if joint is not None:
        if not joint["calibrated"]:
            failures.append("the joint draws are not calibrated")
        if any(rmse > _JOINT_EXCESS * parameters[name]["rmse"] for name, rmse in joint["rmse"].items()):
            failures.append("the joint draws are less accurate than the maps")
    if all(row["relative_error"] > UNINFORMED for row in parameters.values()):
        failures.append("it says no more than the prior about any parameter")
    return failures


def _judge(columns: Ranks) -> dict[str, Any]:
    rank, mean, truth = (x.cpu().numpy() for x in columns)
    rmse = float(np.sqrt(np.mean((mean - truth) ** 2)))
    relative = rmse / float(truth.std())
    coverage = (np.abs(rank - 0.5)[:, None] < LEVELS / 2).mean(0)
    below = (rank[:, None] < LEVELS).mean(0)  # central intervals hide a bias, and the ranks' distribution does not
    gap = max(np.abs(coverage - LEVELS).max(), np.abs(below - LEVELS).max())
    if not gap <= TOLERANCE + _chance(len(rank)):
        verdict = "miscalibrated"
    elif relative <= MEASURED:
        verdict = "measured"
    elif relative <= UNINFORMED:
        verdict = "weak"
    else:
        verdict = "not measured"
    bias = float(np.mean(mean - truth))
    return {"verdict": verdict, "rmse": rmse, "relative_error": relative, "bias": bias, "coverage": coverage.tolist()}


def _chance(n: int) -> float:
    """The Kolmogorov distance that `n` calibrated ranks exceed one time in a hundred."""
    return 1.63 / n**0.5


def _information(posterior: Posterior, rng: torch.Generator) -> dict[str, dict[int, float]]:
    bits: dict[str, dict[int, float]] = {name: {} for name in posterior.parameters}
    for snr in _INFORMATION_SNRS:
        if not posterior.noise.snr_min <= snr <= posterior.noise.snr_max:
            continue
        _, features = measure(posterior.model, posterior.features, _INFORMATION_VOXELS, rng, snr)
        for name, maps in describe_all(posterior, features)[0].items():
            present = maps["information"].isfinite()
            if present.any():
                bits[name][snr] = float(maps["information"][present].mean())
    return bits


def _joint(posterior: Posterior, snr: float | None, n: int, rng: torch.Generator) -> dict[str, Any]:
    """sbi's simulation-based calibration (SBC) and TARP test of the joint flow, and the error of its mean."""
    from sbi.diagnostics import run_sbc, run_tarp

    from sbi_dmri.diagnostics import sbi_adapter

    tissue, features = measure(posterior.model, posterior.features, n, rng, snr)
    theta = sbi_adapter.theta(posterior, tissue)
    converted = sbi_adapter.on_features(posterior)
    options: dict[str, Any] = {"num_posterior_samples": _JOINT_DRAWS, "show_progress_bar": False}
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # sbi's advice on the size of its batches
        torch.manual_seed(rng.initial_seed())
        sbc_ranks = run_sbc(theta, features, converted, **options)[0].cpu().numpy()
        covered, levels = (x.cpu() for x in run_tarp(theta, features, converted, num_bins=20, **options))
        means = converted.posterior_estimator.sample((_JOINT_DRAWS // 2,), features).mean(0)
    names = [p.name for p in posterior.model.coordinates]
    rmse = (means - theta).square().mean(0).sqrt()
    below = ((sbc_ranks[..., None] + 0.5) / (_JOINT_DRAWS + 1) < LEVELS).mean(0)
    gaps = {"sbc_gap": float(np.abs(below - LEVELS).max()), "tarp_gap": float((covered - levels).abs().max())}
    return gaps | {
        "calibrated": max(gaps.values()) <= JOINT_TOLERANCE + _chance(n),
        "rmse": dict(zip(names, rmse.tolist(), strict=True)),
        "sbc": dict(zip(names, below.tolist(), strict=True)),
        "tarp": {"level": levels.tolist(), "coverage": covered.tolist()},
    }
