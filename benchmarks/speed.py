"""Training time and mapping rate. Run it on an idle machine.

Each is given beside a yardstick from the same run, dipy's least-squares tensor fit of the same voxels.
"""

import time

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel

import sbi_dmri
from benchmarks.common import fit, run_parts

VOXELS = 200_000


def _timed(function):
    started = time.perf_counter()
    value = function()
    return value, time.perf_counter() - started


def _best_of_three(function):
    return min(_timed(function)[1] for _ in range(3))


def measure(model, name):
    protocol = sbi_dmri.Protocol.named(name)
    posterior, training = _timed(lambda: sbi_dmri.train(protocol, model, progress=False))
    signal = np.tile(sbi_dmri.simulate(protocol, model, VOXELS // 10, snr=50).signal, (10, 1))
    tensor = TensorModel(gradient_table(protocol.bvals, bvecs=protocol.bvecs))
    yardstick = 20_000 / _best_of_three(lambda: tensor.fit(signal[:20_000]))
    rate = VOXELS / _best_of_three(lambda: fit(signal, protocol, posterior=posterior))
    few = fit(signal[:1000], protocol, posterior=posterior)
    return {
        "training_seconds": training,
        "training_in_tensor_fits": training * yardstick,
        "voxels_per_second": rate,
        "ratio_to_tensor_fit": rate / yardstick,
        "joint_draws_per_second": 1e6 / _best_of_three(lambda: few.samples(1000)),
    }


if __name__ == "__main__":
    run_parts(
        {
            "speed_standard": lambda: measure("standard", "hcp_1200"),
            "speed_sandix": lambda: measure("sandix", "hcp_mgh"),
        }
    )
