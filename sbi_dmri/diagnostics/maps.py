"""Findings on a whole scan's maps: much misfit, and posteriors that pile up at a bound of the prior."""

import numpy as np

from sbi_dmri.findings import Finding
from sbi_dmri.simulators.model import Model
from sbi_dmri.simulators.prior import Parameter

# All of these are judgement.
MUCH_MISFIT = 0.2  # share of the fitted voxels
NEAR_BOUND = 0.04  # share of the prior's range
PILED_UP = 0.2  # share of the voxels that the model explains
_FEWEST_VOXELS = 20  # from which to tell that they pile up
_NEAR_NATURAL = 0.021  # a unitless prior that ends 0.02 short of what is possible cannot usefully be widened


def misfit_findings(misfit: np.ndarray, sigma_known: bool, shipped: bool) -> list[Finding]:
    """`misfit` [fitted voxels] marks those that the model cannot explain."""
    if not misfit.size or misfit.mean() <= MUCH_MISFIT:
        return []
    share = float(misfit.mean())
    noise = "a σ that is too small, or denoised data" if sigma_known else "a very low SNR"
    remedy = " In such voxels, --train-steps 5000 may stray less than the shipped posterior." if shipped else ""
    message = (
        f"The model cannot explain {100 * share:.0f}% of the voxels (qc/misfit); do not trust their maps. "
        f"Likely causes: b-values in other units; {noise}; volumes in another order than the table; ex vivo tissue "
        "(give --free-water-diffusivity); a mask that takes in more than the brain; or a model that does not suit."
    )
    return [Finding("much_misfit", message + remedy, {"share": share, "voxels": int(misfit.size)})]


def bound_findings(model: Model, medians: dict[str, np.ndarray], explained: np.ndarray) -> list[Finding]:
    """Only the `medians` of voxels that the model has `explained` count. A bound that nature sets is passed over."""
    findings = []
    for p in model.reported:
        prior = model.limiting_prior(p.name)
        if prior is None:
            continue
        values = medians[p.name][explained & np.isfinite(medians[p.name])]
        if len(values) < _FEWEST_VOXELS:
            continue
        transform = {"log": np.log, "cubic": np.cbrt}.get(prior.scale, np.asarray)
        reach = NEAR_BOUND * (transform(prior.high) - transform(prior.low))
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            share = float(np.mean(np.abs(transform(values) - transform(bound)) < reach))
            if share > PILED_UP and not _is_natural(bound, prior, model.natural_minima.get(p.name, 0)):
                message = (
                    f"In {100 * share:.0f}% of voxels, {p.name} piles up at its prior's {side} bound, {bound:.3g}. The "
                    f"truth may lie beyond it, which biases other maps too. Widen it with --prior {prior.name}=LO,HI."
                )
                figures = {"parameter": p.name, "side": side, "bound": float(bound), "share": share}
                findings.append(Finding("piled_at_bound", message, figures))
    return findings


def _is_natural(bound: float, prior: Parameter, minimum: float) -> bool:
    """Nothing is below 0, and a unitless parameter lies between its `minimum` and 1."""
    if bound == 0:
        return True
    return not prior.unit and min(abs(bound - minimum), abs(bound - 1)) <= _NEAR_NATURAL
