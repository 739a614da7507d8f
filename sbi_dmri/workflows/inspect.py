"""A scan as it is understood, before anything is fitted. Free of torch, so that it answers quickly."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.inference.voxels import Voxels
from sbi_dmri.io.scan import Scan
from sbi_dmri.simulators.catalogue import MODELS, suitability


def inspect_protocol(protocol: Protocol) -> dict[str, Any]:
    models = {name: asdict(suitability(name, protocol)) for name in MODELS}
    complete = all(protocol.is_b0[echo].any() for echo in protocol.echoes)
    warnings = [] if complete else ["A b = 0 volume is missing, so the signal cannot be normalised and fitted."]
    return protocol.describe() | {"models": models, "warnings": warnings}


def inspect_scan(
    scan: Scan, mask: np.ndarray | None, sigma: np.ndarray | float | None, ventricles: np.ndarray | None
) -> dict[str, Any]:
    found = inspect_protocol(scan.protocol) | {"shape": list(scan.grid.shape), "inferred": scan.inferred}
    if found["warnings"]:
        return found
    voxels = Voxels.select(scan.series, scan.protocol, mask)
    real_valued = scan.protocol.bvecs is None or voxels.is_real_valued()
    coils = None if real_valued else 1
    if sigma is None:
        voxels.estimate_sigma(coils)
        voxels.allow_for_denoising(coils, False)
    else:
        voxels.set_sigma(sigma, coils)
    noise: dict[str, Any] = {"kind": "gaussian" if real_valued else "rician", "sigma": None, "snr": None}
    if voxels.sigma is not None and (snr := voxels.snr()) is not None and snr.size:
        noise |= {"sigma": float(np.median(voxels.sigma[voxels.usable])), "snr": float(np.median(snr))}
    if ventricles is not None:
        found["free_water_diffusivity"] = voxels.free_water(scan.series, ventricles, coils)
    return found | {
        "mask": {"voxels": len(voxels.status), "method": voxels.mask_method},
        "noise": noise | {"method": voxels.sigma_method},
        "warnings": scan.warnings + voxels.warnings,
    }
