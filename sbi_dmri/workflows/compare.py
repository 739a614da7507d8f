"""Which model best predicts measurements that it was not given."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbi_dmri._runtime.devices import torch_device
from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.defaults import BOOTSTRAPS, FOLDS
from sbi_dmri.diagnostics.generalization import ESTIMATORS, Resamples, predictions
from sbi_dmri.diagnostics.protocol import calibration_findings, structural_findings
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding, announce
from sbi_dmri.flows.assembly import untrained
from sbi_dmri.flows.network import FlowConfig
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.inference.prediction import Predictor, check_predictable
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.tables.writing import write_rows
from sbi_dmri.posteriors.runs import from_cache
from sbi_dmri.scan.noise import with_estimated_sigma
from sbi_dmri.scan.placement import Placement
from sbi_dmri.scan.scan import Scan, Settings
from sbi_dmri.scan.series import Series
from sbi_dmri.scan.signal import Signal
from sbi_dmri.scan.stages import prepare
from sbi_dmri.simulators.lookup import ModelLike, model_type
from sbi_dmri.simulators.model import FREE_WATER
from sbi_dmri.summaries.resampled import ResampledFeatures

log = logging.getLogger("sbi_dmri")

_MEDIAN_SIGMA_ERROR = 0.2  # the relative error of a scan's median σ as one voxel's; judgement
_HELD_OUT = ("632", "cv")  # the estimators that can choose a model; the error of the fit rewards overfitting
_VOXELS_AT_ONCE = 16384  # bounds the memory; each block has its own seed, so changing it changes the draws


@dataclass(frozen=True)
class Comparison:
    """Mean squared errors of S/S₀ on the weighted volumes, by `ESTIMATORS`.

    `errors` is [models, estimators, fitted voxels], and `by_shell` [models, estimators, fitted voxels, shells].
    """

    models: list[str]
    scan: Scan
    findings: list[Finding]
    errors: np.ndarray
    by_shell: np.ndarray
    record: dict[str, Any]

    def table(self) -> list[dict[str, Any]]:
        """A row per model: its median errors, and the percentage of voxels where it is the best."""
        winners = self.errors.argmin(0)
        rows = []
        for index, name in enumerate(self.models):
            row: dict[str, Any] = {"model": name}
            for estimator, errors in zip(ESTIMATORS, self.errors[index], strict=True):
                row[f"median_{estimator}"] = float(np.median(errors))
            for estimator in _HELD_OUT:
                row[f"percent_best_{estimator}"] = 100 * float(np.mean(winners[ESTIMATORS.index(estimator)] == index))
            rows.append(row)
        return rows


def compare(
    image: ArrayLike | Series,
    protocol: Protocol,
    models: Sequence[ModelLike],
    settings: Settings | None = None,
    *,
    folds: int = FOLDS,
    bootstraps: int = BOOTSTRAPS,
    seed: int = 0,
    steps: int | None = None,
    device: str = "cpu",
    progress: bool = True,
) -> Comparison:
    """One posterior is trained for each model, on all the resamples, which are the same for every model."""
    kinds = [model_type(model) for model in models]
    on_device = torch_device(device)
    scan = prepare(image, protocol, replace(settings or Settings(), relaxation=any(kind.needs_te for kind in kinds)))
    protocol = scan.protocol
    free_water = FREE_WATER if scan.free_water is None else scan.free_water
    candidates = [kind(protocol, None, free_water) for kind in kinds]
    names = [model.name for model in candidates]
    if len(set(names)) < len(names):
        raise InputError(f"The models {', '.join(names)} repeat a name. Give each once.")
    resamples = Resamples.draw(protocol, folds, bootstraps, seed)
    findings = announce(scan.findings)
    for model in candidates:
        check_predictable(model)
        findings += announce(structural_findings(model))
    sigmas, of_sigmas = _sigmas(scan, resamples)
    findings += announce(of_sigmas)

    # All are set up before any is trained, so that a model that cannot take part is refused at once.
    on_rounded = (model.on(protocol.rounded()) for model in candidates)
    blanks = [untrained(x, ResampledFeatures(x, scan.noise, resamples.kept), FlowConfig()) for x in on_rounded]
    # If any model has an S₀ for each echo time, then the errors of all are shares of those.
    s0_by_echo = any(not kind.needs_te for kind in kinds)
    errors = []
    for model, blank in zip(candidates, blanks, strict=True):
        trained, _, _ = from_cache(blank, steps, on_device, progress)
        posterior = replace(trained, model=model)
        posterior.network.to(on_device)
        findings += announce(replace(f, message=f"{model.name}: {f.message}") for f in calibration_findings(posterior))
        log.info("Predicting %d resamples with %s.", len(resamples.kept), model.name)
        errors.append(_errors_by_shell(posterior, scan, resamples, sigmas, s0_by_echo, seed))

    by_shell = np.stack(errors)
    sizes = np.array([len(shell) for shell in protocol.shells])
    record = {
        "models": names,
        "folds": folds,
        "bootstraps": bootstraps,
        "seed": seed,
        "protocol": protocol.describe(),
        "free_water_diffusivity": candidates[0].free_water,
        "noise": asdict(scan.noise) | {"sigma": scan.sigma_method},
        "units": "mean squared error of S/S0",
    }
    return Comparison(names, scan, findings, by_shell @ (sizes / sizes.sum()), by_shell, record)


def _errors_by_shell(
    posterior: Posterior,
    scan: Scan,
    resamples: Resamples,
    sigmas: Sequence[np.ndarray | None],
    s0_by_echo: bool,
    seed: int,
) -> np.ndarray:
    """Each estimator's mean squared error over each shell's volumes, [estimators, fitted voxels, shells]."""
    protocol = scan.protocol
    rows = np.flatnonzero(scan.usable)
    weights = resamples.weights(protocol)  # [estimators, resamples, volumes]
    volumes = np.arange(len(protocol))
    shell_means = np.array([np.isin(volumes, shell.volumes) / len(shell) for shell in protocol.shells]).T
    totals = np.zeros((len(ESTIMATORS), len(rows), len(protocol.shells)), np.float32)
    for index, (kept, sigma) in enumerate(zip(resamples.kept, sigmas, strict=True)):
        predictor = Predictor(posterior, kept)
        for start in range(0, len(rows), _VOXELS_AT_ONCE):
            part = slice(start, start + _VOXELS_AT_ONCE)
            level = sigma[rows[part]] if sigma is not None and scan.noise.known else None
            predicted, measured = predictions(predictor, index, scan.signal[rows[part]], level, seed + start)
            residuals = predicted - measured
            if s0_by_echo:
                residuals /= _s0_of_each_echo(measured, protocol)
            totals[:, part] += residuals**2 @ (weights[:, index, :, None] * shell_means)
    return totals


def _s0_of_each_echo(measured: np.ndarray, protocol: Protocol) -> np.ndarray:
    """The mean of the reference volumes at each volume's echo time, [voxels, volumes]."""
    s0 = np.ones_like(measured)
    for echo, reference in zip(protocol.echoes, protocol.references, strict=True):
        s0[:, echo] = measured[:, reference].mean(1, keepdims=True)
    return s0


def _sigmas(scan: Scan, resamples: Resamples) -> tuple[list[np.ndarray | None], list[Finding]]:
    """The `Scan.noise_inputs` of each resample, and any warning about them."""
    sigmas = [resampled_sigma(scan, kept) for kept in resamples.kept]
    if scan.sigma is None or all(sigma is not None for sigma in sigmas):
        return sigmas, []
    message = (
        "Some resamples are too small to give σ, and get the whole scan's median instead, to which their "
        "held-out volumes have contributed. Give --sigma to avoid that."
    )
    median = np.tile([np.median(scan.sigma.values[scan.usable]), _MEDIAN_SIGMA_ERROR], (len(scan.status), 1))
    return [median if sigma is None else sigma for sigma in sigmas], [Finding("resample_without_sigma", message)]


def resampled_sigma(scan: Scan, kept: np.ndarray) -> np.ndarray | None:
    """A σ from residuals is estimated again from the `kept` volumes, since the others must not reach the fit."""
    if scan.sigma is None or np.ndim(scan.sigma.error) == 0:
        return scan.noise_inputs()
    signal = Signal(scan.signal[np.arange(len(scan.signal))][:, kept])
    return with_estimated_sigma(scan.having(protocol=scan.protocol.take(kept), signal=signal)).noise_inputs()


def write_comparison(folder: Path, comparison: Comparison, grid: Grid) -> None:
    placement = Placement(comparison.scan, grid.shape)
    for name, errors in zip(comparison.models, comparison.errors, strict=True):
        for estimator, values in zip(ESTIMATORS, errors, strict=True):
            write_image(folder / f"{name}_{estimator}.nii.gz", placement.image(values), grid)
    best = dict(zip(ESTIMATORS, comparison.errors.argmin(0) + 1, strict=True))  # the index in errors.tsv
    write_image(folder / "best_model.nii.gz", placement.image(best["632"]), grid)
    write_image(folder / "best_model_cv.nii.gz", placement.image(best["cv"]), grid)
    write_image(folder / "qc/status.nii.gz", placement.status, grid)
    write_rows(folder / "errors.tsv", [{"index": i} | row for i, row in enumerate(comparison.table(), 1)])
    medians = np.median(comparison.by_shell, 2)
    shells = [
        {"model": name} | shell | {f"median_{e}": float(medians[i, k, s]) for k, e in enumerate(ESTIMATORS)}
        for i, name in enumerate(comparison.models)
        for s, shell in enumerate(comparison.record["protocol"]["shells"])
    ]
    write_rows(folder / "shells.tsv", shells)
