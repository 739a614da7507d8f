"""Warnings that a protocol cannot inform a model, or that a posterior failed its own check."""

from collections.abc import Collection, Mapping

from sbi_dmri.findings import Finding
from sbi_dmri.flows.posterior import Posterior
from sbi_dmri.simulators import catalogue
from sbi_dmri.simulators.model import Model
from sbi_dmri.training.calibration import miscalibrated, score

# A parameter is uninformed if the scan leaves this share of the error of merely quoting the prior; judgement.
UNINFORMED = 0.9
_SIMULATIONS = 2000  # judgement

_OFTEN_ABSENT = ("D_h", "K_h")  # of hindered water, which most voxels have too little of


def structural_findings(model: Model) -> list[Finding]:
    """What can be told from the shells alone, before any training."""
    names = [p.name for p in model.reported]
    if catalogue.is_built_in(type(model)):
        verdict = catalogue.suitability(model.name, model.protocol)
        reasons = verdict.reasons
        affected = [name for name in verdict.affected if name in names]
    else:
        one_shell = len(model.protocol.shells) == 1 and len(model.prior.coordinates) > 2
        reasons = ["it has one shell"]
        affected = [name for name in names if name != "p2"] if one_shell else []
    if not affected:
        return []
    message = (
        f"This protocol cannot inform the model {model.name}: {', and '.join(reasons)}. The maps of "
        f"{', '.join(affected)} depend heavily on assumptions; do not read them as measurements."
    )
    return [Finding("protocol_unsuited", message, {"parameters": affected})]


def posterior_findings(posterior: Posterior, snr: float | None) -> list[Finding]:
    """What simulations say, at the scan's typical `snr`."""
    snr = None if snr is None else posterior.noise.nearest_snr(snr)
    rows = {row["parameter"]: row for row in score(posterior, snr, _SIMULATIONS, seed=0)}
    rows = {name: rows[name] for name in posterior.parameters if name in rows and name not in _OFTEN_ABSENT}
    failed = miscalibrated(posterior.calibration)
    return uninformed_findings(rows, snr, failed) + calibration_findings(posterior)


def uninformed_findings(
    rows: Mapping[str, Mapping[str, float]], snr: float | None, failed: Collection[str] = ()
) -> list[Finding]:
    """The map of a parameter that has `failed` its calibration may be sharp and wrong, and not the prior."""
    weak = [name for name, row in rows.items() if row["rmse"] > UNINFORMED * row["prior_rmse"]]
    if not weak:
        return []
    at = "" if snr is None else f" at SNR {snr:.0f}"
    shown = "are no better than a guess" if set(weak) & set(failed) else "show the prior, not the tissue"
    message = (
        f"On this protocol{at}, the data say almost nothing about {', '.join(weak)}: "
        f"in most voxels the maps of these {shown}."
    )
    return [Finding("uninformed", message, {"parameters": weak})]


def calibration_findings(posterior: Posterior) -> list[Finding]:
    failed = miscalibrated(posterior.calibration)
    if not failed:
        return []
    published = posterior.network.config.is_maf
    remedy = "The published recipe ignores noise; prefer the default." if published else "Train for more steps."
    message = f"On simulations, the intervals of {', '.join(failed)} do not cover as often as they claim. {remedy}"
    return [Finding("miscalibrated", message, {"parameters": failed})]
