"""What `fit` writes on request beside the maps: ODFs, and regularised fascicles."""

from pathlib import Path

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.fibres import model_free
from sbi_dmri.fibres.deconvolution import ORDER, fibre_odfs
from sbi_dmri.fibres.regularisation import Fascicles, regularise
from sbi_dmri.io.gradients.frames import mrtrix_tensors
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.jobs import FitOptions
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.results.sidecars import describe_harmonics, describe_peaks, describe_tensor
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.signal import blocks
from sbi_dmri.scan.status import Status
from sbi_dmri.simulators.fascicles import MOST, tensor_measures
from sbi_dmri.simulators.model import Model

_VOXELS_AT_ONCE = 4096  # bounds the memory of an ODF's reconstruction; judgement


def check_model(kind: type[Model], options: FitOptions) -> None:
    if options.fod and kind.name != "standard":
        raise InputError(f"--fod deconvolves with the kernel of standard, not {kind.name}. Choose that model.")
    if options.regularise is not None and not kind.has_fascicles:
        raise InputError(f"--regularise smooths fascicles, which {kind.name} has not. Choose diamond or multitensor.")


def check_scan(scan: StoredScan, kind: type[Model], options: FitOptions) -> None:
    """Refuse before the fit what could not be written after it."""
    check_model(kind, options)
    if options.regularise is not None and is_table(scan.grid.shape):
        raise InputError("A table of voxels has no neighbours. Leave out --regularise.")
    if not (options.fod or options.odf or kind.has_fascicles):
        return
    if scan.protocol.bvecs is None:
        raise InputError("Direction averages have no orientation. Give --bvec.")
    if scan.to_scanner is None:
        raise InputError(
            f"{scan.tables[0].get('grad')}: such a table does not say which frame its directions are in, so peaks "
            "could come out mirrored. Give --bval and --bvec, or MRtrix's x y z b."
        )
    for name in options.odf:
        model_free.reconstruction(name, scan.protocol, scan.to_scanner)


def write_orientations(folder: Path, fitted: FittedScan, scan: StoredScan, options: FitOptions) -> None:
    if scan.to_scanner is None:
        return
    if options.fod:
        _write_fod(folder, fitted, scan.grid, scan.to_scanner)
    for name in options.odf:
        _write_odf(folder, fitted, scan.grid, scan.to_scanner, name)
    if options.regularise is not None:
        _write_regularised(folder / "regularised", fitted, scan.grid, scan.to_scanner, options.regularise)


def _write_fod(folder: Path, fitted: FittedScan, grid: Grid, to_scanner: np.ndarray) -> None:
    fods = fibre_odfs(fitted.measurements, to_scanner)
    write_image(folder / "fod.nii.gz", _orientation_image(fitted, fods["fod"]), grid)
    describe_harmonics(folder, "fod", ORDER)
    write_image(folder / "peaks.nii.gz", _orientation_image(fitted, fods["peaks"]), grid)
    describe_peaks(folder, "peaks", "the FOD's amplitude along it")
    for j, cone in enumerate(fods["cones"].T, 1):
        write_image(folder / f"cone_{j}.nii.gz", fitted.placement.image(cone), grid)


def _write_odf(folder: Path, fitted: FittedScan, grid: Grid, to_scanner: np.ndarray, name: str) -> None:
    reconstruct = model_free.reconstruction(name, fitted.scan.protocol, to_scanner)
    voxels = fitted.measurements
    harmonics = np.concatenate([reconstruct(voxels.signal[rows]) for rows in blocks(voxels.rows, _VOXELS_AT_ONCE)])
    write_image(folder / f"odf_{name}.nii.gz", _orientation_image(fitted, harmonics), grid)
    describe_harmonics(folder, f"odf_{name}", ORDER)


def _write_regularised(folder: Path, fitted: FittedScan, grid: Grid, to_scanner: np.ndarray, strength: float) -> None:
    """Each fascicle's tensor is D = RD I + (AD − RD) n nᵀ, where n is its axis."""
    smooth = regularised(fitted, strength)
    axes = smooth.axes @ to_scanner.T
    axial, radial = np.moveaxis(smooth.diffusivities, 2, 0)
    derived = tensor_measures(torch.tensor(axial), torch.tensor(radial))
    measures = {"cAD": axial, "cRD": radial} | {name: values.numpy() for name, values in derived.items()}
    sticks = (axial - radial)[..., None, None] * axes[..., None] * axes[:, :, None]
    tensors = radial[..., None, None] * np.eye(3) + sticks
    peaks = axes * _by_fascicle(fitted, "f", "mean")[..., None]
    write_image(folder / "peaks.nii.gz", _orientation_image(fitted, peaks), grid)
    describe_peaks(folder, "peaks", "its fascicle's fraction")
    for j in range(MOST):
        components = np.nan_to_num(mrtrix_tensors(tensors[:, j]))
        write_image(folder / f"tensor_{j + 1}.nii.gz", _orientation_image(fitted, components), grid)
        describe_tensor(folder, f"tensor_{j + 1}")
        for name, values in measures.items():
            write_image(folder / f"{name}_{j + 1}.nii.gz", fitted.placement.image(values[:, j]), grid)


def _orientation_image(fitted: FittedScan, values: np.ndarray) -> np.ndarray:
    """With one volume for each of a row's values. It is zero where there is no fit: MRtrix would spread a NaN."""
    image = fitted.placement.image(values.reshape(len(values), -1))
    image[fitted.status > Status.FITTED] = 0
    return image


def regularised(fitted: FittedScan, strength: float) -> Fascicles:
    """Of the fitted voxels, in the frame of the b-vectors."""

    def extra(name: str) -> np.ndarray:
        return np.stack([fitted.extras[f"{name}_{j + 1}"] for j in range(MOST)], 1)

    def diffusivities(statistic: str) -> np.ndarray:
        return np.stack([_by_fascicle(fitted, name, statistic) for name in ("cAD", "cRD")], 2)

    axes = extra("direction")
    means = diffusivities("mean")
    means[~axes.any(2)] = np.nan  # an absent fascicle has no axis
    is_fitted = fitted.status == Status.FITTED
    return regularise(Fascicles(axes, means), diffusivities("std"), extra("cone"), is_fitted, strength)


def _by_fascicle(fitted: FittedScan, name: str, statistic: str) -> np.ndarray:
    """The "mean" or "std" of a parameter, which the prior may have fixed; [fitted voxels, fascicles]."""
    if f"{name}_1" in fitted.statistics:
        return np.stack([fitted.statistics[f"{name}_{j + 1}"][statistic] for j in range(MOST)], 1)
    fixed = fitted.model.prior.parameters[name].low
    return np.full((len(fitted.measurements), MOST), fixed if statistic == "mean" else 0, np.float32)
