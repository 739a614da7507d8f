"""Rates on arrays, and whole commands. Run it on an idle machine.

Each is given beside a yardstick from the same run: dipy's tensor fit of the same voxels, or nibabel's reading.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import sbi_dmri
from benchmarks.common import best_of, run_parts, timed
from sbi_dmri.inference.maps import Measurements, posterior_maps
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import image_writer, write_image
from support.data import DATA
from support.fitting import fit

HCP_SHAPE = (145, 174, 145)
# A child's own high-water mark; the one that the system reports for it starts from its parent's.
_MEASURED = """
import sys
from sbi_dmri.cli.main import main
try:
    sys.exit(main())
finally:
    print([line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")][0])
"""


def on_arrays(model, name, voxels=400_000):
    protocol = sbi_dmri.Protocol.named(name)
    signal = np.tile(sbi_dmri.simulate(protocol, model, voxels // 20, snr=50).signal, (20, 1))
    tensor = TensorModel(gradient_table(protocol.bvals, bvecs=protocol.bvecs))
    yardstick = 10_000 / best_of(2, lambda: tensor.fit(signal[:10_000]))
    few = fit(signal[:1000], protocol, model)
    set_up = best_of(2, lambda: fit(signal[:10], protocol, model))
    seconds = best_of(2, lambda: fit(signal, protocol, model))
    # The posterior maps alone, without copying the signal, estimating σ or testing for misfit.
    told = (few._inner.posterior, signal, np.tile(np.float32([0.02, 0]), (voxels, 1)), np.arange(voxels))
    alone = best_of(2, lambda: posterior_maps(Measurements(*told), lambda chunk: chunk.sigma))
    return {
        "source": few.record["posterior_source"],
        "set_up_seconds": set_up,
        "voxels_per_second": voxels / seconds,
        "voxels_per_second_maps_alone": voxels / alone,
        "ratio_to_tensor_fit": voxels / seconds / yardstick,
        "joint_draws_per_second": 5e5 / best_of(2, lambda: few.samples(500)),
    }


def _command(folder, *arguments):
    """Seconds and peak GB of `sbi-dmri`, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", _MEASURED, *map(str, arguments)], {"SBI_DMRI_CACHE": cache}
        run, seconds = timed(
            lambda: subprocess.run(command, cwd=folder, env=os.environ | environment, check=True, capture_output=True)
        )
    return {"seconds": seconds, "gigabytes": int(run.stdout.split()[-1]) * 1024 / 1e9}


def write_brain(folder, shape, voxels):
    """An ellipsoid of the phantom's tissue at SNR 30, in float32 with zeros around it, as the HCP's files are."""
    made = sbi_dmri.simulate(sbi_dmri.Protocol.named("hcp_1200"), "standard", phantom=True)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    radius = np.sqrt(x**2 + y**2 + z**2)
    edge = np.sort(radius, None)[voxels]
    mask, grid, rng = radius < edge, Grid.plain(shape), np.random.default_rng(0)
    stretch = 0.9 * radius[mask] / edge / (np.hypot(x, y)[mask] + 1e-9)
    i, j = (((u[mask] * stretch + 1) / 2 * (n - 1)).round().astype(int) for u, n in zip((x, y), (56, 68), strict=True))
    volume = np.zeros(shape, np.float32, order="F")
    with image_writer(folder / "dwi.nii.gz", (*shape, len(made.protocol)), "f4", grid) as write:
        for clean in np.moveaxis(made.signal[:, :, 0], 2, 0):
            real, imaginary = 100 * rng.standard_normal((2, len(i)), np.float32)
            volume[mask] = np.hypot(3000 * clean[i, j] + real, imaginary)
            write(volume)
    write_image(folder / "mask.nii.gz", mask.astype(np.uint8), grid)
    write_protocol(made.protocol, folder / "dwi")
    return int(mask.sum())


def whole_brain(share=1.0, read=True):
    """From .nii.gz to all maps and the report, for a `share` of an HCP brain's voxels."""
    with tempfile.TemporaryDirectory() as name:
        folder, shape = Path(name), tuple(round(size * share ** (1 / 3)) for size in HCP_SHAPE)
        voxels = write_brain(folder, shape, int(800_000 * share))
        os.sync()
        arguments = ("fit", "dwi.nii.gz", "--mask", "mask.nii.gz", "--model", "standard", "--out", "out", "--overwrite")
        runs = [_command(folder, *arguments) for _ in range(2 if read else 1)]
        figures = {"voxels": voxels} | min(runs, key=lambda run: run["seconds"])
        # The masked signal, and 13 maps of each of 6 parameters.
        figures["gigabytes_beyond_signal_and_maps"] = figures["gigabytes"] - voxels * 4 * (288 + 78) / 1e9
        if read:
            figures["nibabel_seconds"] = best_of(2, lambda: nib.load(folder / "dwi.nii.gz").get_fdata(dtype="f4"))
            figures["ratio_to_nibabel"] = figures["seconds"] / figures["nibabel_seconds"]
    return figures


def start_up():
    folder = DATA / "brain_slice_15_shells"
    scan = (folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz")
    commands = {
        "help": ["--help"],
        "inspect": ["inspect", *scan],
        "inspect without a mask": ["inspect", scan[0]],
        "fit": ["fit", *scan, "--model", "standard", "--out", "out", "--overwrite"],
    }
    with tempfile.TemporaryDirectory() as work:
        figures = {key: min(_command(work, *words)["seconds"] for _ in range(2)) for key, words in commands.items()}
        figures["fit, no report"] = min(_command(work, *commands["fit"], "--no-report")["seconds"] for _ in range(2))
        figures["fit, fine-tuned"] = _command(work, *commands["fit"], "--prior", "D_a=1.5,3")["seconds"]
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import torch"], check=True)
    return figures | {"import torch": time.perf_counter() - started}


def training(steps=5000):
    protocol = sbi_dmri.Protocol.named("hcp_1200")
    return {"seconds": best_of(1, lambda: sbi_dmri.train(protocol, "standard", steps=steps, progress=False))}


def shared_training(steps=600):
    """A short training alone, and beside one process that never rests."""
    training(10)
    alone = training(steps)["seconds"]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            return {"alone": alone, "ratio_beside_a_busy_process": training(steps)["seconds"] / alone}
        finally:
            busy.kill()


if __name__ == "__main__":
    run_parts(
        {
            "speed_standard": lambda: on_arrays("standard", "hcp_1200", 800_000),
            "speed_noddi": lambda: on_arrays("noddi", "hcp_1200"),
            "speed_sandix": lambda: on_arrays("sandix", "multi_delta"),
            "speed_diamond": lambda: on_arrays("diamond", "cusp65", 200_000),
            "speed_diamond_hcp": lambda: on_arrays("diamond", "hcp_1200", 100_000),
            "tenth_of_a_brain": lambda: whole_brain(0.1),
            "whole_brain": whole_brain,
            "ten_brains": lambda: whole_brain(10, read=False),
            "start_up": start_up,
            "training": training,
            "shared_training": shared_training,
        }
    )
