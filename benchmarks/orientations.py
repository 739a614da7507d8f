"""FODs against MRtrix, tracks through a crossing, and regularised fascicles. The first needs MRtrix3."""

import json
import tempfile
from pathlib import Path

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from matplotlib.figure import Figure

from benchmarks.common import run_parts, save_figure
from sbi_dmri.io.images.opening import read_all
from support.orientations import (
    CUSP,
    against_mrtrix,
    boundary,
    fod_cones,
    read_profile,
    run,
    write_crossing,
)


def crossing():
    with tempfile.TemporaryDirectory() as name:
        work, figures = Path(name), {}
        signal, crossed = write_crossing(work)
        run(
            "fit",
            work / "dwi.nii.gz",
            "--mask",
            work / "mask.nii.gz",
            "--model",
            "diamond",
            "--no-report",
            "--out",
            work / "fit",
        )
        for algorithm in ("deterministic", "probabilistic"):
            counts = []
            for label, masks in (("all", ()), ("through", ("--include", work / "end.nii.gz", "--profile"))):
                seeds = ("--seeds", work / "start.nii.gz", "--density", 5, "--algorithm", algorithm)
                run("track", work / "fit", *seeds, *masks, "--out", work / algorithm / label)
                counts.append(json.loads((work / algorithm / label / "run.json").read_text())["streamlines"])
            figures[f"{algorithm}_through"] = 100 * counts[1] / counts[0]
        profile, visits = (
            read_profile(work / "deterministic/through", "cFA"),
            read_all(work / "probabilistic/all/visits.nii.gz")[0],
        )
    low = CUSP.bvals <= 1000
    fa = (
        TensorModel(gradient_table(CUSP.bvals[low], bvecs=CUSP.bvecs[low])).fit(signal[:, 8:13, :, low]).fa.mean((1, 2))
    )
    figure = Figure(figsize=(10, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    figure.colorbar(left.imshow(visits[..., 0].sum(2).T, "magma", origin="lower"))
    left.set(title="visit probability, summed over slices", xticks=[], yticks=[])
    right.fill_between(profile["position_mm"], profile["q05"], profile["q95"], alpha=0.25, linewidth=0)
    right.plot(profile["position_mm"], profile["mean"], label="cFA, with its 90% interval")
    right.plot(2 * np.arange(30) + 1, fa[::-1], label="FA")
    right.axhline(1.5 / np.sqrt(1.7**2 + 2 * 0.2**2), color="k", linewidth=0.7, label="true cFA")
    right.set(xlabel="mm along the bundle", ylim=(0, 1))
    right.legend(frameon=False)
    save_figure(figure, "crossing")
    middle = np.abs(profile["node"] - 49.5) < 10
    figures["cFA_outside_inside"] = [
        profile["mean"][np.abs(profile["node"] - 49.5) > 20].mean(),
        profile["mean"][middle].mean(),
    ]
    return figures | {"FA_outside_inside": [fa[~crossed].mean(), fa[crossed].mean()]}


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (against_mrtrix, fod_cones, crossing, boundary)})
