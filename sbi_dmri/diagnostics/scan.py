"""Warnings on a whole scan's maps: much misfit, and posteriors that pile up at a bound of the prior."""

import numpy as np

from sbi_dmri.simulators.fascicles import FascicleModel
from sbi_dmri.simulators.model import Model

MUCH_MISFIT = 0.2  # of the fitted voxels
NEAR_BOUND, PILED_UP = 0.04, 0.2  # of the prior's range; of the voxels that the model explains
_FEWEST_VOXELS = 20


def misfit_warnings(misfit: np.ndarray, sigma_known: bool, shipped: bool) -> list[str]:
    if not misfit.size or misfit.mean() <= MUCH_MISFIT:
        return []
    noise = "a σ that is too small, or denoised data" if sigma_known else "a very low SNR"
    own = " In such voxels, --train-steps 5000 may stray less than the shipped posterior." if shipped else ""
    return [
        f"The model cannot explain {100 * misfit.mean():.0f}% of the voxels (qc/misfit); do not trust their maps. "
        f"Likely causes: b-values in other units; {noise}; volumes in another order than the table; ex vivo tissue "
        "(give --free-water-diffusivity); a mask that takes in more than the brain; or a model that does not suit."
        + own
    ]


def bound_warnings(model: Model, medians: dict[str, np.ndarray]) -> list[str]:
    """`medians` are those of the voxels that the model explains."""
    warnings = []
    for p in model.reported:
        # A fascicle's parameters share one prior, and derived ones have none to widen.
        prior = model.prior.parameters.get(p.name)
        if prior is None and isinstance(model, FascicleModel):
            prior = model.prior.parameters.get(p.name.rpartition("_")[0])
        if p.name == "f_w" and isinstance(model, FascicleModel):  # with no fascicle, it passes its bound
            continue
        values = medians[p.name][np.isfinite(medians[p.name])]
        if prior is None or len(values) < _FEWEST_VOXELS:
            continue
        transform = {"log": np.log, "cubic": np.cbrt}.get(prior.scale, np.asarray)
        reach = NEAR_BOUND * (transform(prior.high) - transform(prior.low))
        for side, bound in (("lower", prior.low), ("upper", prior.high)):
            ends = (1 / 3 if p.name == "c2" else 0, 1)
            natural = bound == 0 or (not prior.unit and min(abs(bound - end) for end in ends) <= 0.021)
            share = np.mean(np.abs(transform(values) - transform(bound)) < reach)
            if share > PILED_UP and not natural:
                warnings.append(
                    f"In {100 * share:.0f}% of voxels, {p.name} piles up at its prior's {side} bound, {bound:.3g}. The "
                    f"truth may lie beyond it, which biases other maps too. Widen it with --prior {prior.name}=LO,HI."
                )
    return warnings
