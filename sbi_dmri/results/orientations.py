"""What `fit` writes on request beside the maps: ODFs, and regularised fascicles."""

from pathlib import Path

import numpy as np
import torch

from sbi_dmri.errors import InputError
from sbi_dmri.fibres import model_free
from sbi_dmri.fibres.deconvolution import ORDER, fibre_odfs
from sbi_dmri.fibres.regularisation import Fascicles, regularise
from sbi_dmri.io.gradients.frames import mrtrix_tensors
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.jobs import FitOptions
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.results.result import Result
from sbi_dmri.results.sidecars import describe_harmonics, describe_peaks, describe_tensor
from sbi_dmri.scan.grids import is_table
from sbi_dmri.scan.signal import blocks
from sbi_dmri.scan.status import Status
from sbi_dmri.simulators.fascicles import MOST, tensor_measures
from sbi_dmri.simulators.model import Model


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


def write_orientations(folder: Path, result: Result, scan: StoredScan, options: FitOptions) -> None:
    if scan.to_scanner is None:
        return

    def write(name: str, values: np.ndarray, absent: float | None = 0) -> None:
        """MRtrix would spread a NaN to the neighbours, so orientations are zero where there is no fit."""
        image = result._placement.image(values.reshape(len(values), -1) if values.ndim > 2 else values)
        if absent is not None:
            image[result.status > Status.FITTED] = absent
        write_image(folder / f"{name}.nii.gz", image, scan.grid)

    voxels = result._measurements
    if options.fod:
        fods = fibre_odfs(voxels, scan.to_scanner)
        write("fod", fods["fod"])
        describe_harmonics(folder, "fod", ORDER)
        write("peaks", fods["peaks"])
        describe_peaks(folder, "peaks", "the FOD's amplitude along it")
        for j, cone in enumerate(fods["cones"].T, 1):
            write(f"cone_{j}", cone, None)
    for name in options.odf:
        reconstruct = model_free.reconstruction(name, result._scan.protocol, scan.to_scanner)
        write(f"odf_{name}", np.concatenate([reconstruct(voxels.signal[rows]) for rows in blocks(voxels.rows, 4096)]))
        describe_harmonics(folder, f"odf_{name}", ORDER)
    if options.regularise is not None:
        smooth = regularised(result, options.regularise)
        axes, (axial, radial) = smooth.axes @ scan.to_scanner.T, np.moveaxis(smooth.diffusivities, 2, 0)
        measures = {"cAD": axial, "cRD": radial}
        measures |= {name: x.numpy() for name, x in tensor_measures(*map(torch.tensor, (axial, radial))).items()}
        tensors = (
            radial[..., None, None] * np.eye(3) + (axial - radial)[..., None, None] * axes[..., None] * axes[:, :, None]
        )
        write("regularised/peaks", axes * _by_fascicle(result, "f", "mean")[..., None])
        describe_peaks(folder, "regularised/peaks", "its fascicle's fraction")
        for j in range(MOST):
            write(f"regularised/tensor_{j + 1}", np.nan_to_num(mrtrix_tensors(tensors[:, j])))
            describe_tensor(folder, f"regularised/tensor_{j + 1}")
            for name, values in measures.items():
                write(f"regularised/{name}_{j + 1}", values[:, j], None)


def regularised(result: Result, strength: float) -> Fascicles:
    """Of the fitted voxels, in the frame of the b-vectors."""
    axes, cones = (
        np.stack([result._extras[f"{key}_{j + 1}"] for j in range(MOST)], 1) for key in ("direction", "cone")
    )
    mean, std = (np.stack([_by_fascicle(result, name, key) for name in ("cAD", "cRD")], 2) for key in ("mean", "std"))
    mean[~axes.any(2)] = np.nan
    return regularise(Fascicles(axes, mean), std, cones, result.status == Status.FITTED, strength)


def _by_fascicle(result: Result, name: str, statistic: str) -> np.ndarray:
    if f"{name}_1" in result._statistics:
        return np.stack([result._statistics[f"{name}_{j + 1}"][statistic] for j in range(MOST)], 1)
    fixed = result._posterior.model.prior.parameters[name].low
    return np.full((len(result._measurements), MOST), fixed if statistic == "mean" else 0, np.float32)
