"""Crossing fibres with a known truth, and scores of the directions that are found."""

import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import torch

import sbi_dmri
from sbi_dmri.cli.main import main
from sbi_dmri.cli.options import USUAL_STRENGTH
from sbi_dmri.fibres.deconvolution import fibre_odfs
from sbi_dmri.flows.fascicles import match_axes
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.gradients.frames import fsl_to_scanner
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from sbi_dmri.io.images.opening import read_all, read_mask
from sbi_dmri.results.orientations import regularised
from sbi_dmri.simulators import odf
from sbi_dmri.simulators.catalogue import built_in
from support.data import DATA
from support.fitting import fit, ideal_fit, rician

CUSP = sbi_dmri.Protocol.named("cusp65")


def directions(result):
    return np.stack([result[f"direction_{j}"] for j in (1, 2, 3)], -2)


def matched(axes, count, truth, true_count):
    """For each of three estimated axes, its true fascicle and the angle to it in degrees; NaN if it has none."""
    match, cosine = (
        x.numpy() for x in match_axes(*(torch.tensor(x).float() for x in (axes, count, truth, true_count)))
    )
    paired = (np.arange(3) < count[:, None]) & (match < true_count[:, None])
    return match, np.where(paired, np.degrees(np.arccos(cosine.clip(0, 1))), np.nan)


def run(*arguments):
    assert main(list(map(str, arguments))) == 0


def angles(first, second):
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    return np.degrees(np.arccos(np.minimum(np.abs(np.sum(first * second, -1)) / lengths, 1)))


def against_mrtrix():
    """In white matter: where the first peak of MRtrix's own FOD is above 0.3."""
    crop = DATA / "mrtrix_crop"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)

        def mrtrix(*words):
            return subprocess.run(
                [*map(str, words), "-quiet"], cwd=work, check=True, capture_output=True, text=True
            ).stdout

        options = ("--model", "standard", "--fod", "--odf", "qball", "--no-report", "--out", work / "out")
        run("fit", crop / "dwi.mif", "--mask", crop / "mask.mif", *options)
        sources = {"theirs": crop / "wm.mif", "fod": "out/fod.nii.gz", "qball": "out/odf_qball.nii.gz"}
        for key, source in sources.items():
            mrtrix("sh2peaks", source, f"{key}.nii", "-num", 1)
        mrtrix("mrconvert", "out/peaks.nii.gz", "-coord", 3, "0:2", "peaks.nii")
        peaks = {key: np.nan_to_num(read_all(work / f"{key}.nii")[0]) for key in (*sources, "peaks")}
        grid = read_all(work / "fod.nii")[1]
        white = (
            read_mask(crop / "mask.mif", grid) & (np.linalg.norm(peaks["theirs"], axis=3) > 0.3) & peaks["fod"].any(3)
        )
        figures = {
            key: np.median(angles(peaks[key][white], peaks["theirs"][white])) for key in ("fod", "qball", "peaks")
        }
        figures["our_peaks_from_sh2peaks"] = np.median(angles(peaks["peaks"][white], peaks["fod"][white]))
        for algorithm, source in (("iFOD2", "out/fod.nii.gz"), ("FACT", "out/peaks.nii.gz")):
            seeds = ("-seed_image", crop / "mask.mif", "-select", 200, "-nthreads", 0)
            mrtrix("tckgen", source, f"{algorithm}.tck", "-algorithm", algorithm, *seeds)
            figures[f"{algorithm}_streamlines"] = len(nib.streamlines.load(work / f"{algorithm}.tck").streamlines)
    return figures | {"voxels": int(white.sum())}


def fod_cones(snr=30, voxels=3000):
    """How often the 95% cone of the nearest peak holds the axis of a single lobe, with white matter's kernel."""
    prior, protocol = {"f": (0.4, 0.8), "f_w": (0, 0.2)}, sbi_dmri.Protocol.named("hcp_1200")
    model, rng = built_in("standard")(protocol, prior), torch.Generator().manual_seed(0)
    tissue = model.draw(voxels, rng)
    tissue |= odf.watson(odf.kappa_from_p2(0.5 + 0.4 * torch.rand(voxels, generator=rng)), rng)
    result = ideal_fit(rician(model.signal(tissue).numpy(), 1 / snr, 0), protocol, "standard")
    found = fibre_odfs(result._inner.measurements, np.eye(3))
    errors = angles(found["peaks"][:, 0], tissue["odf_axis"][:, 0].numpy())
    figures = {"median_error": np.median(errors), "median_cone": np.median(found["cones"][:, 0])}
    return figures | {
        "covered": 100 * np.mean(errors < found["cones"][:, 0]),
        "second_peaks": found["peaks"][:, 1].any(1).mean(),
    }


def _fascicles(shares, axes, axial, radial, snr, seed, protocol=CUSP):
    """A noisy image of `diamond`, from arrays that broadcast to [x, y, z, 3 fascicles, ...]."""
    shape, model = shares.shape[:3], built_in("diamond")(protocol)

    def rows(values, *rest):
        return torch.tensor(np.broadcast_to(values, (*shape, 3, *rest)).reshape(-1, 3, *rest), dtype=torch.float32)

    own = {"cAD": rows(axial), "cRD": rows(radial), "cHEI": rows(0.1)}
    tissue = model.assemble({"f_w": rows(0.1)[:, 0]}, rows(shares), own, rows(axes, 3))
    return rician(model.signal(tissue).numpy().reshape(*shape, -1), 1 / snr, seed)


def write_crossing(folder, affine=None, degrees=70, protocol=CUSP):
    """Two straight bundles in free water. The first runs along the image's x, from the mask `start` to `end`."""
    x, y, _ = np.indices((30, 21, 3)) - np.array([14.5, 10, 1])[:, None, None, None]
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    first, second = np.abs(y) <= 3, np.abs(x * sine - y * cosine) <= 4
    shares = np.stack([first, second, 0 * first], 3) / np.maximum(first * 1 + second, 1)[..., None]
    grid = Grid.plain(first.shape, np.diag([-2.0, 2, 2, 1]) if affine is None else affine)
    # From the image's axes to FSL's frame.
    turn = fsl_to_scanner(grid.affine).T @ grid.affine[:3, :3] / nib.affines.voxel_sizes(grid.affine)
    signal = _fascicles(shares, np.array([[1, 0, 0], [cosine, sine, 0], [0, 0, 1]]) @ turn.T, 1.7, 0.2, 40, 0, protocol)
    write_image(folder / "dwi.nii.gz", signal, grid)
    write_protocol(protocol, folder / "dwi")
    for name, mask in (("mask", x < 99), ("start", (np.abs(y) <= 2) & (x < -13)), ("end", first & (x > 12))):
        write_image(folder / f"{name}.nii.gz", mask.astype(np.uint8), grid)
    return signal, (first & second)[:, 10, 1]


def read_profile(folder, parameter):
    table = np.genfromtxt(
        folder / "profile.tsv", names=True, dtype=None, delimiter="\t", encoding="utf-8", missing_values="n/a"
    )
    return table[table["parameter"] == parameter]


def boundary(seed=1, strengths=(USUAL_STRENGTH,), posterior=None, size=24):
    """One curved bundle whose cRD steps from 0.2 to 0.5 half-way, and cAD from 1.9 to 1.4, at SNR 20."""
    x, y, _ = np.indices((size, size, 3))
    right, turn = (x >= size // 2)[..., None], 0.8 * y / size
    axes = np.stack([np.cos(turn), np.sin(turn), 0 * turn], 3)[..., None, :]
    truth = np.where(right, [1.4, 0.5], [1.9, 0.2])
    signal = _fascicles(np.broadcast_to([1.0, 0, 0], (*x.shape, 3)), axes, truth[..., :1], truth[..., 1:], 20, seed)
    result = fit(signal, CUSP, "diamond", mask=x >= 0, posterior=posterior, ideal_tissue=posterior is None)
    low, high = (np.stack([result.map(f"{name}_1", q) for name in ("cAD", "cRD")], 3) for q in ("q05", "q95"))
    mean, figures = np.stack([result["cAD_1"], result["cRD_1"]], 3), {}
    for strength in (0, *strengths):
        smooth = regularised(result._inner, strength)
        found, steps = (
            smooth.diffusivities[:, 0].reshape(truth.shape),
            np.nanmean(smooth.diffusivities[:, 0, 1].reshape(size, -1), 1),
        )
        figures[strength] = {
            "rmse_cAD_cRD": np.sqrt(np.nanmean((found - truth) ** 2, (0, 1, 2))),
            "degrees": np.nanmean(angles(smooth.axes[:, 0], axes.reshape(-1, 3))),
            "share_of_step_in_one_voxel": (steps[size // 2] - steps[size // 2 - 1])
            / (steps[-6:].mean() - steps[:6].mean()),
            "inside_own_interval": 100 * np.mean((low <= found) & (found <= high)),
            "recentred_interval_covers": 100 * np.mean((low - mean <= truth - found) & (truth - found <= high - mean)),
        }
    return figures
