"""Warnings that a protocol cannot inform a model, or that a posterior failed its own check."""

from collections.abc import Mapping

from sbi_dmri.acquisition.protocol import Protocol
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators import catalogue
from sbi_dmri.simulators.model import Model
from sbi_dmri.training.calibration import miscalibrated, score

# A parameter is uninformed if the scan leaves this share of the error of merely quoting the prior.
UNINFORMED = 0.9
_SIMULATIONS = 2000


def protocol_warnings(protocol: Protocol) -> list[str]:
    warnings = []
    if protocol.bvecs is None:
        warnings.append(
            "There are no b-vectors, so the volumes are taken as direction averages; if they are not, give --bvec. "
            "Averaging keeps the noise floor of magnitude data, which must have been removed beforehand."
        )
    if len(protocol.echoes) > 1:
        warnings.append("Each echo time is normalised by its own b = 0, but fractions remain weighted by T2.")
    return warnings


def structural_warnings(model: Model) -> list[str]:
    """What can be told from the shells alone, before any training."""
    names = [p.name for p in model.reported]
    if catalogue.is_built_in(type(model)):
        found = catalogue.suitability(model.name, model.protocol)
        reasons, affected = found.reasons, [name for name in found.affected if name in names]
    else:
        one_shell = len(model.protocol.shells) == 1 and len(model.prior.coordinates) > 2
        reasons, affected = ["it has one shell"], [name for name in names if one_shell and name != "p2"]
    if not affected:
        return []
    return [
        f"This protocol cannot inform the model {model.name}: {', and '.join(reasons)}. The maps of "
        f"{', '.join(affected)} depend heavily on assumptions; do not read them as measurements."
    ]


def posterior_warnings(posterior: Posterior, snr: float | None) -> list[str]:
    """What simulations say, at the scan's typical `snr`."""
    snr = None if snr is None else posterior.noise.nearest_snr(snr)
    rows = {row["parameter"]: row for row in score(posterior, snr, _SIMULATIONS, seed=0)}
    rows = {name: rows[name] for name in posterior.parameters if name in rows}
    return uninformed_warnings(rows, snr) + calibration_warnings(posterior)


def uninformed_warnings(rows: Mapping[str, Mapping[str, float]], snr: float | None) -> list[str]:
    if not (weak := [name for name, row in rows.items() if row["rmse"] > UNINFORMED * row["prior_rmse"]]):
        return []
    at = "" if snr is None else f" at SNR {snr:.0f}"
    return [
        f"On this protocol{at}, the data say almost nothing about {', '.join(weak)}: "
        "in most voxels the maps of these show the prior, not the tissue."
    ]


def calibration_warnings(posterior: Posterior) -> list[str]:
    if not (failed := miscalibrated(posterior.calibration)):
        return []
    published = posterior.network.config.joint == "maf"
    remedy = "The published recipe ignores noise; prefer the default." if published else "Train for more steps."
    return [f"On simulations, the intervals of {', '.join(failed)} do not cover as often as they claim. {remedy}"]
