"""Data that our simulators did not make: Monte Carlo cylinders, a brain, a voxel and a phantom."""

import numpy as np

from benchmarks.common import FIGURES, WORK, run_parts
from sbi_dmri.results.outputs import overview_figure
from support.data import DATA, scan
from support.fitting import fit

NOISE_DRAWS = 20


def medians(result, where=...):
    fitted = result.status[where] == 1
    return {
        name: {s: np.median(result.map(name, s)[where][fitted]) for s in ("mean", "q05", "q95", "information")}
        for name in result.parameters
    } | {"snr": result.record["noise"]["median_snr"], "warnings": result.warnings}


def brain():
    image, mask = scan("brain_slice_15_shells")
    result = fit(image.signal, image.protocol, "standard", mask=mask)
    FIGURES.mkdir(exist_ok=True)
    overview_figure(result._inner, image._inner.grid).savefig(FIGURES / "brain_standard.png", dpi=90)
    return medians(result)


def hcp_mgh_voxel():
    image, _ = scan("hcp_mgh_voxel", small_delta=12.9, big_delta=21.8)
    return medians(fit(image.signal, image.protocol, "sandi"))


def liquid_crystal():
    image, _ = scan("liquid_crystal_btensor", bshape=DATA / "liquid_crystal_btensor" / "bshape.txt")
    result = fit(image.signal, image.protocol, "standard")
    overview_figure(result._inner, image._inner.grid).savefig(WORK / "liquid_crystal.png", dpi=90)
    return medians(result)


if __name__ == "__main__":
    run_parts({part.__name__: part for part in (brain, hcp_mgh_voxel, liquid_crystal)})
