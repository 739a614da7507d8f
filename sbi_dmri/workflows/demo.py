"""A phantom, fitted, beside its truth."""

import logging
from pathlib import Path

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.io.output.folder import check_output, output_folder
from sbi_dmri.report.fit_page import write_report
from sbi_dmri.results.outputs import overview_figure, writing_maps
from sbi_dmri.results.record import run_record
from sbi_dmri.scan.status import Status
from sbi_dmri.workflows.fit import fit
from sbi_dmri.workflows.simulate import simulate, write_simulation

log = logging.getLogger("sbi_dmri")

SNR = 50.0


def demo(out: Path, overwrite: bool, steps: int | None, seed: int, device: str) -> None:
    check_output(out, overwrite, "demo")
    phantom = simulate(Protocol.named("demo"), "standard", snr=SNR, phantom=True, seed=seed)
    fitted = fit(phantom.signal, phantom.protocol, "standard", steps=steps, device=device)._inner
    with output_folder(out, overwrite, "demo", run_record(fitted, {"dwi": ["phantom/dwi.nii.gz"]}, seed)) as folder:
        grid = write_simulation(folder / "phantom", phantom)
        with writing_maps(folder, fitted, grid):
            overview_figure(fitted, grid, phantom.truth).savefig(folder / "overview.png", dpi=100)
            write_report(folder / "report.html", fitted, grid, "a simulated phantom", truth=phantom.truth)
    inside = phantom.mask & (fitted.status == Status.FITTED)
    for name in fitted.parameters:
        truth = phantom.truth[name][inside]
        mean, q05, q95 = (fitted.image(name, statistic)[inside] for statistic in ("mean", "q05", "q95"))
        error = np.abs(mean - truth).mean()
        coverage = np.mean((q05 <= truth) & (truth <= q95))
        log.info("%-9s mean error %.3f; the 90%% interval holds the truth in %.0f%%", name, error, 100 * coverage)
    log.info("Wrote the maps to %s. Open %s to see them beside the truth.", out, out / "report.html")
