"""Training time and mapping rate. Run it on an idle machine.

Each is given beside a yardstick from the same run, dipy's least-squares tensor fit of the same voxels.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import sbi_dmri
from benchmarks.common import fit, rician, run_parts
from sbi_dmri.inference import maps
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images import Grid, write_image


def _timed(function):
    started = time.perf_counter()
    value = function()
    return value, time.perf_counter() - started


def _best_of_two(function):
    return min(_timed(function)[1] for _ in range(2))


def measure(model, name, voxels=200_000, steps=None):
    protocol = sbi_dmri.Protocol.named(name)
    posterior, training = _timed(lambda: sbi_dmri.train(protocol, model, steps=steps, progress=False))
    signal = np.tile(sbi_dmri.simulate(protocol, model, voxels // 10, snr=50).signal, (10, 1))
    tensor = TensorModel(gradient_table(protocol.bvals, bvecs=protocol.bvecs))
    yardstick = 10_000 / _best_of_two(lambda: tensor.fit(signal[:10_000]))
    rate = voxels / _best_of_two(lambda: fit(signal, protocol, posterior=posterior))
    told, rows = np.tile([0.02, 0], (voxels, 1)), np.arange(voxels)
    maps_alone = voxels / _best_of_two(
        lambda: maps.statistics(posterior, maps.extract_features(posterior, signal, told, rows))
    )
    few = fit(signal[:1000], protocol, posterior=posterior)
    return {
        "training_seconds": training,
        "training_in_tensor_fits": training * yardstick,
        "voxels_per_second": rate,
        "voxels_per_second_without_diagnostics": maps_alone,
        "ratio_to_tensor_fit": rate / yardstick,
        "joint_draws_per_second": 2e5 / _best_of_two(lambda: few.samples(200)),
    }


# Runs `fit`, and reports the time spent in the misfit test and the report, and in all.
_TIMED_FIT = """
import sys, time
started, spent = time.perf_counter(), [0.0]
from sbi_dmri.cli.main import main
from sbi_dmri.diagnostics.misfit import MisfitTest
from sbi_dmri.workflows import fit
def timed(function):
    def wrapper(*arguments, **keywords):
        start = time.perf_counter()
        value = function(*arguments, **keywords)
        spent[0] += time.perf_counter() - start
        return value
    return wrapper
report = timed(lambda: __import__("sbi_dmri.workflows.report").workflows.report)()
MisfitTest.__call__, report.write_report = timed(MisfitTest.__call__), timed(report.write_report)
fit.bound_warnings, fit.posterior_warnings = timed(fit.bound_warnings), timed(fit.posterior_warnings)
assert main(sys.argv[1:]) == 0
print(spent[0], time.perf_counter() - started)
"""


def whole_brain():
    """A 2 mm brain on the HCP protocol: the phantom's slice, stacked, from .nii.gz to all maps and the report."""
    made = sbi_dmri.simulate(sbi_dmri.Protocol.named("hcp_1200"), "standard", phantom=True)
    clean = np.zeros((96, 96, 80, len(made.protocol)), np.float32)
    clean[20:76, 14:82] = 1000 * made.signal
    fit(made.signal[28, 10:12, 0], made.protocol, "standard")  # trains it, if need be
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_image(folder / "dwi.nii.gz", rician(clean, 25, seed=0).astype(np.int16), Grid.plain(clean.shape[:3]))
        write_image(folder / "mask.nii.gz", (clean[..., 0] > 0).astype(np.uint8), Grid.plain(clean.shape[:3]))
        write_protocol(made.protocol, folder / "dwi")
        arguments = ["fit", "dwi.nii.gz", "--mask", "mask.nii.gz", "--model", "standard", "--out", "out"]
        run = subprocess.run(
            [sys.executable, "-c", _TIMED_FIT, *arguments], cwd=folder, check=True, stdout=subprocess.PIPE
        )
    diagnostics, total = map(float, run.stdout.split())
    return {
        "voxels": int((clean[..., 0] > 0).sum()),
        "seconds": total,
        "added_by_diagnostics": diagnostics / (total - diagnostics),
    }


if __name__ == "__main__":
    run_parts(
        {
            "speed_standard": lambda: measure("standard", "hcp_1200"),
            "speed_sandix": lambda: measure("sandix", "hcp_mgh"),
            "speed_diamond": lambda: measure("diamond", "cusp65", 30_000),
            "speed_diamond_hcp": lambda: measure("diamond", "hcp_1200", 30_000, steps=200),
            "whole_brain": whole_brain,
        }
    )
