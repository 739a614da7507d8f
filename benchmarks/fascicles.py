"""DIAMOND: the experiments of Scherrer et al. 2015, calibration, and real scans."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from matplotlib.figure import Figure
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import sbi_dmri
from benchmarks.common import run_parts, save_figure
from sbi_dmri.cli.main import main
from sbi_dmri.simulators.catalogue import built_in
from support import reference
from support.data import DATA, scan
from support.fitting import fit, rician
from support.orientations import directions, matched

CUSP65 = sbi_dmri.Protocol.named("cusp65")
SIGMA = 10 ** (-30 / 20)
AXIAL, RADIAL = 1.7726, 0.1637  # FA 0.9 at a trace of 2.1 µm²/ms


def _two_tensors(x):
    """x is the two fractions, then each fascicle's diffusivities and axis."""
    signal = (1 - x[0] - x[1]) * np.exp(-3 * CUSP65.b)
    for f, (axial, radial, *axis) in zip(x[:2], x[2:].reshape(2, 5), strict=True):
        signal += f * np.exp(-CUSP65.b * (radial + (axial - radial) * (CUSP65.bvecs @ axis) ** 2 / np.dot(axis, axis)))
    return signal


def _least_squares_error(signal, start):
    bounds = np.array([(0, 1)] * 2 + [(0, 3), (0, 3), *[(-2, 2)] * 3] * 2).T
    x = least_squares(lambda x: _two_tensors(x) - signal, start, bounds=bounds, ftol=1e-5, xtol=1e-5).x
    found, truth = x[2:].reshape(2, 5)[:, 2:], start[2:].reshape(2, 5)[:, 2:]
    angles = np.degrees(np.arccos((np.abs(found @ truth.T) / np.linalg.norm(found, axis=1)[:, None]).clip(0, 1)))
    return min(np.trace(angles), np.trace(angles[::-1])) / 2


def crossing(models=("diamond", "multitensor"), ideal_tissue=False, seed=100):
    """The error is each true fascicle's angle to its estimate, or to the only one if a fascicle is missed."""
    figures, n, fitted_by_scipy = {}, 1000, 200
    for angle in (0, 15, 30, 45, 60, 75, 90):
        pair = np.array([[1, 0, 0], [np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0], [0, 0, 1]])
        truth = pair @ Rotation.random(n, rng=seed + angle).as_matrix()
        starts = [np.array([0.6, 0.25, AXIAL, RADIAL, *axes[0], AXIAL, RADIAL, *axes[1]]) for axes in truth]
        signal = rician(np.array([_two_tensors(x) for x in starts]), SIGMA, seed=seed + angle)
        baseline = np.mean(
            [_least_squares_error(*voxel) for voxel in zip(signal[:fitted_by_scipy], starts, strict=False)]
        )
        figures[angle] = {"least_squares": {"error": baseline}}
        for model in models:
            result = fit(signal, CUSP65, model, sigma=SIGMA, ideal_tissue=ideal_tissue)
            count, axes = result["n_fascicles"], directions(result)
            angles = matched(axes, count, truth, np.full(n, 2))[1]
            single = np.degrees(np.arccos(np.abs(truth[:, :2] @ axes[:, 0, :, None]).clip(0, 1))).mean((1, 2))
            two_largest = matched(axes, np.minimum(count, 2), truth, np.full(n, 2))[1]
            error = np.where(count >= 2, np.nansum(two_largest, 1) / 2, single)
            cones = np.column_stack([result[f"cone_{j}"] for j in (1, 2, 3)])
            figures[angle][model] = {
                "error": error.mean(),
                "ratio_on_the_same_voxels": error[:fitted_by_scipy].mean() / baseline,
                "counted_two": 100 * np.mean(count == 2),
                "cone_coverage": 100 * np.mean((angles <= cones)[np.isfinite(angles)]),
            }
    return figures


def ideal_crossing():
    return crossing(("diamond",), ideal_tissue=True)


def calibration():
    """On draws from the prior, through the maps. A fascicle counts wherever it is paired with a true one."""
    figures = {}
    for name, snr in (("diamond", 20), ("diamond", 50), ("diamond", 100), ("multitensor", 50)):
        model = built_in(name)(CUSP65).with_departures()
        tissue = model.draw(20_000, torch.Generator().manual_seed(snr))
        result = fit(rician(model.real_signal(tissue).numpy(), 1 / snr, seed=snr), CUSP65, name, sigma=1 / snr)
        truth = {key: values.numpy() for key, values in tissue.items()}
        count, true_count = result["n_fascicles"], truth["n_fascicles"]
        match, angles = matched(directions(result), count, truth["fascicle_axis"], true_count)
        covered = {p.name: _coverage(result, p.name, truth[p.name], count >= 0) for p in model.voxel_wide}
        cones, fractions = [], []
        for j in range(3):
            paired = np.isfinite(angles[:, j])
            cones.append(100 * np.mean((angles[:, j] <= result[f"cone_{j + 1}"])[paired]))
            # A fraction counts wherever its fascicle is reported, and is 0 if there is no such fascicle.
            fraction = paired * np.choose(match[:, j], [truth[f"f_{i}"] for i in (1, 2, 3)])
            fractions.append(_coverage(result, f"f_{j + 1}", fraction, count > j))
            for p in model.per_fascicle[1:]:
                values = np.choose(match[:, j], [truth[f"{p.name}_{i}"] for i in (1, 2, 3)])
                covered[f"{p.name}_{j + 1}"] = _coverage(result, f"{p.name}_{j + 1}", values, paired)
        claimed, happened = result["n_fascicles_probability"].ravel(), (true_count[:, None] == np.arange(4)).ravel()
        bins = [np.minimum(claimed * 10 // 1, 9) == k for k in range(10)]
        coverages = np.array(list(covered.values()))
        figures[f"{name} {snr}"] = {
            "right_count": 100 * np.mean(count == true_count),
            "largest_probability_gap": 100 * max(abs(claimed[k].mean() - happened[k].mean()) for k in bins),
            "cones": cones,
            "fractions": fractions,
            "coverage_50": [coverages[:, 0].min(), coverages[:, 0].max()],
            "coverage_90": [coverages[:, 1].min(), coverages[:, 1].max()],
        }
    return figures


def _coverage(result, name, truth, where):
    ends = (("q25", "q75"), ("q05", "q95"))
    return [
        100 * np.mean(((result.map(name, low) <= truth) & (truth <= result.map(name, high)))[where])
        for low, high in ends
    ]


def dispersion():
    """Sticks about a Watson ODF, as in the paper's fig. 6c, with hindered water around each (ICVF 0.7)."""
    figures = {}
    for odi in (0.01, 0.03, 0.06, 0.1, 0.15, 0.2, 0.3):
        kappa, signals = np.array([1 / np.tan(np.pi / 2 * odi)]), []
        for axis in Rotation.random(20, rng=0).as_matrix()[:, :1]:
            kernel = lambda along, b: np.exp(-1.7 * along) * (0.7 + 0.3 * np.exp(-0.51 * (b - along)))  # noqa: E731
            signals.append(
                reference.over_the_sphere(CUSP65, kernel, *reference.watson_mixture(axis, kappa, np.ones(1)))
            )
        result = fit(rician(np.repeat(signals, 25, 0), SIGMA, seed=1), CUSP65, "diamond", sigma=SIGMA)
        figures[odi] = {name: np.mean(result[f"{name}_1"]) for name in ("cHEI", "cAD", "cRD")}
        figures[odi]["counted_one"] = 100 * np.mean(result["n_fascicles"] == 1)
    return figures


def grey_matter(seed=1):
    """NODDI's signal with widely dispersed neurites, by brute force: how often a fascicle is given over 90%."""
    figures, rng = {}, np.random.default_rng(seed)
    for odi in (0.3, 0.45, 0.6, 0.9):
        kappa, signals = np.array([1 / np.tan(np.pi / 2 * odi)]), []
        for axis in Rotation.random(20, rng=rng).as_matrix()[:, :1]:
            ndi, fwf = rng.uniform(0.25, 0.5), rng.uniform(0, 0.25)

            def kernel(along, b, ndi=ndi, fwf=fwf):
                outside = np.exp(-1.7 * (1 - ndi) * (b - along))
                return fwf * np.exp(-3 * b) + (1 - fwf) * np.exp(-1.7 * along) * (ndi + (1 - ndi) * outside)

            signals.append(
                reference.over_the_sphere(CUSP65, kernel, *reference.watson_mixture(axis, kappa, np.ones(1)))
            )
        result = fit(rician(np.repeat(signals, 25, 0), SIGMA, seed=seed), CUSP65, "diamond", sigma=SIGMA)
        figures[odi] = {
            "confident": 100 * np.mean(result["n_fascicles_probability"][:, 0] < 0.1),
            "counted_none": 100 * np.mean(result["n_fascicles"] == 0),
            "f_h": np.mean(result["f_h"]),
        }
    return figures


def mrtrix():
    """Our peaks.nii.gz against MRtrix's own FOD, from FSL tables, for both signs of the affine's determinant."""
    folder, figures = DATA / "mrtrix_crop", {}
    for label, strides in (("positive determinant", "1,2,3,4"), ("negative determinant", "-1,2,3,4")):
        with tempfile.TemporaryDirectory() as name:
            work = Path(name)
            for command in (
                [
                    "mrconvert",
                    folder / "dwi.mif",
                    "dwi.nii",
                    "-strides",
                    strides,
                    "-export_grad_fsl",
                    "dwi.bvec",
                    "dwi.bval",
                ],
                ["mrconvert", folder / "wm.mif", "wm.nii", "-strides", strides],
                ["sh2peaks", "wm.nii", "theirs.nii", "-num", "1"],
            ):
                subprocess.run([*command, "-quiet"], cwd=work, check=True)
            main(["fit", str(work / "dwi.nii"), "--model", "diamond", "--out", str(work / "out"), "--no-report"])
            ours, theirs, fod = (
                nib.load(work / file).get_fdata() for file in ("out/peaks.nii.gz", "theirs.nii", "wm.nii")
            )
            misfit = nib.load(work / "out/qc/misfit.nii.gz").get_fdata()
        # White matter is where over half of the voxel is MRtrix's white-matter tissue.
        white = (fod[..., 0] * np.sqrt(4 * np.pi) > 0.5) & np.isfinite(theirs[..., 0])
        ours, theirs = ours[white][:, :3], theirs[white]
        cosine = np.abs((ours * theirs).sum(1)) / np.maximum(
            np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1), 1e-9
        )
        angles = np.degrees(np.arccos(np.nan_to_num(cosine).clip(0, 1)))
        figures[label] = {
            "voxels": int(white.sum()),
            "misfit": 100 * np.nanmean(misfit),
            "median_angle": np.median(angles),
            "under_20": 100 * np.mean(angles < 20),
        }
    return figures


def brain_fascicles():
    image, mask = scan("brain_slice_15_shells")
    result = fit(image.signal, image.protocol, "diamond", mask=mask)
    figure = Figure(figsize=(15, 3.6), layout="constrained")
    colour = np.abs(result["direction_1"]) * np.nan_to_num(result["cFA_1"] * result["f_1"])[..., None]
    shown = {
        "fascicles": (np.where(mask, result["n_fascicles"], np.nan), {"cmap": "viridis", "vmin": 0, "vmax": 3}),
        "f_w": (np.where(mask, result["f_w"], np.nan), {"vmin": 0, "vmax": 1}),
        "f_h": (np.where(mask, result["f_h"], np.nan), {"vmin": 0, "vmax": 1}),
        "direction_1, by f_1 cFA_1": ((1.3 * colour).clip(0, 1), {}),
        "cone_1 (°)": (np.where(mask, result["cone_1"], np.nan), {"cmap": "magma", "vmax": 45}),
    }
    for panel, (title, (values, style)) in zip(figure.subplots(1, 5), shown.items(), strict=True):
        drawn = panel.imshow(values[10:88, 14:82, 0], **style)
        panel.set(title=title, xticks=[], yticks=[])
        if values.ndim == 3:
            figure.colorbar(drawn, ax=panel, shrink=0.7, ticks=range(4) if title == "fascicles" else None)
    save_figure(figure, "brain_diamond")

    return {"misfit": 100 * np.mean(result.misfit[mask])} | {
        name: np.bincount(result["n_fascicles"][region].astype(int), minlength=4)
        for name, region in _regions(image).items()
    }


def _regions(image):
    """By dipy's tensor, in a box about the midline."""
    low, box = image.protocol.bvals <= 1000, np.zeros(image._inner.grid.shape, bool)
    box[38:64, 42:54] = True
    table = gradient_table(image.protocol.b[low], bvecs=image.protocol.bvecs[low], b0_threshold=0)
    tensor = TensorModel(table).fit(image.signal[..., low], mask=box)
    return {"callosum": tensor.fa > 0.68, "ventricles": tensor.md > 2.6}


if __name__ == "__main__":
    run_parts(
        {
            part.__name__: part
            for part in (crossing, ideal_crossing, calibration, dispersion, grey_matter, mrtrix, brain_fascicles)
        }
    )
