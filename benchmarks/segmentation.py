"""`segment`: a bundle that differs from its surroundings only in direction, a real corpus callosum, and its speed."""

import json
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import run_parts, save_figure
from sbi_dmri.acquisition.directions import spread_directions
from sbi_dmri.cli.main import main
from sbi_dmri.plots.segmentation import segmentation_figure
from sbi_dmri.workflows.segment import read_field
from support.data import scan
from support.fitting import rician

BVALS = np.repeat([0, 1000], [3, 30])
BVECS = np.vstack([np.zeros((3, 3)), spread_directions(30)])
SNR, NOISE_SEEDS = 20, (1, 2, 3)


def direction():
    """Every voxel has the eigenvalues 1.7, 0.4 and 0.4 µm²/ms. The seed has 27 voxels."""
    figures = {}
    for name, phantom in {
        "arc of 100°": lambda: _arc((40, 40, 12), (2, 2, 2.5), 50, 8),
        "oblique, 90° to its surroundings": lambda: _oblique(90),
        "oblique, 30° to its surroundings": lambda: _oblique(30),
        "oblique, 15° to its surroundings": lambda: _oblique(15),
    }.items():
        runs = [_simulated(*phantom(), seed) for seed in NOISE_SEEDS]
        figures[name] = {key: [run[key] for run in runs] for key in ("dice", "best_fa_dice", "warnings")}
    return figures


def speed():
    """A large bundle in the grid of a whole brain. The seconds are the processor's, for all of `segment`."""
    return _simulated(*_arc((96, 96, 40), (2, 2, 2), 110, 14), seed=4)


def callosum():
    """Its two crossings of the slice, each from 3 × 3 voxels on the midline, with b ≤ 1000."""
    image, mask = scan("brain_slice_15_shells")
    low, figures = image.protocol.bvals <= 1000, {}
    with tempfile.TemporaryDirectory() as folder:
        # The slice is stored with x and y swapped, against its table and its nominal affine.
        signal, mask = image.signal[..., low].swapaxes(0, 1), mask.swapaxes(0, 1)
        result = _fit(Path(folder), signal, image.protocol.bvals[low], image.protocol.bvecs[low], mask, image.affine)
        regions, seeds = np.zeros((2, *mask.shape), bool)
        for name, y in {"lower": 41, "upper": 56}.items():
            seed = np.zeros_like(mask)
            seed[47:50, y - 1 : y + 2] = True
            region, record = _segment(result, seed, image.affine)
            regions, seeds = regions | region, seeds | seed
            figures[name] = {key: record[key] for key in ("voxels", "warnings")}
            figures[name]["median_fa"] = np.median(nib.load(result / "fa.nii.gz").get_fdata()[region])
        save_figure(segmentation_figure(read_field(result).tensors, regions, seeds, image.affine), "segment_callosum")
    return figures


def _places(shape, spacing):
    return (np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2) * spacing


def _arc(shape, spacing, radius, thickness):
    """A tube that bends through the middle of the image, among fibres along z. Lengths are in mm."""
    x, y, z = np.moveaxis(_places(shape, spacing), -1, 0)
    angle = np.arctan2(x, y + radius)
    bundle = (np.hypot(np.hypot(x, y + radius) - radius, z) < thickness) & (np.abs(angle) < np.radians(50))
    along = np.stack([np.cos(angle), -np.sin(angle), 0 * angle], -1)
    return bundle, np.where(bundle[..., None], along, [0, 0, 1]), spacing


def _oblique(degrees):
    along, across, spacing = np.array([2, 2, 1]) / 3, np.array([1, -1, 0]) / np.sqrt(2), (2, 2, 2.5)
    bundle = np.linalg.norm(np.cross(_places((32, 32, 16), spacing), along), axis=-1) < 8
    around = np.cos(np.radians(degrees)) * along + np.sin(np.radians(degrees)) * across
    return bundle, np.where(bundle[..., None], along, around), spacing


def _simulated(bundle, axes, spacing, seed):
    signal = rician(np.exp(-BVALS / 1000 * (0.4 + 1.3 * (axes @ BVECS.T) ** 2)), 1 / SNR, seed)
    affine = np.diag([-spacing[0], *spacing[1:], 1.0])  # left-handed, so that FSL's frame is the image's
    start = np.abs(_places(bundle.shape, 1)).max(-1) <= 1
    with tempfile.TemporaryDirectory() as folder:
        result = _fit(Path(folder), signal, BVALS, BVECS, np.ones_like(bundle), affine, "--sigma", 1 / SNR)
        started = time.process_time()
        region, record = _segment(result, start, affine)
        seconds, fa = time.process_time() - started, nib.load(result / "fa.nii.gz").get_fdata()
    thresholds = np.nanquantile(fa, np.linspace(0, 1, 201))
    return {
        "dice": _dice(region, bundle),
        "best_fa_dice": max(_dice(side, bundle) for level in thresholds for side in (fa >= level, fa <= level)),
        "warnings": len(record["warnings"]),
        "voxels": record["voxels"],
        "seconds": seconds,
    }


def _fit(folder, signal, bvals, bvecs, mask, affine, *options):
    np.savetxt(folder / "dwi.bval", bvals[None], "%g")
    np.savetxt(folder / "dwi.bvec", bvecs.T)
    dwi, mask = _saved(folder / "dwi.nii", signal, affine), _saved(folder / "mask.nii", mask, affine)
    options = "--model", "dti", "--train-steps", 1500, "--no-report", *options
    _run("fit", dwi, "--mask", mask, *options, "--out", folder / "fit")
    return folder / "fit"


def _segment(result, seed, affine):
    out, seeds = result.with_name("region"), _saved(result.with_name("seed.nii"), seed, affine)
    _run("segment", result, "--seeds", seeds, "--out", out, "--overwrite")
    return nib.load(out / "labels.nii.gz").get_fdata() > 0, json.loads((out / "run.json").read_text(encoding="utf-8"))


def _saved(path, values, affine):
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), path)
    return path


def _run(*arguments):
    if status := main(list(map(str, arguments))):
        raise SystemExit(status)


def _dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


if __name__ == "__main__":
    run_parts({"direction": direction, "callosum": callosum, "speed": speed})
