"""A phantom, fitted, beside its truth."""

import logging
from pathlib import Path

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.io.output.folder import check_output, output_folder
from sbi_dmri.report.fit_page import write_report
from sbi_dmri.results.outputs import overview_figure, writing_maps
from sbi_dmri.results.record import run_record
from sbi_dmri.workflows.fit import fit
from sbi_dmri.workflows.simulate import simulate, write_simulation

log = logging.getLogger("sbi_dmri")

SNR = 50.0


def demo(out: Path, overwrite: bool, steps: int | None, seed: int, device: str) -> None:
    check_output(out, overwrite, "demo")
    phantom = simulate(Protocol.named("demo"), "standard", snr=SNR, phantom=True, seed=seed)
    result = fit(phantom.signal, phantom.protocol, "standard", steps=steps, device=device)
    with output_folder(out, overwrite, "demo", run_record(result, {"dwi": ["phantom/dwi.nii.gz"]}, seed)) as folder:
        grid = write_simulation(folder / "phantom", phantom)
        with writing_maps(folder, result, grid):
            overview_figure(result, grid, phantom.truth).savefig(folder / "overview.png", dpi=100)
            write_report(folder / "report.html", result, grid, "a simulated phantom", truth=phantom.truth)
    inside = phantom.mask & (result.status == 1)
    for name in result.parameters:
        truth = phantom.truth[name][inside]
        held = (result.map(name, "q05")[inside] <= truth) & (truth <= result.map(name, "q95")[inside])
        error = np.abs(result[name][inside] - truth).mean()
        log.info(
            "%-9s mean error %.3f; the 90%% interval holds the truth in %.0f%%",
            name,
            error,
            100 * held.mean(),
        )
    log.info("Wrote the maps to %s. Open %s to see them beside the truth.", out, out / "report.html")
