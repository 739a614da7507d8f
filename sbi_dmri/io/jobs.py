"""A fit from files to files, as plain data. Free of torch, so that reading can start while that loads."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sbi_dmri.defaults import STATISTICS
from sbi_dmri.errors import InputError
from sbi_dmri.findings import Finding
from sbi_dmri.io.companions import brain_mask
from sbi_dmri.io.gradients.deviations import deviations_of
from sbi_dmri.io.gradients.reading import Tables, tell
from sbi_dmri.io.images.atlas import read_atlas
from sbi_dmri.io.images.opening import read_map, read_mask
from sbi_dmri.io.scan import StoredScan, read_scan
from sbi_dmri.io.tables.labels import names_beside, read_names
from sbi_dmri.scan.scan import Settings
from sbi_dmri.simulators.noise import Noise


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
        if self.regularise is not None and not 0 < self.regularise < 1e4:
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
    scan = read_scan(files.dwi, files.tables, files.max_b, files.b0_threshold)
    images: dict[str, Any] = {"sigma": None}
    for name in ("mask", "ventricles"):
        images[name] = getattr(files, name) and read_mask(getattr(files, name), scan.grid, scan.findings)
    if files.mask is None and (mask := brain_mask(files.dwi)):
        try:
            images["mask"] = read_mask(mask, scan.grid, scan.findings)
        except InputError as error:  # nobody asked for it, so it must not stop the fit
            scan.findings.append(Finding("mask_passed_over", f"The scan's brain mask is not used. {error}"))
        else:
            files = replace(files, mask=mask)
            tell([f"{mask}: it is taken as the scan's brain mask, since --mask is not given."], scan.inferred)
    if files.sigma is not None:
        try:
            images["sigma"] = float(files.sigma)
        except ValueError:
            images["sigma"] = read_map(Path(files.sigma), scan.grid, findings=scan.findings)
    path, images["grad_dev"] = deviations_of(files.dwi, files.grad_dev, scan, images["mask"])
    files = replace(files, grad_dev=path)
    labels, names = None, {}
    if files.labels is not None:
        table = files.label_names or names_beside(files.labels)
        names = read_names(table, scan.findings) if table else {}
        labels = read_atlas(files.labels, scan, images["mask"], names)
    elif files.label_names is not None:
        raise InputError(f"{files.label_names} names regions, but there is no atlas. Give --labels too.")
    if images["mask"] is not None:
        scan.series.read_ahead(images["mask"])
    record = {"dwi": [str(path.absolute()) for path in files.dwi], "tables": scan.tables, "max_b": files.max_b}
    record |= {} if files.b0_threshold is None else {"b0_threshold": files.b0_threshold}
    record |= {name: str(value) for name in (*images, "labels") if (value := getattr(files, name)) is not None}
    return Inputs(files, scan, images, labels, names, record | {"inferred": scan.inferred})
