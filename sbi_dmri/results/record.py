"""What run.json says of a fit."""

from dataclasses import asdict
from typing import Any

from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.io.output.folder import versions
from sbi_dmri.results.fitted import FittedScan
from sbi_dmri.scan.gains import inferred_gains
from sbi_dmri.scan.scan import Scan
from sbi_dmri.scan.status import Status


def fit_record(posterior: Posterior, scan: Scan) -> dict[str, Any]:
    model = posterior.model
    return {
        "model": model.name,
        "model_options": model.chosen,
        "ideal_tissue": not model.has_departures,
        "protocol": model.protocol.describe(),
        "prior": {
            p.name: {"value": p.low} if p.is_fixed else {"low": p.low, "high": p.high, "scale": p.scale}
            for p in model.prior.parameters.values()
        },
        "free_water_diffusivity": model.free_water,
        "units": {p.name: p.unit for p in model.reported},
        "summary": posterior.features.summary.name,
        "noise": asdict(posterior.noise) | {"sigma": scan.sigma_method, "median_snr": scan.median_snr()},
        "mask": scan.mask_method,
        "voxels": {code.name.lower(): int((scan.status == code).sum()) for code in Status if code},
        "calibration": None if posterior.serves_any_protocol else posterior.calibration,
    }


def run_record(fitted: FittedScan, inputs: dict[str, Any], seed: int) -> dict[str, Any]:
    """It shares the lists of warnings and findings with `fitted`, so those that arise during writing reach it."""
    if "inferred" in inputs:
        inputs = inputs | {"inferred": inputs["inferred"] + inferred_gains(fitted.findings)}
    return {"warnings": fitted.warnings, "inputs": inputs, "seed": seed} | fitted.record | {"versions": versions()}
