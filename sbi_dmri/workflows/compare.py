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
from sbi_dmri.inference.prediction import Predictor, check_predictable
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.tables.labels import write_rows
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

_ROUGH = 0.2  # the relative error of a scan's median σ as one voxel's
_VOXELS_AT_ONCE = 16384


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
        wins = self.errors.argmin(0)
        return [
            {"model": name}
            | {f"median_{e}": float(np.median(self.errors[i, k])) for k, e in enumerate(ESTIMATORS)}
            | {f"percent_best_{e}": 100 * float(np.mean(wins[k] == i)) for k, e in enumerate(ESTIMATORS[:2])}
            for i, name in enumerate(self.models)
        ]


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
    kinds, where = list(map(model_type, models)), torch_device(device)
    scan = prepare(image, protocol, replace(settings or Settings(), relaxation=any(kind.needs_te for kind in kinds)))
    protocol, free_water = scan.protocol, FREE_WATER if scan.free_water is None else scan.free_water
    built = [kind(protocol, None, free_water) for kind in kinds]
    names = [model.name for model in built]
    if len(set(names)) < len(names):
        raise InputError(f"The models {', '.join(names)} repeat a name. Give each once.")
    resamples = Resamples.draw(protocol, folds, bootstraps, seed)
    findings = announce(scan.findings)
    for model in built:
        check_predictable(model)
        findings += announce(structural_findings(model))
    sigmas = [resampled_sigma(scan, kept) for kept in resamples.kept]
    if scan.sigma is not None and any(sigma is None for sigma in sigmas):
        message = (
            "Some resamples are too small to give σ, and get the whole scan's median instead, to which their "
            "held-out volumes have contributed. Give --sigma to avoid that."
        )
        findings += announce([Finding("resample_without_sigma", message)])
        median = np.tile([np.median(scan.sigma.values[scan.usable]), _ROUGH], (len(scan.status), 1))
        sigmas = [median if sigma is None else sigma for sigma in sigmas]

    rows, weights, rounded = np.flatnonzero(scan.usable), resamples.weights(protocol), protocol.rounded()
    members = np.array([np.isin(np.arange(len(protocol)), shell.volumes) / len(shell) for shell in protocol.shells]).T
    by_shell = np.zeros((len(built), len(ESTIMATORS), len(rows), len(protocol.shells)), np.float32)
    # All are set up before any is trained, so that a model that cannot take part is refused at once.
    blanks = [
        untrained(model, ResampledFeatures(model, scan.noise, resamples.kept), FlowConfig())
        for model in (model.on(rounded) for model in built)
    ]
    for totals, model, blank in zip(by_shell, built, blanks, strict=True):
        posterior = replace(from_cache(blank, steps, where, progress)[0], model=model)
        posterior.network.to(where)
        findings += announce(replace(f, message=f"{model.name}: {f.message}") for f in calibration_findings(posterior))
        log.info("Predicting %d resamples with %s.", len(resamples.kept), model.name)
        for index, (kept, sigma) in enumerate(zip(resamples.kept, sigmas, strict=True)):
            predictor = Predictor(posterior, kept)
            for start in range(0, len(rows), _VOXELS_AT_ONCE):
                part = slice(start, start + _VOXELS_AT_ONCE)
                level = sigma[rows[part]] if sigma is not None and scan.noise.known else None
                predicted, measured = predictions(predictor, index, scan.signal[rows[part]], level, seed + start)
                errors = (predicted - measured) / _units(measured, protocol, any(not kind.needs_te for kind in kinds))
                totals[:, part] += errors**2 @ (weights[:, index, :, None] * members)

    sizes = np.array([len(shell) for shell in protocol.shells])
    record = {
        "models": names,
        "folds": folds,
        "bootstraps": bootstraps,
        "seed": seed,
        "protocol": protocol.describe(),
        "free_water_diffusivity": built[0].free_water,
        "noise": asdict(scan.noise) | {"sigma": scan.sigma_method},
        "units": "mean squared error of S/S0",
    }
    return Comparison(names, scan, findings, by_shell @ (sizes / sizes.sum()), by_shell, record)


def _units(measured: np.ndarray, protocol: Protocol, by_echo: bool) -> np.ndarray:
    """If any model has an S₀ for each echo time, then the errors of all are shares of those."""
    units = np.ones_like(measured)
    for echo, reference in zip(protocol.echoes, protocol.references, strict=True) if by_echo else ():
        units[:, echo] = measured[:, reference].mean(1, keepdims=True)
    return units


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
    best = comparison.errors.argmin(0) + 1
    write_image(folder / "best_model.nii.gz", placement.image(best[0]), grid)
    write_image(folder / "best_model_cv.nii.gz", placement.image(best[1]), grid)
    write_image(folder / "qc/status.nii.gz", placement.status, grid)
    write_rows(folder / "errors.tsv", [{"index": i} | row for i, row in enumerate(comparison.table(), 1)])
    medians = np.median(comparison.by_shell, 2)
    shells = [
        {"model": name} | shell | {f"median_{e}": float(medians[i, k, s]) for k, e in enumerate(ESTIMATORS)}
        for i, name in enumerate(comparison.models)
        for s, shell in enumerate(comparison.record["protocol"]["shells"])
    ]
    write_rows(folder / "shells.tsv", shells)
