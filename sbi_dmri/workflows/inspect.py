"""A scan as it is understood, before anything is fitted. Free of torch, so that it answers quickly."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.errors import NothingToFit
from sbi_dmri.findings import Finding, recorded
from sbi_dmri.io.scan import StoredScan
from sbi_dmri.scan.directions import reference_findings
from sbi_dmri.scan.gains import inferred_gains
from sbi_dmri.scan.scan import Settings
from sbi_dmri.scan.stages import prepare
from sbi_dmri.simulators.catalogue import MODELS, suitability


def inspect_protocol(protocol: Protocol, repair: bool = True) -> dict[str, Any]:
    models = {name: asdict(suitability(name, protocol)) for name in MODELS}
    if protocol.is_b0.any():
        findings = reference_findings(protocol, repair)
    else:
        findings = [Finding("no_b0", "A b = 0 volume is missing, so the signal cannot be normalised and fitted.")]
    return protocol.describe() | {"models": models} | recorded(findings)


def inspect_scan(stored: StoredScan, settings: Settings) -> dict[str, Any]:
    description = inspect_protocol(stored.protocol) | {"shape": list(stored.grid.shape), "inferred": stored.inferred}
    if not stored.protocol.is_b0.any():
        return description
    # Where an echo time has no b = 0 of its own, only a model of relaxation can fit the scan.
    lacks_b0 = len(stored.protocol.reference_groups) < len(stored.protocol.echoes)
    try:
        scan = prepare(stored.series, stored.protocol, replace(settings, orientations=True, relaxation=lacks_b0))
    except NothingToFit as error:
        refusal = Finding("nothing_to_fit", str(error))
        if error.scan is None:
            return description | recorded([*stored.findings, refusal])
        scan = error.scan.having(refusal)
    description["inferred"] = stored.inferred + inferred_gains(scan.findings)
    sigma = None if scan.sigma is None else float(np.median(scan.sigma.values[scan.usable]))
    if scan.free_water is not None:
        description["free_water_diffusivity"] = scan.free_water
    description["mask"] = {"voxels": len(scan.status), "method": scan.mask_method}
    description["noise"] = {
        "kind": scan.noise.kind,
        "sigma": sigma,
        "snr": scan.median_snr(),
        "method": scan.sigma_method,
    }
    return description | recorded([*stored.findings, *scan.findings])
