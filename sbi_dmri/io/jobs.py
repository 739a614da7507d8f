"""A fit from files to files, as plain data. Free of torch, so that reading can start while that loads."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.defaults import STATISTICS
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.atlas import read_atlas
from sbi_dmri.io.companions import brain_mask, label_names
from sbi_dmri.io.deviations import deviations_of
from sbi_dmri.io.gradients import Tables
from sbi_dmri.io.images.opening import read_map, read_mask
from sbi_dmri.io.scan import StoredScan, read_scan
from sbi_dmri.io.tables.labels import read_names
from sbi_dmri.scan.scan import Settings
from sbi_dmri.simulators.noise import Noise

_STRONGEST_REGULARISATION = 1e4  # judgement


@dataclass(frozen=True)
class ScanFiles:
    """`sigma` is a number or a file."""

    dwi: list[Path]
    tables: list[Tables]
    mask: Path | None = None
    sigma: str | None = None
    ventricles: Path | None = None
    max_b: float | None = None
    labels: Path | None = None
    label_names: Path | None = None
    b0_threshold: float | None = None
    grad_dev: Path | None = None


@dataclass(frozen=True)
class FitOptions:
    """Those of the command `fit` that describe neither the scan's files nor where the result goes."""

    model: str | None = None
    checkpoint: Path | None = None
    noise: str | None = None
    coils: int | None = None
    scatter: float | None = None
    denoise: bool = False
    denoised: bool = False
    no_repair: bool = False
    ideal_tissue: bool = False
    prior: dict[str, float | list[float]] = field(default_factory=dict)
    model_options: dict[str, str] = field(default_factory=dict)
    free_water_diffusivity: float | None = None
    summary: str | None = None
    train_steps: int | None = None
    device: str = "cpu"
    seed: int = 0
    samples: int = 0
    save_summaries: bool = False
    no_report: bool = False
    fod: bool = False
    odf: list[str] = field(default_factory=list)
    regularise: float | None = None
    learn_prior: bool = False
    maps: list[str] | None = None

    def __post_init__(self) -> None:
        for name in ("seed", "samples"):
            if getattr(self, name) < 0:
                raise InputError(f"--{name} cannot be negative. Give 0 or more.")
        if unknown := [name for name in self.maps or () if name not in (*STATISTICS, "all")]:
            raise InputError(f"--maps has no statistic {unknown[0]!r}. Choose from all, {', '.join(STATISTICS)}.")
        if self.regularise is not None and not 0 < self.regularise < _STRONGEST_REGULARISATION:
            raise InputError(f"--regularise is {self.regularise:g}. Give a positive strength, or none for the usual.")


@dataclass(frozen=True)
class Inputs:
    """`images` holds the mask, σ, ventricles and gradient deviations, or None; `record` says where all came from."""

    files: ScanFiles
    scan: StoredScan
    images: dict[str, Any]
    labels: np.ndarray | None
    names: dict[int, str]
    record: dict[str, Any]

    def settings(self, options: FitOptions) -> Settings:
        noise = Noise.from_options(options.noise, options.coils, options.scatter)
        return Settings(
            **self.images,
            noise=noise,
            denoise=options.denoise,
            denoised=options.denoised,
            free_water=options.free_water_diffusivity,
            repair=not options.no_repair,
            orientations=bool(options.fod or options.odf),
        )


def read_inputs(files: ScanFiles) -> Inputs:
    """The result's `files` include those that were found unasked."""
    scan = read_scan(files.dwi, files.tables, files.max_b, files.b0_threshold)
    mask = None if files.mask is None else read_mask(files.mask, scan.grid, scan.findings)
    ventricles = None if files.ventricles is None else read_mask(files.ventricles, scan.grid, scan.findings)
    if mask is None:
        mask_file, mask = _pipelines_mask(files.dwi, scan)
        files = replace(files, mask=mask_file)
    sigma = None if files.sigma is None else _read_sigma(files.sigma, scan)
    grad_dev_file, grad_dev = deviations_of(files.dwi, files.grad_dev, scan, mask)
    files = replace(files, grad_dev=grad_dev_file)
    labels, names = _read_regions(files, scan, mask)
    if mask is not None:
        scan.series.read_ahead(mask)
    images = {"sigma": sigma, "mask": mask, "ventricles": ventricles, "grad_dev": grad_dev}
    return Inputs(files, scan, images, labels, names, _record(files, scan))


def _pipelines_mask(images: list[Path], scan: StoredScan) -> tuple[Path | None, np.ndarray | None]:
    """The file of the mask that preprocessing left for the `images`, and its voxels."""
    path = brain_mask(images)
    if path is None:
        return None, None
    try:
        mask = read_mask(path, scan.grid, scan.findings)
    except InputError as error:  # nobody asked for it, so it must not stop the fit
        scan.findings.append(Finding("mask_passed_over", f"The scan's brain mask is not used. {error}"))
        return None, None
    scan.infer(f"{path}: it is taken as the scan's brain mask, since --mask is not given.")
    return path, mask


def _read_sigma(given: str, scan: StoredScan) -> float | np.ndarray:
    try:
        return float(given)
    except ValueError:
        return read_map(Path(given), scan.grid, findings=scan.findings)


def _read_regions(
    files: ScanFiles, scan: StoredScan, mask: np.ndarray | None
) -> tuple[np.ndarray | None, dict[int, str]]:
    if files.labels is None:
        if files.label_names is not None:
            raise InputError(f"{files.label_names} names regions, but there is no atlas. Give --labels too.")
        return None, {}
    table = files.label_names or label_names(files.labels)
    names = read_names(table, scan.findings) if table else {}
    return read_atlas(files.labels, scan, mask, names), names


def _record(files: ScanFiles, scan: StoredScan) -> dict[str, Any]:
    dwi = [str(path.absolute()) for path in files.dwi]
    record: dict[str, Any] = {"dwi": dwi, "tables": scan.tables, "max_b": files.max_b}
    if files.b0_threshold is not None:
        record["b0_threshold"] = files.b0_threshold
    for name in ("sigma", "mask", "ventricles", "grad_dev", "labels"):
        if (given := getattr(files, name)) is not None:
            record[name] = str(given)
    return record | {"inferred": scan.inferred}
