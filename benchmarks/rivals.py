"""Speed and accuracy beside other packages, in one run on the same voxels. It needs the `peers` extra.

Rates leave out each tool's set-up, which is given apart. The slow tools fit only the first of the voxels, and
errors are compared on those.
"""

import contextlib
import io
import os
import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch

import sbi_dmri
from benchmarks.common import best_of, run_parts, timed
from benchmarks.departures import dispersed
from sbi_dmri.io.gradients import write_protocol
from sbi_dmri.io.images.grid import Grid
from sbi_dmri.io.images.maps import write_image
from support.data import DATA, scan
from support.fitting import fit, rician
from support.monte_carlo import text_data

MANY = 300_000


def _ours(signal, protocol, model, **options):
    """The result on `signal`, and the timings on it repeated."""
    result = fit(signal, protocol, model, **options)
    set_up = best_of(1, lambda: fit(signal[:: len(signal) // 50], protocol, model, **options))
    many = np.resize(signal, (MANY, signal.shape[1]))
    seconds = best_of(1, lambda: fit(many, protocol, model, **options))
    return result, {"set_up_seconds": set_up, "voxels_per_second": MANY / (seconds - set_up)}


def _beside(ours, theirs):
    return {"ours": ours, "theirs": theirs, "ratio": ours["voxels_per_second"] / theirs["voxels_per_second"]}


def _cylinders(repeats):
    """Camino's Monte Carlo signals at SNR 30, which neither tool's model made, and their intra-axonal fractions."""
    image, _ = scan("camino_cylinders")
    truth = np.tile(np.loadtxt(DATA / "camino_cylinders" / "true_fraction.txt"), repeats)
    return rician(np.tile(image.signal[:, 0, 0], (repeats, 1)), 1 / 30, seed=2), image.protocol, truth


def _amico(signal, protocol):
    """Our ndi·(1 − fwf) and timings, then AMICO's."""
    import amico

    result, ours = _ours(signal, protocol, "noddi")
    with tempfile.TemporaryDirectory() as work, contextlib.redirect_stdout(io.StringIO()):
        write_image(Path(work, "dwi.nii.gz"), signal[:, None, None], Grid.plain(signal.shape[:1]))
        write_protocol(protocol, Path(work, "dwi"))
        amico.setup()
        run = amico.Evaluation(work, ".", f"{work}/out")
        run.load_data("dwi.nii.gz", amico.util.fsl2scheme(f"{work}/dwi.bval", f"{work}/dwi.bvec"))
        run.set_model("NODDI")
        set_up = best_of(1, lambda: (run.generate_kernels(regenerate=True), run.load_kernels()))
        theirs = {"set_up_seconds": set_up, "voxels_per_second": len(signal) / best_of(1, run.fit)}
    ndi, _, fwf = run.RESULTS["MAPs"].reshape(-1, 3).T
    return result["ndi"] * (1 - result["fwf"]), ours, ndi * (1 - fwf), theirs


def amico_noddi():
    signal, protocol, truth = _cylinders(30)
    found, ours, amicos, theirs = _amico(signal, protocol)
    return _beside(ours | {"error": np.abs(found - truth).mean()}, theirs | {"error": np.abs(amicos - truth).mean()})


def amico_brain():
    """On the real slice, which has no truth."""
    image, mask = scan("brain_slice_15_shells")
    found, ours, amicos, theirs = _amico(image.signal[mask], image.protocol)
    return _beside(ours, theirs) | {"median_difference": np.nanmedian(np.abs(found - amicos))}


def smi():
    """SMI's Python port with its default prior. SBI_DMRI_SMI names `lib/smi.py` of designer2's wheel.

    Both tools are given σ. SMI trains its regression in every call, so its set-up is the time for a few voxels.
    """
    if "SBI_DMRI_SMI" not in os.environ:
        return {"skipped": "Unzip the wheel of designer2, and set SBI_DMRI_SMI to its lib/smi.py."}
    peer = runpy.run_path(os.environ["SBI_DMRI_SMI"])["SMI"]

    def by_smi(signal, protocol):
        image = signal.reshape(-1, 2, 2, len(protocol))  # it squeezes axes of length 1
        model = peer(bval=protocol.b, bvec=protocol.bvecs, noise_bias="rician")
        maps = model.fit(image, mask=np.ones(image.shape[:3], bool), sigma=np.full(image.shape[:3], 1 / 30))
        return {ours: maps[name].ravel() for name, ours in (("f", "axons"), ("Da", "D_a"), ("p2", "p2"))}

    def errors(maps, fraction, p2):
        return {name: np.abs(maps[name] - x).mean() for name, x in {"axons": fraction, "D_a": 2, "p2": p2}.items()}

    def both(signal, protocol, fraction, p2):
        result = fit(signal, protocol, "standard", sigma=1 / 30)
        ours = {"axons": result["f"] * (1 - result["f_w"]), "D_a": result["D_a"], "p2": result["p2"]}
        theirs, seconds = timed(lambda: by_smi(signal, protocol))
        return {"ours": errors(ours, fraction, p2), "theirs": errors(theirs, fraction, p2)}, seconds

    packed, two_shells = text_data("hexagonal_cylinders")
    packed, p2 = dispersed(packed, two_shells, 8)
    density = np.loadtxt(DATA / "hexagonal_cylinders" / "truth.tsv", skiprows=1)[:, 0]
    hexagonal = both(rician(np.tile(packed, (4, 1)), 1 / 30, seed=2), two_shells, np.tile(density, 4), p2)[0]
    signal, protocol, truth = _cylinders(10)
    camino, set_up = both(signal, protocol, truth, 1)
    seconds = best_of(1, lambda: by_smi(np.resize(signal, (MANY, len(protocol))), protocol))
    theirs = {"set_up_seconds": set_up, "voxels_per_second": MANY / (seconds - set_up)}
    rates = _beside(_ours(signal, protocol, "standard", sigma=1 / 30)[1], theirs)
    return rates | {"camino": camino, "hexagonal": hexagonal}


def dipy_force():
    """With a library of 20,000 simulations, in place of the default 500,000, which makes it faster."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.force import FORCEModel

    signal, protocol, truth = _cylinders(60)
    result, ours = _ours(signal, protocol, "standard")
    model = FORCEModel(gradient_table(protocol.bvals, bvecs=protocol.bvecs))
    with tempfile.TemporaryDirectory() as work:
        set_up = best_of(1, lambda: model.generate(num_simulations=20_000, output_path=f"{work}/library.npz"))
    found, seconds = timed(lambda: model.fit(signal))
    ours["error"] = np.abs(result["f"] * (1 - result["f_w"]) - truth).mean()
    theirs = {"set_up_seconds": set_up, "voxels_per_second": len(signal) / seconds}
    return _beside(ours, theirs | {"error": np.abs(found.nd - truth).mean()})


def swissknife_nexi(voxels=60):
    """Its default grid search and least squares, on direction averages; errors are medians of |ln ratio| for t_ex."""
    from graymatter_swissknife.models.find_model import find_model
    from graymatter_swissknife.models.parameters.acq_parameters import AcquisitionParameters
    from graymatter_swissknife.nls.gridsearch import find_nls_initialization
    from graymatter_swissknife.nls.nls import nls_parallel

    b, big = (x.ravel() for x in np.meshgrid([1, 2.5, 5, 7.5], [12.0, 20, 40]))
    protocol = sbi_dmri.Protocol(np.append(0, 1000 * b), small_delta=4, big_delta=np.append(12, big))
    prior = {"D_n": (1.5, 3)}  # within both tools' bounds
    made = sbi_dmri.simulate(protocol, "nexi", voxels, snr=200, noise="gaussian", prior=prior, seed=3)
    result, ours = _ours(made.signal, protocol, "nexi", sigma=made.sigma)
    model, table = find_model("NexiRiceMean"), AcquisitionParameters(b, big, small_delta=4)
    signal, floor = (made.signal[:, 1:] / made.signal[:, :1]).astype(float), np.full(voxels, 1e-3)

    def run(n):
        limits = model.param_lim
        start = find_nls_initialization(signal[:n], floor[:n], n, table, model, limits, model.grid_search_nb_points)
        return nls_parallel(signal[:n], n, model, table, limits, 1, start, n_cores=2)[0]

    with contextlib.redirect_stderr(io.StringIO()):
        set_up, (found, seconds) = best_of(1, lambda: run(2)), timed(lambda: run(voxels))
    theirs = {"set_up_seconds": set_up, "voxels_per_second": (voxels - 2) / (seconds - set_up)}
    for figures, t_ex, f_n in ((ours, result["t_ex"], result["f_n"]), (theirs, found[:, 0], found[:, 3])):
        figures["error_f_n"] = np.abs(f_n - made.truth["f_n"]).mean()
        figures["error_t_ex"] = np.median(np.abs(np.log(t_ex / made.truth["t_ex"])))
    return _beside(ours, theirs)


def sbi_posterior(voxels=100, simulations=20_000):
    """Its default NPE on the shells' invariants, sampled 10,000 times a voxel; errors are the RMSE of ndi."""
    from sbi.inference import NPE
    from sbi.utils import BoxUniform

    from sbi_dmri.summaries.invariants import ShellInvariants
    from sbi_dmri.training.published.fitting import NoTracker

    protocol = sbi_dmri.Protocol.named("hcp_1200")
    training, made = (sbi_dmri.simulate(protocol, "noddi", n, snr=30, seed=n) for n in (simulations, voxels))
    result, ours = _ours(made.signal, protocol, "noddi")
    theta = torch.tensor(np.column_stack([training.truth[name] for name in result.parameters]))
    x, observed = (ShellInvariants(protocol)(torch.tensor(own.signal)) for own in (training, made))
    torch.manual_seed(0)
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        prior = BoxUniform(torch.tensor([0, 0.01, 0]), torch.ones(3))
        trainer = NPE(prior, tracker=NoTracker(), show_progress_bars=False).append_simulations(theta, x)
        set_up = best_of(1, lambda: trainer.train(max_num_epochs=30))
        posterior = trainer.build_posterior()
        means, seconds = timed(
            lambda: [posterior.sample((10_000,), x=one, show_progress_bars=False)[:, 0].mean() for one in observed]
        )
    theirs = {"set_up_seconds": set_up, "voxels_per_second": voxels / seconds}
    for figures, ndi in ((ours, result["ndi"]), (theirs, np.array(means))):
        figures["error"] = np.sqrt(np.mean((ndi - made.truth["ndi"]) ** 2))
    return _beside(ours, theirs)


if __name__ == "__main__":
    run_parts(
        {part.__name__: part for part in (amico_noddi, amico_brain, smi, dipy_force, swissknife_nexi, sbi_posterior)}
    )
