"""Against other packages. These need the `peers` extra."""

import contextlib
import io
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import torch

import sbi_dmri
from benchmarks.common import FIGURES, OWN_STEPS, WORK
from benchmarks.real_scans import medians
from sbi_dmri.results.outputs import overview_figure
from sbi_dmri.simulators.compartments import Encoding
from sbi_dmri.simulators.exchange import karger
from support import reference
from support.data import DATA, scan
from support.fitting import fit, ideal_fit

CORTEX = np.s_[19:23, 40:60]


def signals():
    """The largest differences over 200 tissues from the prior, as shares of S₀."""
    from graymatter_swissknife.models.NEXI.functions.scipy_nexi import nexi_signal
    from graymatter_swissknife.models.NEXI.functions.scipy_smex import smex_signal
    from graymatter_swissknife.models.SANDI.functions.scipy_sandi import sandi_signal
    from graymatter_swissknife.models.SANDIX.functions.scipy_sandix import sandix_signal

    b, big = (x.ravel() for x in np.meshgrid([0.5, 1, 2.5, 5, 10], [12.0, 20, 40]))
    small = 5.0
    protocol = sbi_dmri.Protocol(1000 * b, small_delta=small, big_delta=big)

    def cells(p):  # the peer's fractions: the cells of the voxel, the radius, the somas of the cells
        return p["f_n"] + p["f_s"], p["r_s"], p["f_s"] / (p["f_n"] + p["f_s"])

    def each(function):
        return lambda p: [function(p, *encoding) for encoding in zip(b, big, strict=True)]

    theirs = {
        ("nexi", "short"): each(
            lambda p, b, big: nexi_signal(p["t_ex"], p["D_n"], p["D_e"], p["D_e"], p["f_n"], b, big - small / 3)
        ),
        ("nexi", "finite"): lambda p: smex_signal(p["t_ex"], p["D_n"], p["D_e"], p["f_n"], b, big, small),
        ("sandi", None): each(lambda p, b, big: sandi_signal(p["D_n"], p["D_e"], *cells(p), b, big, small)),
        ("sandix", "finite"): each(
            lambda p, b, big: sandix_signal(p["t_ex"], p["D_n"], p["D_e"], *cells(p), b, big, small)
        ),
    }
    figures = {}
    for (model, pulses), signal in theirs.items():
        made = sbi_dmri.simulate(protocol, model, 200, model_options=pulses and {"pulses": pulses})
        tissues = [{name: float(values[i]) for name, values in made.truth.items()} for i in range(200)]
        figures[f"{model} {pulses or ''}"] = np.abs(made.signal - [np.ravel(signal(p)) for p in tissues]).max()
    return {"graymatter_swissknife": figures, "karger": _karger()}


def _karger():
    errors = {"matrix_exponential": [], "integrated_waveform": []}
    for b, xi, f, d_n, d_e, log_t in np.random.default_rng(0).uniform(
        (0, 0, 0, 0.1, 0.1, 0), (10, 1, 1, 3, 3, 5), (300, 6)
    ):
        tissue = (f, d_n, d_e, np.exp(log_t))
        encoding = Encoding(torch.tensor([[b]]), torch.tensor([[b * xi**2]]), ((12.9, 21.8),))
        short, finite = (float(karger(encoding, *torch.tensor(tissue), finite)) for finite in (False, True))
        errors["matrix_exponential"].append(short - reference.karger_short(b, xi, *tissue, 17.5))
        errors["integrated_waveform"].append(finite - reference.karger_finite(b, xi, *tissue, 12.9, 21.8))
    return {name: np.abs(found).max() for name, found in errors.items()}


def exchange_slice():
    folder = DATA / "exchange_slice"
    image, mask = scan("exchange_slice", small_delta=folder / "small_delta.txt", big_delta=folder / "big_delta.txt")
    figures = {}
    for model, pulses in (("nexi", "short"), ("nexi", "finite"), ("sandix", "finite")):
        result = ideal_fit(image.signal, image.protocol, model, mask=mask, model_options={"pulses": pulses})
        figures[f"{model} {pulses}"] = medians(result, CORTEX)
        if pulses == "finite":
            overview_figure(result._inner, image._inner.grid).savefig(FIGURES / f"exchange_{model}.png", dpi=90)
    own = ideal_fit(image.signal, image.protocol, "sandix", mask=mask, steps=OWN_STEPS)
    return figures | {"sandix, trained": medians(own, CORTEX)}


def _amico(name):
    """ndi, odi and fwf."""
    import amico

    folder = DATA / name
    mask = folder / "mask.nii.gz"
    with tempfile.TemporaryDirectory() as work, contextlib.redirect_stdout(io.StringIO()):
        amico.setup()
        scheme = amico.util.fsl2scheme(str(folder / "dwi.bval"), str(folder / "dwi.bvec"), f"{work}/dwi.scheme")
        run = amico.Evaluation(work, ".", f"{work}/out")
        run.load_data(str(folder / "dwi.nii.gz"), scheme, str(mask) if mask.exists() else None)
        run.set_model("NODDI")
        run.generate_kernels(regenerate=True)
        run.load_kernels()
        run.fit()
        run.save_results()
        return {
            key: nib.load(Path(work, "out", f"fit_{key.upper()}.nii.gz")).get_fdata() for key in ("ndi", "odi", "fwf")
        }


def _tissue(image, mask):
    """Brain without fluid or scalp, chosen from the signal alone."""
    from sbi_dmri.scan.mask.automatic import automatic_mask

    shell = next(shell for shell in image.protocol.shells if shell.bval == 1000)
    s0 = image.signal[..., image.protocol.is_b0].mean(-1)
    slow = image.signal[..., shell.volumes].mean(-1) > np.exp(-1.2) * s0
    return mask & slow & automatic_mask(image.signal, image.protocol)[0]


def amico_noddi():
    image, mask = scan("brain_slice_15_shells")
    ours, theirs = fit(image.signal, image.protocol, "noddi", mask=mask), _amico("brain_slice_15_shells")
    overview_figure(ours._inner, image._inner.grid, theirs).savefig(WORK / "brain_noddi.png", dpi=90)
    tissue = _tissue(image, mask) & (ours.status == 1)
    results = {"default": ours, "ideal": ideal_fit(image.signal, image.protocol, "noddi", mask=mask)}
    figures = {
        kind: {key: np.corrcoef(result[key][tissue], theirs[key][tissue])[0, 1] for key in theirs}
        for kind, result in results.items()
    }
    cylinders, truth = scan("camino_cylinders")[0], np.loadtxt(DATA / "camino_cylinders" / "true_fraction.txt")
    fits = {"ours": fit(cylinders.signal, cylinders.protocol, "noddi"), "amico": _amico("camino_cylinders")}
    errors = {key: np.abs((maps["ndi"] * (1 - maps["fwf"])).ravel() - truth).mean() for key, maps in fits.items()}
    return figures | {"voxels": int(tissue.sum()), "misfit": ours.misfit[tissue].mean(), "camino": errors}


def dipy_tensor():
    """The posterior mean against dipy's weighted least squares, on the shells up to b = 1000."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    image, mask = scan("brain_slice_15_shells")
    tissue, low = _tissue(image, mask), image.protocol.bvals <= 1000
    protocol = image.protocol.take(low)
    ours = ideal_fit(image.signal[..., low], protocol, "dti", mask=mask)
    overview_figure(ours._inner, image._inner.grid).savefig(WORK / "brain_dti.png", dpi=90)
    table = gradient_table(protocol.b, bvecs=protocol.bvecs, b0_threshold=0)
    theirs = TensorModel(table).fit(image.signal[tissue][:, low])
    return {
        name: {
            "correlation": np.corrcoef(ours[name][tissue], getattr(theirs, name))[0, 1],
            "median_difference": np.median(ours[name][tissue] - getattr(theirs, name)),
        }
        for name in ("fa", "md", "ad", "rd")
    }
